"""Fit seeded random models of every kind, and count how they end.

Usage: python benchmarks/stress.py [COUNT [FIRST]]. Exits 1 on a crash, on a fit that claims
convergence below the likelihood of the truth, or if under 99% converge or report a boundary.
"""

import re
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np
from common import print_machine, print_table
from joblib import Parallel, delayed
from tqdm import tqdm

from zoo import DEPENDENCES, MARGINS, draw, model_of  # isort: skip

LINEAR_IN_ROWS = {
    "independence",
    "ar1",
    "ma2",
    "arma21",
    "toeplitz",
    "exchangeable",
    "line",
    "seasonal",
    "level_ar",
    "product",
}


def lag_polynomial(partials):
    coefs = np.empty(0)
    for partial in partials:
        coefs = np.append(coefs - partial * coefs[::-1], partial)
    return coefs


def marginal_params(name, random):
    params = np.array(MARGINS[name].params, float)
    if name == "ordinal":
        return params * random.uniform(0.5, 1.5)
    params[1] *= random.uniform(-1, 1)
    params[0] += random.uniform(0, 3) if name in ("gamma", "scipy") else random.uniform(-1.2, 1.2)
    factor = np.exp(random.uniform(-1.5, 1.5))
    if name == "tweedie":
        params[2:] = params[2] * factor, random.uniform(1.1, 1.9)
    elif name == "power":
        params[2:] = params[2] * factor, random.uniform(0, 1.5)
    elif name == "underdispersed":
        params[2] = random.uniform(-0.3, 0)
    else:
        params[2:] *= factor
    return params


def correlation_params(name, random):
    params, partials = np.array(DEPENDENCES[name].params, float), random.uniform(-0.9, 0.9, 3)
    special = {
        "ar1": [random.uniform(-0.9, 0.98)],
        "ma2": -lag_polynomial(partials[:2]),
        "arma21": [*lag_polynomial(partials[:2]), partials[2]],
        "exchangeable": [random.uniform(0, 0.95)],
        "car": [random.uniform(-0.5, 0.99)],
        "product": [random.uniform(-0.9, 0.98)],
    }
    return np.array(special.get(name, params * random.uniform(0.2, 1.3, len(params))))


def random_model(seed):
    """Every pair of marginal and correlation in turn, with 20 to 2,000 rows."""
    random = np.random.default_rng(seed)
    margin = list(MARGINS)[seed % len(MARGINS)]
    dependence = list(DEPENDENCES)[seed // len(MARGINS) % len(DEPENDENCES)]
    n = int(np.exp(random.uniform(np.log(20), np.log(2001))))
    largest = n if dependence in LINEAR_IN_ROWS else min(n, 200)
    size = DEPENDENCES[dependence].size or random.choice(
        [largest, random.integers(4, 1 + min(largest, 30))]
    )
    truth = np.concatenate(
        [marginal_params(margin, random), correlation_params(dependence, random)]
    )
    n_groups = min(-(-n // size), 2000 // size)
    data = draw(MARGINS[margin], DEPENDENCES[dependence], n_groups, size, seed, truth)
    return (
        f"{seed}: {margin}, {dependence}, {n_groups} x {size}",
        (MARGINS[margin], DEPENDENCES[dependence], data),
        truth,
    )


def outcome(model, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(progress=False)
    kinds = {warning.category.__name__ for warning in caught}
    if kinds - {"BoundaryWarning", "ConvergenceWarning", "AccuracyWarning"} or (
        results.bse.hasnans and not kinds
    ):
        return "FAULT: a stray warning or a silent NaN"
    if not results.converged:
        return (
            "not converged, on a boundary"
            if results.on_boundary
            else "not converged, with a warning"
        )
    if results.llf < model.loglike(truth) - 1e-6:
        return "FAULT: converged below the truth"
    return "converged, on a boundary" if results.on_boundary else "converged"


def run(seed):
    (title, arguments, truth), start = random_model(seed), time.perf_counter()
    response = arguments[2]["y"]
    if response.nunique() < (4 if "ordinal" in title else 2):
        return title, "not fitted: the draw lacks a category", 0.0
    try:
        ending = outcome(model_of(*arguments, n_threads=1), truth)
    except ValueError as error:
        is_refusal = re.search("cannot be told|cannot be estimated", str(error))
        ending = "refused: the rows cannot identify it" if is_refusal else "FAULT: an exception"
        title = f"{title}\n{traceback.format_exc(-2)}"
    except Exception:
        ending, title = "FAULT: an exception", f"{title}\n{traceback.format_exc(-2)}"
    return title, ending, time.perf_counter() - start


if __name__ == "__main__":
    count, first = (int(value) for value in [*sys.argv[1:], *["2000", "0"][len(sys.argv) - 1 :]])
    print_machine()
    jobs = Parallel(-1, return_as="generator_unordered")(
        delayed(run)(first + seed) for seed in range(count)
    )
    counts, slowest = Counter(), (0.0, "")
    for title, ending, seconds in tqdm(jobs, total=count, disable=None):
        counts[ending] += 1
        slowest = max(slowest, (seconds, title))
        if ending.startswith(("FAULT", "not converged")) or seconds > 20:
            print(f"{title}: {ending} ({seconds:.1f} s)", flush=True)
    print_table([{"ending": ending, "fits": number} for ending, number in counts.most_common()])
    print(f"Slowest: {slowest[1]}, {slowest[0]:.1f} s")
    sys.exit(
        any("FAULT" in ending for ending in counts)
        or counts["not converged, with a warning"] > 0.01 * count
    )
