"""Bundle adjustment: the problem, its two solvers, and their use on the map."""
