<?xml version="1.0"?>
<!-- roslaunch starts only a program that is in a package. This one needs no build: put it on ROS_PACKAGE_PATH. -->
<package format="2">
  <name>ptam_robot_launch</name>
  <version>0.1.0</version>
  <description>Launch files for ptam-robot's node.</description>
  <maintainer email="ptam-robot@example.invalid">ptam-robot</maintainer>
  <license>The same as ptam-robot's</license>
</package>
