<launch>
  <arg name="options" default="" doc="The options of ptam-robot ros. Give paths in full."/>
  <arg name="namespace" default="/"/>
  <arg name="image" default="camera/image_raw"/>
  <arg name="odom" default="odom"/>
  <arg name="use_sim_time" default="false"/>

  <param name="/use_sim_time" value="true" if="$(arg use_sim_time)"/>
  <node pkg="ptam_robot_launch" type="node" name="ptam_robot" ns="$(arg namespace)" args="$(arg options)" output="screen">
    <remap from="camera/image_raw" to="$(arg image)"/>
    <remap from="odom" to="$(arg odom)"/>
  </node>
</launch>
