"""The log-likelihood as a function of the parameters, and the search for its maximum."""
