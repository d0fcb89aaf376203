"""Maps, paths and pictures for people and for other tools."""
