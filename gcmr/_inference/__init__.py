"""Errors, intervals, tests and comparisons after a fit."""
