"""Formulas, and the data of the regression models."""
