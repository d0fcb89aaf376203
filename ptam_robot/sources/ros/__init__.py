"""ROS messages and bags, with no ROS installed."""
