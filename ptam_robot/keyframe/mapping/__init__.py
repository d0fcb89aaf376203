"""The mapping thread, which keyframe mode and hybrid mode both use."""
