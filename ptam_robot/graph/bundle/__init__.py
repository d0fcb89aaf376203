"""Bundle adjustment refines keyframes and points together, with either of two solvers."""
