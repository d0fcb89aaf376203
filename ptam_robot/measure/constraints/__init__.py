"""Measurements of the camera's motion between two frames, which every mode applies."""
