"""Sensors that deliver samples at their own rate, and dead reckoning from the wheels and the gyro."""
