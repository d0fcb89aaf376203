"""The loop that takes frames from any source through the estimator and into a run's folder."""
