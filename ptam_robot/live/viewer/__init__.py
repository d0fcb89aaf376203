"""A browser viewer for a run in progress, and a desktop viewer for a saved map."""
