"""The IMU's model: preintegration, its residuals, and its alignment with the camera's poses."""
