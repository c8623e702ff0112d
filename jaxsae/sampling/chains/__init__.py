"""Markov chains on the exact posterior: the moves, and the driver that tunes and runs them."""
