"""Score a trajectory against a reference."""
