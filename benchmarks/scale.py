"""Time and memory as the rows grow tenfold, and accuracy at scale.

Usage: python benchmarks/scale.py [series] [panel] [vecchia] [dense] [accuracy]

Each fit runs in a new process. Its memory is the peak resident size above that of the data and the
imported libraries, so this needs Linux.
"""

import multiprocessing
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table
from scipy import signal, special, stats

import gcmr
from gcmr.correlations import ARMA, Matern

from truths import ar1_filter, latent_bounds  # isort: skip


def counts(z, random, **columns):
    x = random.standard_normal(len(z))
    return pd.DataFrame(
        {"y": stats.poisson.ppf(special.ndtr(z), np.exp(1 + 0.3 * x)), "x": x, **columns}
    )


def series(n, random):
    z = signal.lfilter([1, 0.4], [1, -0.7, 0.3], random.standard_normal(n))
    return counts(z / z.std(), random), {"correlation": ARMA(2, 1)}


def panel(n, random):
    noise = random.standard_normal((n // 5, 5)) * [1, 0.8, 0.8, 0.8, 0.8]
    z = signal.lfilter([1], [1, -0.6], noise).ravel()
    return counts(z, random, id=np.arange(n) // 5), {"correlation": ARMA(1, 0), "groups": "id"}


def field(n, random, neighbors=None):
    """One site to a unit of area; exponential range 3 and nugget 0.2, by 2,000 random waves."""
    sites, z = random.uniform(0, np.sqrt(n), (n, 2)), np.zeros(n)
    for _ in range(2000):
        frequency = random.standard_normal(2) / (3 * abs(random.standard_normal()))
        z += np.sqrt(0.8 / 1000) * np.cos(sites @ frequency + random.uniform(0, 2 * np.pi))
    data = counts(
        z + np.sqrt(0.2) * random.standard_normal(n), random, east=sites[:, 0], north=sites[:, 1]
    )
    return data, {"correlation": Matern(["east", "north"], nugget=True, neighbors=neighbors)}


DESIGNS = {
    "series": (series, (100_000, 1_000_000)),
    "panel": (panel, (100_000, 1_000_000)),
    "vecchia": (lambda n, random: field(n, random, 30), (5_000, 50_000)),
    "dense": (field, (3_000,)),
}


def resident(entry):
    return int(re.search(rf"{entry}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name, n):
    data, keywords = DESIGNS[name][0](n, np.random.default_rng(0))
    gcmr.gcmr("y ~ x", data[:50], marginal="poisson").fit()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident("VmRSS"), time.perf_counter()
    results = gcmr.gcmr("y ~ x", data, marginal="poisson", **keywords).fit()
    if name == "vecchia":
        results.predict_conditional(data[: n // 50].assign(east=data["east"] + 0.5)).mean()
    assert results.converged
    return (
        time.perf_counter() - start,
        resident("VmHWM") - before,
        resident("VmHWM"),
        results.llf_mcse,
    )


def growth(name):
    rows, first = [], None
    for n in DESIGNS[name][1]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory, peak, error = pool.apply(measure, (name, n))
        rows.append(
            {
                "design": name,
                "rows": n,
                "seconds": f"{seconds:.1f}",
                "MiB": f"{memory:.0f}",
                "whole process, MiB": f"{peak:.0f}",
                "llf_mcse": f"{error:.3f}",
            }
        )
        if first:
            rows[-1] |= {
                "time ratio": f"{seconds / first[0]:.1f}",
                "memory ratio": f"{memory / first[1]:.1f}",
            }
        first = seconds, memory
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

    results = model(0).fit()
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
        data, keywords = field(1000, np.random.default_rng(seed), neighbors)
        fits.append(gcmr.gcmr("y ~ x", data, marginal="poisson", **keywords).fit())
    off = np.max(abs(fits[1].params - fits[0].params) / fits[0].bse)
    return {
        "check": f"Vecchia, 1000 sites, against dense (data {seed})",
        "estimates off (se)": f"{off:.4f}",
    }


if __name__ == "__main__":
    print_machine()
    for name in sys.argv[1:] or [*DESIGNS, "accuracy"]:
        print_table(
            [long_binary_series(), *map(vecchia_against_dense, range(3))]
            if name == "accuracy"
            else growth(name)
        )
