"""Models of a survey's units."""
