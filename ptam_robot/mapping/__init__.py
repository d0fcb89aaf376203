"""The mapping thread. Private: the public API is what `ptam_robot` exports."""
