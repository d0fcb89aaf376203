"""The floor plan: scans of the free floor from images and depth, and the occupancy grid that they add up to."""
