"""Recordings in every supported layout, with one file for each."""
