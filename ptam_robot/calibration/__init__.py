"""Measure the lens, the floor and the mount."""
