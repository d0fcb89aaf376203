"""Checks on each frame's images, which run before any front end sees them."""
