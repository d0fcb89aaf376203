"""Maps and paths for other tools. Private: the public API is what `ptam_robot` exports."""
