"""The thesis's posterior, for a numeric epsilon: Dirichlet weights given the constraints."""
