"""One run of the estimator: its threads, its checks, and the keeping of its map."""
