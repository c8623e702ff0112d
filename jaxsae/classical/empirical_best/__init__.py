"""The empirical best predictor: any indicator, from a survey and a census of units."""
