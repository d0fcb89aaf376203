<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>The one message type of tf2_msgs that the tests need, since no wheel has it.</description>
  <maintainer email="ptam-robot@example.invalid">ptam-robot</maintainer>
  <license>The same as ptam-robot's</license>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
