"""The types of factors. A source may bring a type of its own, in its own file."""
