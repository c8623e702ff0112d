"""A census of units or of cells."""
