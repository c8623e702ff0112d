"""Weights for every area on the rows of one national file."""
