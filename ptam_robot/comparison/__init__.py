"""Many runs, side by side. Private: the public API is what `ptam_robot` exports."""
