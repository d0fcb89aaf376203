"""Updates from sources other than the landmarks: the motion constraints and the floor."""
