"""Bias, coverage and Monte Carlo variance over simulated data.

Usage: python benchmarks/calibration.py [series] [pairwise]
"""

import sys

import numpy as np
import pandas as pd
from common import print_machine, print_table
from joblib import Parallel, delayed
from scipy import signal, special, stats

import gcmr
from gcmr.correlations import ARMA

REPLICATES = 500


def autoregression(random, shape, phi):
    noise = random.standard_normal(shape)
    noise[..., 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def covers(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def one_series(n, seed):
    """The design of section 6 of Masarotto and Varin (2012), fitted with two sets of draws."""
    random = np.random.default_rng([n, seed])
    truth = np.array([1, 0.2, 0.2, 0.2, 0.8])
    angle = 2 * np.pi * np.arange(1, n + 1) / 12
    x = signal.lfilter([1], [1, -0.6, 0.4], random.standard_normal(n + 100))[100:]
    exog = pd.DataFrame({"Intercept": 1.0, "sine": np.sin(angle), "cosine": np.cos(angle), "x": x})
    y = stats.poisson.ppf(
        special.ndtr(autoregression(random, n, truth[-1])), np.exp(exog @ truth[:-1])
    )
    first, second = (
        gcmr.GCMR(y, exog, marginal="poisson", correlation=ARMA(1, 0), rng=[seed, run]).fit()
        for run in (0, 1)
    )
    assert first.converged
    # A profile interval holds the truth exactly when the likelihood-ratio test accepts it.
    held = zip(first.params.index, truth, strict=True)
    ratios = [
        2 * (first.llf - first.model.fit(first.params, fixed={name: value}).llf)
        for name, value in held
    ]
    return pd.DataFrame({
        "error": first.params - truth,
        "wald": covers(first.conf_int(), truth),
        "profile": np.array(ratios) <= stats.chi2.isf(0.05, 1),
        "noise": 0.5 * (first.params - second.params) ** 2,
    })  # fmt: skip


def one_panel(seed):
    """200 groups of 5 binary responses."""
    random, truth = np.random.default_rng(seed), np.array([-0.4, 0.5, 0.6])
    x, z = random.standard_normal(1000), autoregression(random, (200, 5), truth[-1]).ravel()
    data = {
        "y": special.ndtr(-z) < special.expit(truth[0] + truth[1] * x),
        "x": x,
        "id": np.arange(1000) // 5,
    }
    results = gcmr.gcmr(
        "y ~ x",
        data,
        marginal="binomial",
        correlation=ARMA(1, 0),
        groups="id",
        likelihood="pairwise",
    ).fit()
    assert results.converged
    return pd.DataFrame(
        {"error": results.params - truth, "wald": covers(results.conf_int(), truth)}
    )


def study(title, function, *arguments):
    tables = Parallel(-1)(delayed(function)(*arguments, seed) for seed in range(REPLICATES))
    rows = []
    for name, runs in pd.concat(tables).groupby(level=0, sort=False):
        row = {
            "design": title,
            "parameter": name,
            "bias": f"{runs['error'].mean():.3f}",
            "sd": f"{runs['error'].std():.3f}",
        }
        row |= {
            f"{kind} coverage": f"{runs[kind].mean():.1%}"
            for kind in ("wald", "profile")
            if kind in runs
        }
        if "noise" in runs:
            row["Monte Carlo share"] = f"{runs['noise'].mean() / runs['error'].var():.5%}"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    print_machine()
    chosen = sys.argv[1:] or ["series", "pairwise"]
    for n in (100, 500) * ("series" in chosen):
        study(f"series of {n}", one_series, n)
    if "pairwise" in chosen:
        study("pairwise, panel", one_panel)
