"""Design-based estimators and frequentist small area models."""
