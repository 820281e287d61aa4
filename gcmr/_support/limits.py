"""The largest inputs that are taken. Each lies well above what analyses need.

Past a limit the work would exhaust memory or never end, so it is refused before it starts.
docs/models.rst lists them for users.
"""

from .resources import GIB

FORMULA_CHARACTERS = 200_000
FORMULA_DEPTH = 50  # of brackets, and of the operators in one term
EXPRESSION_DEPTH = 150  # of the Python in a term, where each + of a sum counts
TERMS = 10_000  # of one part of a formula, once its products are expanded
RANDOM_TERMS = 100
COLUMNS = 10_000  # of one design
KNOTS = 500  # of a smooth or a spline; also a polynomial's degree
CURVES = 200  # of one smooth with by=
LONGEST_LAG = 2000  # of ARMA and Toeplitz, with any seasonal lags
LAGS = 200  # that have a parameter
SLOPES = 40  # of one random term, with its intercept
BY_LEVELS = 200
CONTRASTS = 100_000
JOINT_CONTRASTS = 5000  # in one family of the single-step adjustment
DRAWS = 2**20  # of a simulated likelihood
REFITS = 1_000_000  # of a bootstrap
ORDERS = 1000  # that select_arma_order tries
HAC_LAGS = 10_000
WAYS = 8  # of clustering, each of whose subsets has a sandwich
_NEVER_REFUSED = 0.1  # GiB, which is less than Python needs to import the dependencies


def require(what: str, count: float, limit: int, remedy: str) -> None:
    if count > limit:
        raise ValueError(f"{what} is {count:,}, above the limit of {limit:,}. {remedy}.")


def require_memory(what: str, n_entries: float, limit: float, remedy: str) -> None:
    """``n_entries`` counts the numbers that are held at once, and ``limit`` is in GiB."""
    if (needed := 8 * n_entries / GIB) > max(limit, _NEVER_REFUSED):
        raise MemoryError(
            f"{what} would need about {needed:.3g} GiB, above the limit of {limit:.3g} GiB. "
            f"{remedy}, or raise memory_limit=."
        )
