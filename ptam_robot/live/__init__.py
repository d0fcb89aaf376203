"""Tracking as things happen: cameras, the Pioneer, ROS and the viewers."""
