"""Measuring the rig. Private: the public API is what `ptam_robot` exports."""
