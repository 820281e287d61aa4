"""From a fit to the tables of a paper: tests of terms, marginal means and components."""
