"""Time and memory as the rows grow tenfold, and accuracy at scale.

Usage: python benchmarks/scale.py [DESIGN[:ROWS,...] ...] [accuracy] [--beside FOLDER]

Each fit runs on one thread in a new process. Its memory is the peak resident size above that of
the data and the imported libraries, so this needs Linux. FOLDER holds another compiled gcmr, such
as an earlier release, to time beside this one.
"""

import argparse
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import ONE_THREAD, data_folder, print_machine, print_table
from scipy import signal, special, stats
from tables import (
    daily_counts,
    field,
    herd,
    joint_panel,
    lattice,
    nested,
    panel,
    series,
    slopes,
    species,
)

import gcmr
from gcmr.correlations import ARMA

from truths import ar1_filter, latent_bounds  # isort: skip


def level_and_series(n, random):
    data, formula, keywords = panel(n, random, size=10, level=0.3)
    return data, formula, keywords | {"correlation": gcmr.correlations.Shared() + ARMA(1, 0)}


def insteval(n, random):
    data = pd.read_csv(data_folder() / "insteval.csv")
    return data, "rating ~ service + (1 | student) + (1 | lecturer)", {"marginal": "ordinal"}


def two_responses(n, random):
    return *joint_panel(n, random), {"correlation": ARMA(1, 0), "groups": "id"}


def heavy_tails(n, random):
    data, formula, keywords = panel(n, random, df=5)
    return data, formula, keywords | {"copula": "t"}


def mixed(table, family):
    return lambda n, random: (*table(n, random, family), {"marginal": family})


DESIGNS = {
    "series": (series, (100_000, 1_000_000)),
    "smooths": (daily_counts, (5_000, 50_000)),
    "panel": (panel, (100_000, 1_000_000)),
    "level": (level_and_series, (10_000, 100_000)),
    "slopes": (mixed(slopes, "binomial"), (100_000, 1_000_000)),
    "nested": (mixed(nested, "gaussian"), (100_000, 1_000_000)),
    "nested_binary": (mixed(nested, "binomial"), (100_000, 1_000_000)),
    "joint": (two_responses, (10_000, 100_000)),
    "t": (heavy_tails, (4_000, 40_000)),
    "vecchia": (lambda n, random: field(n, random, 30), (5_000, 50_000)),
    "dense": (field, (3_000,)),
    "car": (lattice, (10_000, 100_000)),
    "car_ar": (lambda n, random: lattice(n // 40, random, times=40), (12_000,)),
    "pedigree": (herd, (10_000, 100_000)),
    "many_sires": (lambda n, random: herd(n, random, sires=n // 250), (10_000, 100_000)),
    "tree": (species, (1_000, 10_000)),
    "insteval": (insteval, (73_421,)),
}


def resident(entry):
    return int(re.search(rf"{entry}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name, n):
    data, formula, keywords = DESIGNS[name][0](n, np.random.default_rng(0))
    gcmr.gcmr("y ~ 1", {"y": [0, 1, 2]}, marginal="poisson").fit(cov_type="nonrobust")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident("VmRSS"), time.perf_counter()
    if name == "joint":
        results = gcmr.joint(formula, data, ["poisson", "binomial"], **keywords).fit(
            cov_type="nonrobust"
        )
    else:
        results = gcmr.gcmr(formula, data, **{"marginal": "poisson", **keywords}).fit(
            cov_type="nonrobust"
        )
    if name == "vecchia":
        results.predict_conditional(data[: n // 50].assign(east=data["east"] + 0.5)).mean()
    assert results.converged
    seconds, peak = time.perf_counter() - start, resident("VmHWM")
    return {
        "seconds": seconds,
        "MiB": peak - before,
        "whole process, MiB": peak,
        "llf_mcse": results.llf_mcse,
    }


def in_new_process(name, n, folder=None):
    os.environ.update(ONE_THREAD)
    sys.path[:0] = [folder] * bool(folder)  # a spawned process takes this path
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, name, n).result()
    finally:
        del sys.path[: bool(folder)]


def growth(design, beside):
    name, _, sizes = design.partition(":")
    if name == "insteval" and not data_folder():
        return [{"design": name, "rows": "GCMR_DATA names no folder with its table"}]
    rows = []
    for n in map(int, sizes.split(",")) if sizes else DESIGNS[name][1]:
        row = {"design": name, "rows": n, **in_new_process(name, n)}
        if rows:
            row |= {f"{key} ratio": row[key] / rows[0][key] for key in ("seconds", "MiB")}
        if beside:
            other = in_new_process(name, n, beside)
            row |= {f"its {key}": other[key] for key in ("seconds", "MiB")}
        rows.append(row)
    return rows


def long_binary_series(n=100_000, n_seeds=12):
    random = np.random.default_rng(0)
    x, z = random.standard_normal(n), signal.lfilter([0.6], [1, -0.8], random.standard_normal(n))
    y = stats.bernoulli.ppf(special.ndtr(z), special.expit(-0.4 + 0.5 * x))

    def model(seed):
        return gcmr.gcmr(
            "y ~ x", {"y": y, "x": x}, marginal="binomial", correlation=ARMA(1, 0), rng=seed
        )

    def exact(params):
        bounds = latent_bounds(stats.bernoulli(special.expit(params[0] + params[1] * x)), y)
        return ar1_filter(*bounds, params[2], n_nodes=32)[0].sum()

    results = model(0).fit(cov_type="nonrobust")
    params, bse = results.params.to_numpy(), results.bse.to_numpy()
    slopes = [
        (exact(params + step) - exact(params - step)) / (2 * step.sum())
        for step in np.diag(0.1 * bse)
    ]
    errors = np.array([model(seed).loglike(params) for seed in range(n_seeds)]) - exact(params)
    return {
        "check": f"binary AR(1), {n} rows, against quadrature",
        "estimates off (se)": f"{np.max(abs(results.cov_params() @ slopes) / bse):.4f}",
        "llf_mcse": f"{results.llf_mcse:.2f}",
        f"rms error of llf, {n_seeds} seeds": f"{np.sqrt(np.mean(errors**2)):.2f}",
    }


def vecchia_against_dense(seed):
    fits = []
    for neighbors in None, 30:
        data, formula, keywords = field(1000, np.random.default_rng(seed), neighbors)
        fits.append(
            gcmr.gcmr(formula, data, marginal="poisson", **keywords).fit(cov_type="nonrobust")
        )
    off = np.max(abs(fits[1].params - fits[0].params) / fits[0].bse)
    return {
        "check": f"Vecchia, 1000 sites, against dense (data {seed})",
        "estimates off (se)": f"{off:.4f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--beside")
    arguments = parser.parse_args()
    print_machine()
    for name in arguments.designs or [*DESIGNS, "accuracy"]:
        print_table(
            [long_binary_series(), *map(vecchia_against_dense, range(3))]
            if name == "accuracy"
            else growth(name, arguments.beside)
        )
