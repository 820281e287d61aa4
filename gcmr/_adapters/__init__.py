"""A fit as other packages want it."""
