"""Build the first two keyframes of a map, from the floor, from two views or from a rotation."""
