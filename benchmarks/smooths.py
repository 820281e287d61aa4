"""Two smooths with AR(1) counts: their cost and their bands, beside mgcv's gamm if it is installed.

Usage: python benchmarks/smooths.py [cost] [gamm[:ROWS]] [coverage]. One thread for each fit.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table, r_version_of, run_r, timed
from joblib import Parallel, delayed
from tables import daily_counts
from threadpoolctl import threadpool_limits

import gcmr

REPLICATES = 300


def by_gamm(tables):
    """The seconds and the coverage of each, or None."""
    if not r_version_of("mgcv"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        pd.concat(tables, keys=range(len(tables)), names=["run", "row"]).to_csv(path)
        report = run_r(path, min(365, len(tables[0]) / 5), script="smooths.R")
    return np.array(list(report.values()))


def ours(n):
    data, formula, keywords = daily_counts(n, np.random.default_rng(0))
    with threadpool_limits(1):
        return (
            data,
            keywords,
            *timed(lambda: gcmr.gcmr(formula, data, n_threads=1, **keywords).fit()),
        )


def cost():
    data, keywords, seconds, results = ours(5000)
    with threadpool_limits(1):
        plain = timed(
            lambda: gcmr.GCMR(data["y"], results.model.exog, n_threads=1, **keywords).fit()
        )[0]
    print_table([{"smooths (s)": seconds, "unpenalised (s)": plain, "ratio": seconds / plain}])


def gamm(n="1000"):
    """Its cost is about cubic in the rows."""
    data, _, seconds, _ = ours(int(n))
    row = {"rows": n, "ours (s)": seconds, "gamm (s)": "not installed"}
    if (theirs := by_gamm([data])) is not None:
        row |= {"gamm (s)": theirs[0, 0], "ratio": theirs[0, 0] / seconds}
    print_table([row])


def covered(seed, reml):
    data, formula, keywords = daily_counts(300, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        results = gcmr.gcmr(formula, data, n_threads=1, **keywords).fit(reml=reml)
    low, high = np.transpose(results.get_prediction(data, which="linear").conf_int())
    return np.mean((low < data["truth"]) & (data["truth"] < high)), results.converged


def coverage():
    rows = []
    for name in "ML", "REML":
        runs = Parallel(-1)(delayed(covered)(seed, name == "REML") for seed in range(REPLICATES))
        share, converged = np.mean(runs, axis=0)
        rows.append({"method": name, "coverage": share, "converged": converged})
    tables = [daily_counts(300, np.random.default_rng(seed))[0] for seed in range(REPLICATES)]
    if (theirs := by_gamm(tables)) is None:
        rows.append({"method": "gamm is not installed"})
    else:
        shares = theirs[:, 1]
        rows.append(
            {
                "method": "gamm",
                "coverage": np.nanmean(shares),
                "converged": np.isfinite(shares).mean(),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or ["cost", "gamm", "coverage"]:
        name, *sizes = part.split(":")
        {"cost": cost, "gamm": gamm, "coverage": coverage}[name](*sizes)
