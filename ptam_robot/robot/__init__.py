"""The Pioneer link. Private: the public API is what `ptam_robot` exports."""
