"""The robot's motion from frame to frame, measured on the image of the floor without any corners."""
