"""Visual SLAM for a wheeled robot with a forward camera."""
