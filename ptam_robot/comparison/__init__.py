"""Run several modes or settings on the same recordings, and report on them."""
