"""Recordings and rig files. Private: the public API is what `ptam_robot` exports."""
