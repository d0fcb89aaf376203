"""The one locked map. Private: the public API is what `ptam_robot` exports."""
