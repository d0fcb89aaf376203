"""What every mode does to build a map: start it, add points, and refine it."""
