"""Poses, cameras and solvers. Private: the public API is what `ptam_robot` exports."""
