"""From a call of fit to a Fit."""
