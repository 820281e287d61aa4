"""Normal probabilities of points and intervals. Nothing here knows of responses or formulas."""
