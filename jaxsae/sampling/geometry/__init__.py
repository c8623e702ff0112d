"""The shape of the constraint set, settled once on the host before any sampling."""
