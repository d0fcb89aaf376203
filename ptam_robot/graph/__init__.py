"""The factor graph: its variables, its factors and its solvers."""
