"""Models of direct estimates or counts, with a row for each area."""
