"""Time our fits beside lme4's and glmmTMB's mixed models, where those are installed.

Usage: python benchmarks/mixed.py [CASE ...]. One thread each, from formula to standard errors.
lme4's verbagg and insteval are read from the folder that GCMR_DATA names.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, print_machine, print_table, r_version_of, run_r, timed
from tables import panel, slopes
from threadpoolctl import threadpool_limits

import gcmr
from gcmr.marginals import Binomial


def levels(family):
    random = np.random.default_rng(0)
    return panel(10_000, random, size=10, level=0.4, phi=0, family=family)[0], "y ~ x + (1 | id)"


def borrowed(name, formula):
    return data_folder() and (pd.read_csv(data_folder() / f"{name}.csv"), formula)


BOTH = "glmer", "glmmTMB"
# The table and the formula, our marginal, R's functions, and their family and zero formula.
CASES = {
    "binary slopes": (
        lambda: slopes(10_000, np.random.default_rng(0), "binomial"),
        "binomial",
        BOTH,
        ["binomial"],
    ),
    "count slopes": (
        lambda: slopes(10_000, np.random.default_rng(0), "poisson"),
        "poisson",
        BOTH,
        ["poisson"],
    ),
    "zinb": (lambda: levels("zinb"), "zinb", ["glmmTMB"], ["nbinom2", "~1"]),
    "tweedie": (lambda: levels("tweedie"), "tweedie", ["glmmTMB"], ["tweedie"]),
    "verbagg": (
        lambda: borrowed("verbagg", "y ~ anger + btype + situ + (1 | person) + (1 | item)"),
        Binomial("probit"),
        BOTH,
        ["binomial('probit')"],
    ),
    "insteval": (
        lambda: borrowed("insteval", "rating ~ service + (1 | student) + (1 | lecturer)"),
        "gaussian",
        ["lmer"],
        ["gaussian"],
    ),
}


def compare(name, path):
    make, marginal, peers, family = CASES[name]
    if not (found := make()):
        return {"case": f"{name}: GCMR_DATA names no folder with its table"}
    data, formula = found
    with threadpool_limits(1):
        seconds, results = timed(
            lambda: gcmr.gcmr(formula, data, marginal=marginal, n_threads=1).fit(
                cov_type="nonrobust"
            ),
            1,
        )
    assert results.converged
    row = {"case": name, "ours (s)": seconds}
    data.to_csv(path, index=False)
    for peer in peers:
        if r_version_of("glmmTMB" if peer == "glmmTMB" else "lme4"):
            row[peer] = run_r(peer, path, formula, *family, script="mixed.R")["seconds"][0]
            row[f"{peer} / ours"] = row[peer] / seconds
        else:
            row[peer] = "not installed"
    return row


if __name__ == "__main__":
    print_machine()
    gcmr.gcmr("y ~ 1", {"y": [0, 1, 2]}, marginal="poisson").fit(cov_type="nonrobust")
    with tempfile.TemporaryDirectory() as folder:
        print_table([compare(name, Path(folder, "table.csv")) for name in sys.argv[1:] or CASES])
