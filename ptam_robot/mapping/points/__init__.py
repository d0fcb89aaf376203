"""Adding points to a map, and finding its points in further images."""
