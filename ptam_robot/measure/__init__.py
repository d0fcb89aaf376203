"""The sources, which turn images and samples into factors."""
