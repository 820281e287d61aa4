"""A whole fit, as a summary or as another package wants it."""
