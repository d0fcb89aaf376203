"""Scores and pictures. Private: the public API is what `ptam_robot` exports."""
