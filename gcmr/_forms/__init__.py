"""A module for each way to hold a piece of a correlation matrix."""
