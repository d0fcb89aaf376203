"""A simulated Pioneer 3-DX, and an emulator that speaks for it on the wire."""
