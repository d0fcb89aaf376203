"""Files and timing around `Slam`. Private: the public API is what `ptam_robot` exports."""
