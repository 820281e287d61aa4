"""The sampler against a scalar C loop; threads; the price of a gradient; and the time to import.

Usage: python benchmarks/kernel.py
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from common import HERE, print_machine, print_table, timed
from joblib import Parallel, cpu_count, delayed
from scipy import signal, special, stats
from scipy.special import cython_special
from threadpoolctl import threadpool_limits

import gcmr
from gcmr import _ghk
from gcmr._gaussian.chain import Chain
from gcmr._gaussian.ep import point_sites
from gcmr._gaussian.ghk import Sampler, Stream
from gcmr.correlations import ARMA, Matern

PHI = 0.7


def latent_series(n):
    noise = np.random.default_rng(0).standard_normal(n)
    return signal.lfilter([np.sqrt(1 - PHI**2)], [1, -PHI], noise)


def plain_sampler(n):
    """Counts of mean 8, whose intervals nearly all have two finite ends."""
    counts = stats.poisson.ppf(special.ndtr(latent_series(n)), 8)
    bounds = special.ndtri(stats.poisson.cdf([counts - 1, counts], 8))
    moves = np.r_[-1, np.zeros(n - 1, np.int64)]
    form = Chain(np.full((1, 1, 1), PHI), moves, np.ones(1), np.array([0, n]))
    return Sampler(form, form.absorb(point_sites(bounds)), bounds)


def scipy_ndtri():
    capsule, api = cython_special.__pyx_capi__["ndtri"], ctypes.pythonapi
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    api.PyCapsule_GetPointer.restype = ctypes.c_void_p
    name = api.PyCapsule_GetName(ctypes.py_object(capsule))
    return ctypes.c_void_p(
        api.PyCapsule_GetPointer(ctypes.py_object(capsule), ctypes.c_char_p(name))
    )


def against_scalar(n=5000, n_draws=256):
    sampler = plain_sampler(n)
    draws = Stream(n_draws, 0).draws(sampler.steps, sampler.form.edges)
    arrays = [*sampler.bounds, np.ascontiguousarray(draws.uniforms().T), np.empty(n_draws)]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    with tempfile.TemporaryDirectory() as folder:
        command = [
            os.environ.get("CC", "cc"),
            "-O3",
            "-shared",
            "-fPIC",
            HERE / "scalar_ghk.c",
            "-lm",
        ]
        subprocess.run([*command, "-o", f"{folder}/scalar.so"], check=True)
        scalar = ctypes.CDLL(f"{folder}/scalar.so").scalar_ghk
    sizes = ctypes.c_long(n), ctypes.c_long(n_draws), ctypes.c_double(PHI)
    slow = timed(partial(scalar, *sizes, *pointers[:3], scipy_ndtri(), pointers[3]), 15)[0]
    rows = [{"kernel": "scalar C on libm", "ns a row and draw": f"{1e9 * slow / n / n_draws:.1f}"}]
    for name in reversed(_ghk.instruction_sets()):
        _ghk.use_instruction_set(name)
        fast, log_weights = timed(partial(sampler.proposal.forward, draws, 1), 15)
        np.testing.assert_allclose(log_weights.sum(axis=0), arrays[3], rtol=1e-9)
        rows.append(
            {
                "kernel": name,
                "ns a row and draw": f"{1e9 * fast / n / n_draws:.1f}",
                "ratio": f"{slow / fast:.1f}",
            }
        )
    return rows


def count_model(n, k, correlation, group_size=None, **keywords):
    random = np.random.default_rng(1)
    exog = np.column_stack([np.ones(n), random.standard_normal((n, k - 1))])
    coefs = np.r_[1, np.full(k - 1, 0.3 / np.sqrt(k))]
    y = stats.poisson.ppf(special.ndtr(latent_series(n)), np.exp(exog @ coefs))
    data = pd.DataFrame({"east": np.arange(n), "north": 0, "id": np.arange(n) // (group_size or n)})
    model = gcmr.GCMR(
        y, exog, marginal="poisson", correlation=correlation, data=data, groups="id", **keywords
    )
    return model, np.r_[coefs, PHI]


def by_threads():
    sampler = plain_sampler(100_000)
    draws = Stream(512, 0).draws(sampler.steps, sampler.form.edges)
    tasks = {
        "sampler, series of 100,000": [
            partial(sampler.proposal.forward, draws, threads) for threads in (1, 2)
        ]
    }
    for name, group_size in ("series of 100,000", None), ("20,000 groups of 5", 5):
        models = [
            count_model(100_000, 2, ARMA(1, 0), group_size, n_threads=threads) for threads in (1, 2)
        ]
        tasks[f"value and gradient, {name}"] = [
            partial(model.score, params) for model, params in models
        ]
    seconds = {name: [timed(task)[0] for task in pair] for name, pair in tasks.items()}
    return [
        {
            "task": name,
            "1 thread (s)": f"{one:.2f}",
            "2 threads (s)": f"{two:.2f}",
            "ratio": f"{one / two:.2f}",
        }
        for name, (one, two) in seconds.items()
    ]


def fit_panel(n_threads):
    count_model(20_000, 2, ARMA(1, 0), 5, n_threads=n_threads)[0].fit(cov_type="nonrobust")


def beside_other_threads():
    """Defaults against the best that a user could set by hand; near 1 if no threads compete."""

    def in_workers(n_threads):
        Parallel(-1)(delayed(fit_panel)(n_threads) for _ in range(2 * cpu_count()))

    model = count_model(600, 5, Matern(["east", "north"]))[0]
    pairs = {
        "a dense fit, against BLAS held to one thread": (
            partial(model.fit, cov_type="nonrobust"),
            threadpool_limits.wrap(1, "blas")(partial(model.fit, cov_type="nonrobust")),
        ),
        "fits in joblib's workers, against n_threads=1": (
            partial(in_workers, None),
            partial(in_workers, 1),
        ),
    }
    return [
        {"task": name, "time ratio": f"{timed(default)[0] / timed(by_hand)[0]:.2f}"}
        for name, (default, by_hand) in pairs.items()
    ]


def gradient_price():
    rows = []
    for name, n, correlation in (
        ("ARMA(1, 0)", 5000, ARMA(1, 0)),
        ("Matern", 600, Matern(["east", "north"])),
    ):
        for k in 5, 200:
            model, params = count_model(n, k, correlation, n_threads=1)
            value, both = (
                timed(partial(function, params))[0] for function in (model.loglike, model.score)
            )
            rows.append(
                {
                    "correlation": name,
                    "rows": n,
                    "coefficients": k,
                    "value (s)": f"{value:.3f}",
                    "value and gradient, in values": f"{both / value:.1f}",
                }
            )
    return rows


def import_price():
    code = (
        "from time import perf_counter as now; start = now(); import statsmodels.api; "
        "middle = now(); import gcmr; print(middle - start, now() - middle)"
    )
    runs = [subprocess.check_output([sys.executable, "-P", "-c", code]).split() for _ in range(7)]
    theirs, ours = np.median(np.array(runs, float), axis=0)
    return [
        {
            "statsmodels.api (s)": f"{theirs:.2f}",
            "then gcmr (s)": f"{ours:.3f}",
            "share": f"{ours / theirs:.1%}",
        }
    ]


if __name__ == "__main__":
    print_machine()
    for benchmark in against_scalar, by_threads, beside_other_threads, gradient_price, import_price:
        print_table(benchmark())
