"""The tracking thread of keyframe mode."""
