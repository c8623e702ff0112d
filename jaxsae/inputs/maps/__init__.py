"""Which shapes are which areas, and which areas are neighbours."""
