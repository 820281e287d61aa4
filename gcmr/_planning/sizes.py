"""Every threshold of size at which the computation changes its method.

docs/method.rst says what each may do to an answer, and tests/fitting/test_sizes.py holds both sides
of each against the other on the same rows. Batches and matrix routines, which change only the
rounding, have their own.
"""

# Rows of a unit: from where its sparse form may be the cheaper, and up to where its dense one is
# still quick enough for what the sparse one cannot do.
SPARSE_FROM, DENSE_BELOW = 220, 2000
SPARSE_CORNER_FROM = 200  # effects that cross-products leave; fewer make a dense matrix
THINNED_FROM = 1000  # effects in a factor's dense corner; a thinned one then gives the sites

FEW_DRAWS_FROM = 8000  # rows; a fit then starts with fewer draws, and adds what its accuracy needs
LOOSE_FROM = 4000  # rows; a simulated fit then spares its last Newton step
ROWS_FOR_STARTS = 16_000  # of the sample that ranks the starting values
MOST_RESTARTED = 12_000  # rows times restarts; more are first screened on that sample
GROUPS_FOR_GODAMBE = 50  # with fewer, their own scores estimate the variability poorly

MOST_REPEATED = 10_000_000  # rows that frequency weights may write out
PROPORTIONAL_ROWS = 1_000_000  # that stand for the table where they cannot
