"""Keyframe mode: a tracking thread and a mapping thread over one map (Jia et al. 2016, Fig. 1)."""
