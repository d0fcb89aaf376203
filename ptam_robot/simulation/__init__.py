"""A simulated Pioneer 3-DX. Private: the public API is what `ptam_robot` exports."""
