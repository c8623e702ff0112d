"""Direct estimates, and their standard errors by linearisation or by replicate weights."""
