"""A simulated Pioneer 3-DX, and an emulator that serves it in real time over the robot's own protocol."""
