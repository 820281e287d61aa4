"""Readers of tables, numbers, labels and times, shared by the fit and by new rows."""
