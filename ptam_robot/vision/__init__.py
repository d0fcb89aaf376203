"""Pyramids, corners and patches. Private: the public API is what `ptam_robot` exports."""
