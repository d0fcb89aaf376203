"""Viewers for a run as it goes and for a saved map."""
