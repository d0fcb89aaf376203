"""Image processing: pyramids, corners, patches, optical flow and descriptors."""
