"""Bias, coverage and Monte Carlo variance over simulated data.

Usage: python benchmarks/calibration.py [PART ...], with any of the PARTS below.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import print_machine, print_table
from joblib import Parallel, delayed
from scipy import signal, special, stats
from tables import ar1, joint_panel, panel, responses

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Matern
from gcmr.marginals import Gamma

PARTS = [
    "series",
    "pairwise",
    "joint",
    "clusters",
    "forecasts",
    "kriging",
    "effects",
    "tails",
]
REPLICATES, SMALL_SAMPLE_REPLICATES = 500, 1000


def covers(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def one_series(n, seed):
    """The design of section 6 of Masarotto and Varin (2012), fitted with two sets of draws."""
    random = np.random.default_rng([n, seed])
    truth = np.array([1, 0.2, 0.2, 0.2, 0.8])
    angle = 2 * np.pi * np.arange(1, n + 1) / 12
    x = signal.lfilter([1], [1, -0.6, 0.4], random.standard_normal(n + 100))[100:]
    exog = pd.DataFrame({"Intercept": 1.0, "sine": np.sin(angle), "cosine": np.cos(angle), "x": x})
    y = stats.poisson.ppf(special.ndtr(ar1(random, 1, n, truth[-1])[0]), np.exp(exog @ truth[:-1]))
    first, second = (
        gcmr.GCMR(y, exog, marginal="poisson", correlation=ARMA(1, 0), rng=[seed, run]).fit(
            cov_type="nonrobust"
        )
        for run in (0, 1)
    )
    assert first.converged
    # A profile interval holds the truth exactly when the likelihood-ratio test accepts it.
    held = zip(first.params.index, truth, strict=True)
    ratios = [
        2
        * (first.llf - first.model.fit(first.params, cov_type="nonrobust", fixed={name: value}).llf)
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
    x, z = random.standard_normal(1000), ar1(random, 200, 5, truth[-1]).ravel()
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
    ).fit(cov_type="nonrobust")
    assert results.converged
    return pd.DataFrame(
        {"error": results.params - truth, "wald": covers(results.conf_int(), truth)}
    )


def one_joint(seed):
    """100 groups of 5 rows, each with a count and a binary response."""
    data, formulas = joint_panel(500, np.random.default_rng(seed))
    marginals, truth = ["poisson", "binomial"], np.array([1, 0.3, 0, 0.3, 0.5, 0.6])
    results = gcmr.joint(formulas, data, marginals, ARMA(1, 0), "id").fit(cov_type="nonrobust")
    assert results.converged
    return pd.DataFrame(
        {"error": results.params - truth, "wald": covers(results.conf_int(), truth)}
    )


def one_with_tails(seed):
    """200 groups of 5 counts under a t copula. Only its df get a profile interval."""
    data, formula, keywords = panel(1000, np.random.default_rng(seed), df=5)
    truth = np.array([1, 0.3, 0.6, 5])
    with warnings.catch_warnings(action="ignore"):
        model = gcmr.gcmr(formula, data, marginal="poisson", copula="t", **keywords)
        results = model.fit(cov_type="nonrobust")
        held = model.fit(results.params, cov_type="nonrobust", fixed={"copula.df": truth[-1]})
    assert results.converged
    table = {"error": results.params - truth, "wald": covers(results.conf_int(), truth)}
    is_accepted = 2 * (results.llf - held.llf) <= stats.chi2.isf(0.05, 1)
    return pd.DataFrame(
        table | {"profile": pd.Series({"copula.df": float(is_accepted)})}, results.params.index
    )


def ten_clusters(family, seed):
    """Of 15 rows, five of them treated, with a latent correlation of 0.2."""
    random, groups = np.random.default_rng(seed), np.arange(150) // 15
    z = np.sqrt(0.2) * random.standard_normal(10)[groups] + np.sqrt(0.8) * random.standard_normal(
        150
    )
    data = {
        "y": responses(z, 0.7 + 0.5 * (groups % 2), family),
        "treated": groups % 2,
        "id": groups,
    }
    model = gcmr.gcmr("y ~ treated", data, marginal=family, correlation=Exchangeable(), groups="id")
    fits = {
        "plain": model.fit(cov_type="nonrobust"),
        "reml": model.fit(reml=True, cov_type="nonrobust"),
    }
    return {name: [covers(fit.conf_int().loc["treated"], 0.5)] for name, fit in fits.items()}


def predicted(model, new):
    results = model.fit(cov_type="nonrobust")
    levels = {
        name: results.predict_conditional(new, parameter_uncertainty=is_mixed).cdf(new["y"])
        for name, is_mixed in (("plain", False), ("parameter uncertainty", True))
    }
    return {name: abs(level.to_numpy() - 0.5) <= 0.475 for name, level in levels.items()}


def six_steps(seed):
    """After 30 gamma responses with a trend and a latent AR(1) of 0.7."""
    t = np.arange(36) / 30
    y = responses(ar1(np.random.default_rng(seed), 1, 36, 0.7)[0], 1 + 0.5 * t, "gamma")
    data = pd.DataFrame({"y": y, "t": t}, index=range(36))
    return predicted(
        gcmr.gcmr("y ~ t", data[:30], marginal=Gamma("log"), correlation=ARMA(1, 0)), data[30:]
    )


def forty_sites(seed):
    """Gamma responses with a trend, in the unit square with an exponential range of 0.25."""
    random = np.random.default_rng(seed)
    sites = random.random((45, 2))
    matrix = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.25)
    y = responses(
        np.linalg.cholesky(matrix) @ random.standard_normal(45), 1 + 0.5 * sites[:, 0], "gamma"
    )
    data = pd.DataFrame({"y": y, "east": sites[:, 0], "north": sites[:, 1]})
    model = gcmr.gcmr(
        "y ~ east", data[:40], marginal=Gamma("log"), correlation=Matern(["east", "north"])
    )
    return {name: [hits.mean()] for name, hits in predicted(model, data[40:]).items()}


def quietly(function, *arguments):
    """An estimate on the boundary is an ordinary outcome, and a refusal counts as a miss."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return function(*arguments)
        except gcmr.exceptions.NotApplicableError:
            return {}


