"""Errors, intervals, tests and resampling."""
