"""Two smooths with AR(1) counts: their cost and their bands, beside mgcv's gamm if it is installed.

Usage: python benchmarks/smooths.py [cost] [gamm[:ROWS]] [coverage] [gamm_coverage]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table, r_version_of, run_r, timed
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import stats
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
            *timed(
                lambda: gcmr.gcmr(formula, data, n_threads=1, **keywords).fit(cov_type="nonrobust")
            ),
        )


def cost():
    data, keywords, seconds, results = ours(5000)
    with threadpool_limits(1):
        plain = timed(
            lambda: gcmr.GCMR(data["y"], results.model.exog, n_threads=1, **keywords).fit(
                cov_type="nonrobust"
            )
        )[0]
    print_table([{"smooths (s)": seconds, "unpenalised (s)": plain, "ratio": seconds / plain}])


def gamm(n="1000"):
    """Its cost is about cubic in the rows."""
    data, _, seconds, _ = ours(int(n))
    row = {"rows": n, "ours (s)": seconds, "gamm (s)": "not installed"}
    if (theirs := by_gamm([data])) is not None:
        row |= {"gamm (s)": theirs[0, 0], "ratio": theirs[0, 0] / seconds}
    print_table([row])


def within_band(axes, data):
    """The share of the rows at which the band that is drawn covers its curve."""
    name, outline = axes.get_xlabel(), axes.collections[0].get_paths()[0]
    x = data[name].clip(data[name].min() + 1e-6, data[name].max() - 1e-6)
    return outline.contains_points(np.column_stack([x, data[f"of_{name}"]])).mean()


def covered(seed, height, reml):
    """The shares of the true curves, and of the linear predictor, within each band."""
    data, formula, keywords = daily_counts(300, np.random.default_rng(seed), height=height)
    with warnings.catch_warnings(action="ignore"):
        model = gcmr.gcmr(formula, data, n_threads=1, **keywords)
        results = model.fit(reml=reml, cov_type="nonrobust")
    misses, x = abs(results.predict(which="linear") - data["truth"]), model.exog
    shares = {"converged": results.converged}
    cov = np.asarray(results.cov_params())[: x.shape[1], : x.shape[1]]
    errors = np.sqrt(np.sum(x @ cov * x, axis=1))
    shares["predictor"] = np.mean(misses < stats.norm.ppf(0.975) * errors)
    for name, unconditional in ("bands", True), ("given the smoothness", False):
        figure = results.plot_smooths(residuals=False, fig=Figure(), unconditional=unconditional)
        shares[name] = np.mean([within_band(axes, data) for axes in figure.axes])
    return shares


def coverage():
    rows = []
    for height, reml in (2, False), (1, False), (1, True):
        runs = Parallel(-1)(delayed(covered)(seed, height, reml) for seed in range(REPLICATES))
        rows.append({"height": height, "reml": reml, **pd.DataFrame(runs).mean()})
    print_table(rows)


def gamm_coverage(height="1"):
    seeds = map(np.random.default_rng, range(REPLICATES))
    theirs = by_gamm([daily_counts(300, seed, height=float(height))[0] for seed in seeds])
    if theirs is None:
        print("mgcv is not installed.")
    else:
        predictor, bands = np.nanmean(theirs[:, 1:], axis=0)
        converged = np.isfinite(theirs[:, 1]).mean()
        print_table([{"converged": converged, "predictor": predictor, "bands": bands}])


PARTS = {part.__name__: part for part in (cost, gamm, coverage, gamm_coverage)}

if __name__ == "__main__":
    print_machine()
    for part in sys.argv[1:] or PARTS:
        name, *sizes = part.split(":")
        PARTS[name](*sizes)
