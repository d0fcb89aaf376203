"""Poses, lenses, the floor plane, two-view geometry and robust weights."""
