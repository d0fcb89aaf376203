"""Wheels and gyro. Private: the public API is what `ptam_robot` exports."""
