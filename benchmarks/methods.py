"""The error and time of every method, at its defaults, on the same data.

Usage: python benchmarks/methods.py
"""

import warnings
from functools import partial

from common import print_machine, print_table, timed

from cases import CASES, errors  # isort: skip

METHODS = "ghk", "ep", "genz-bretz", "ghk-plain", "ce", "dt", "pairwise", "cloning"


def fit(case, method):
    if method == "cloning":
        return case.model(n_threads=1).fit_data_cloning(progress=False)
    return case.model(likelihood=method, n_threads=1).fit(cov_type="nonrobust")


def measure(name, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, results = timed(
            partial(fit, CASES[name], method), 3 if method in ("ghk", "ep", "dt") else 1
        )
    has_llf = method not in ("pairwise", "cloning")
    shift, spread, llf = errors(name, results.params, results.bse, results.llf if has_llf else 0)
    return {
        "case": name,
        "method": method,
        "seconds": f"{seconds:.2f}",
        "estimates off (se)": f"{shift:.3f}",
        "errors off": f"{spread:.1%}",
        "llf off": f"{llf:.3f}" * has_llf,
        "warns": ", ".join({warning.category.__name__ for warning in caught}),
    }


if __name__ == "__main__":
    print_machine()
    print_table([measure("lansing_poisson", method) for method in METHODS])
    print_table([measure("binary_series", method) for method in METHODS[:-1]])
