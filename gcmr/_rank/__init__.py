"""A Gaussian copula with unknown marginals, by the extended rank likelihood."""
