"""Predictions, residuals and simulation."""
