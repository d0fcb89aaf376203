"""Frames as they come. Private: the public API is what `ptam_robot` exports."""
