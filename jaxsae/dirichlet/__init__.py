"""The constrained Dirichlet posterior, from tables to draws."""
