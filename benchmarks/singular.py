"""Fit seeded nested and crossed models whose variances are often zero, and count how they end.

Usage: python benchmarks/singular.py [COUNT]. Exits 1 if under 99% converge with errors for the
coefficients.
"""

import re
import sys
import warnings

import numpy as np
import pandas as pd
from common import print_machine, print_table
from joblib import Parallel, delayed
from tables import responses

import gcmr

TERMS = [
    "(x | id)",
    "(x + w | id)",
    "(1 | id) + (1 | site)",
    "(1 | id) + (1 | site) + (1 | region)",
    "(x | id) + (1 | site)",
    "(1 | id) + (x | site)",
    "(x | id) + (x | site)",
    "(1 | id) + (1 | item)",
    "(1 | id) + (1 | item) + (1 | day)",
    "(x | id) + (1 | item)",
    "(1 | id) + (x | item)",
    "(x | id) + (x | item)",
    "(x || id) + (x || item)",
]
FITS = [("gaussian", False), ("gaussian", True), ("binomial", False), ("poisson", False)]


def table(terms, family, random):
    """Ids nest in sites and those in regions; items and days cross them."""
    n = random.choice([150, 400, 1000])
    data = pd.DataFrame(random.integers(0, [n // 6, 15, 8], (n, 3)), columns=["id", "item", "day"])
    data = data.assign(site=data["id"] // 3, region=data["id"] // 9)
    data["x"], data["w"], latent = random.standard_normal((3, n))
    variance = np.ones(n)
    for slopes, name in re.findall(r"\((.+?) \|+ (\w+)\)", terms):
        for column in [1, *(data[each].to_numpy() / 2 for each in re.findall("[xw]", slopes))]:
            loading = random.choice([0, 0.2, 0.6, 1.5]) * column
            latent += loading * random.standard_normal(n)[data[name]]
            variance += loading**2
    scores = latent if family == "gaussian" else latent / np.sqrt(variance)
    return data.assign(y=responses(scores, 0.8 + 0.3 * data["x"].to_numpy(), family))


def run(seed):
    terms, (family, reml) = TERMS[seed % len(TERMS)], FITS[seed % len(FITS)]
    data = table(terms, family, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        model = gcmr.gcmr(f"y ~ x + {terms}", data, marginal=family, n_threads=1)
        results = model.fit(reml=reml, progress=False)
    has_failed = not results.converged or results.bse[:2].hasnans
    if has_failed:
        print(f"{seed}: {family}, {terms}, {len(data)} rows: not converged", flush=True)
    return {
        "fit": family + ", REML" * reml,
        "fits": 1,
        "on a boundary": bool(results.on_boundary),
        "not converged": has_failed,
    }


if __name__ == "__main__":
    print_machine()
    count = int(sys.argv[1]) if sys.argv[1:] else 1040
    endings = pd.DataFrame(Parallel(-1)(map(delayed(run), range(count))))
    print_table(endings.groupby("fit", as_index=False).sum())
    sys.exit(bool(endings["not converged"].mean() > 0.01))
