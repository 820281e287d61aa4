"""Correlations bound to rows: their parameters, their entries, and the forms that they offer."""
