"""The Pioneer link and the ROS nodes. Private: the public API is what `ptam_robot` exports."""
