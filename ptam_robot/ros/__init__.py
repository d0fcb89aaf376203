"""The ROS node, for both versions. Private: the public API is what `ptam_robot` exports."""
