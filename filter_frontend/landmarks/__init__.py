"""Add landmarks to the state, change their form, and remove them."""
