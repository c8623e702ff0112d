"""The default posterior: one array program, and what prepares it and reads it."""
