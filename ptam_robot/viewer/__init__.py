"""Seeing a run or a map. Private: the public API is what `ptam_robot` exports."""
