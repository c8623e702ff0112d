"""From a user's tables to checked arrays."""
