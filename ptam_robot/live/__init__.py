"""Tracking in real time: cameras, the Pioneer, ROS and the viewers."""