def fifty_groups(family, size, share, seed):
    """Whether each group's interval holds its latent effect, and the change in its mean."""
    random, ids = np.random.default_rng(seed), np.arange(50 * size) // size
    effects, x = np.sqrt(share) * random.standard_normal(50), random.standard_normal(len(ids))
    z, eta = effects[ids] + np.sqrt(1 - share) * random.standard_normal(len(ids)), 0.7 + 0.4 * x
    data = {"y": responses(z, eta, family), "x": x, "id": ids}
    with warnings.catch_warnings(action="ignore"):
        results = gcmr.gcmr("y ~ x + (1 | id)", data, marginal=family, n_threads=1).fit(
            cov_type="nonrobust"
        )
    counts = np.arange(1 if family == "binomial" else 60)[:, None]
    law = (
        stats.bernoulli(special.expit(eta - 1))
        if family == "binomial"
        else stats.poisson(np.exp(eta))
    )
    means = special.ndtr((effects[ids] - special.ndtri(law.cdf(counts))) / np.sqrt(1 - share))
    truths = {
        "latent": effects,
        "response": np.bincount(ids, means.sum(axis=0) - law.mean()) / size,
    }
    ends = {scale: results.predicted_effects("id", scale)[["lower", "upper"]] for scale in truths}
    return {scale: covers(ends[scale].to_numpy().T, truths[scale]).mean()[None] for scale in truths}


def coverage(title, function, *arguments, count=SMALL_SAMPLE_REPLICATES):
    seeds = range(count)
    runs = Parallel(-1)(delayed(quietly)(function, *arguments, seed) for seed in seeds)
    served = [run for run in runs if run]
    row = {"design": title, "refused": len(runs) - len(served)}
    for name in served[0]:
        shares = np.sum([run[name] for run in served], axis=0) / len(runs)
        row[name] = " ".join(f"{share:.1%}" for share in shares)
    print_table([row])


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
            if kind in runs and runs[kind].notna().any()
        }
        if "noise" in runs:
            row["Monte Carlo share"] = f"{runs['noise'].mean() / runs['error'].var():.5%}"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    print_machine()
    chosen = sys.argv[1:] or PARTS
    for n in (100, 500) * ("series" in chosen):
        study(f"series of {n}", one_series, n)
    if "pairwise" in chosen:
        study("pairwise, panel", one_panel)
    if "joint" in chosen:
        study("joint, panel", one_joint)
    if "tails" in chosen:
        study("t copula, panel", one_with_tails)
    for family in ("binomial", "poisson", "gaussian") * ("clusters" in chosen):
        coverage(f"ten clusters, {family}", ten_clusters, family)
    for design in (
        product(("binomial", "poisson"), (5, 20), (0.2, 0.5)) if "effects" in chosen else ()
    ):
        title = "effects of 50 groups: {}, {} rows, share {}".format(*design)
        coverage(title, fifty_groups, *design, count=120)  # each has 50 intervals
    if "forecasts" in chosen:
        coverage("one to six steps ahead", six_steps)
    if "kriging" in chosen:
        coverage("kriging from 40 sites", forty_sites)
