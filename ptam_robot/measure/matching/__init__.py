"""Find map points in an image, and solve for the camera's pose from the matches."""
