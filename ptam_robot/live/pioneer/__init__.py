"""The link to a Pioneer robot, and the rules that keep it safe."""
