"""What each option costs, as the ratio of two of our own times.

Usage: python benchmarks/costs.py [FAMILY ...]. One thread unless stated, from formula to errors.
"""

import sys
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from common import data_folder, print_machine, print_table, timed
from tables import joint_panel, panel, series
from threadpoolctl import threadpool_limits

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Shared

from cases import CASES  # isort: skip


@cache
def paired(first, second, budget=20):
    """Medians of both times and of their ratio. The jobs take turns, as the machine's speed drifts.

    There are 21 pairs, or as many as start within the ``budget`` in seconds, and at least 3.
    """
    pairs = []
    while len(pairs) < 3 or (len(pairs) < 21 and np.sum(pairs) < budget):
        pairs.append([timed(job, 1)[0] for job in (first, second)])
    times = np.median(pairs, axis=0)
    ratio = np.median([one / other for one, other in pairs])
    return {"first (s)": times[0], "second (s)": times[1], "ratio": ratio}


def fitter(table, marginal="poisson", fit=None, **keywords):
    data, formula, own = table
    keywords = {"marginal": marginal, "n_threads": 1, **own, **keywords}
    return lambda: gcmr.gcmr(formula, data, **keywords).fit(
        **{"cov_type": "nonrobust"} | (fit or {})
    )


def seeded(make, n, **keywords):
    return make(n, np.random.default_rng(0), **keywords)


def width():
    narrow, wide, widest = (
        fitter(seeded(panel, 20_000, family="negbin", width=k), "negbin", {"cov_type": "cluster"})
        for k in (2, 30, 300)
    )
    yield "30 covariates / 2", wide, narrow
    yield "300 covariates / 30", widest, wide
    table = seeded(series, 10_000, width=30)
    yield "HAC / plain, 30 covariates", fitter(table, fit={"cov_type": "HAC"}), fitter(table)


def checks():
    """The default and GEE, on true models."""
    sizes = {"20000 rows": (20_000,), "300 rows": (300,), "10 groups": (100,)}
    for (title, size), family in product(sizes.items(), ("gaussian", "binomial", "poisson")):
        table = seeded(panel, *size, family=family, size=10, level=0.4, phi=0)
        for name, estimator in ("the default", "auto"), ("GEE", "gee"):
            options = {"cov_type": "auto", "estimator": estimator}
            yield (
                f"{name} / nonrobust, {title}, {family}",
                fitter(table, family, options),
                fitter(table, family),
            )


def threads():
    for make in series, panel:
        table = seeded(make, 100_000)
        yield f"one thread / two, {make.__name__}", fitter(table), fitter(table, n_threads=2)


def level():
    table = seeded(panel, 100_000, size=10, level=0.3)
    yield "level + AR(1) / AR(1)", fitter(table, correlation=Shared() + ARMA(1, 0)), fitter(table)


def zeros():
    table = seeded(panel, 10_000, size=10, level=0.4, phi=0, family="zinb")
    yield (
        "zinb / negbin",
        *(fitter(table, name, correlation=Exchangeable()) for name in ("zinb", "negbin")),
    )


def joint():
    (data, formulas), rows = (
        seeded(joint_panel, 20_000),
        {"correlation": ARMA(1, 0), "groups": "id"},
    )
    marginals = ["poisson", "binomial"]
    apart = [
        fitter((data, formula, rows), name)
        for formula, name in zip(formulas, marginals, strict=True)
    ]
    yield (
        "joint / both apart",
        lambda: gcmr.joint(formulas, data, marginals, n_threads=1, **rows).fit(
            cov_type="nonrobust"
        ),
        lambda: [fit() for fit in apart],
    )


def tails():
    for family, marginal, df in (
        ("gaussian", "gaussian", 5),
        ("gamma", gcmr.marginals.Gamma("log"), 5),
        ("poisson", "poisson", 5),
        ("poisson", "poisson", 3),
    ):
        table = seeded(panel, 10_000, df=df, family=family)
        yield (
            f"t({df}) / Gaussian copula, {family}",
            fitter(table, marginal, copula="t"),
            fitter(table, marginal),
        )


def afterwards():
    for name in "polio", "epilepsy_ar1":
        data = CASES[name].data()

        def fit(name=name, data=data, **keywords):
            return CASES[name].model(data, n_threads=1).fit(cov_type="nonrobust", **keywords)

        results, new = fit(), data[-1:].assign(t=200, period=5)
        count = len(results.params)
        yield (
            f"profiles / a fit for each parameter, {name}",
            lambda results=results: results.conf_int(method="profile"),
            lambda fit=fit, count=count: [fit() for _ in range(count)],
        )
        yield f"REML / fit, {name}", lambda fit=fit: fit(reml=True), fit
        yield (
            f"leave_one_out / fit, {name}",
            lambda results=results: results.leave_one_out().log_score(results.endog),
            fit,
        )
        yield (
            f"parameter uncertainty / fit, {name}",
            lambda results=results, new=new: results.predict_conditional(
                new, parameter_uncertainty=True
            ).summary_frame(),
            fit,
        )


def all_effects(results, terms):
    results._fit.memo.clear()
    return list(map(results.predicted_effects, terms))


def reports():
    rows = seeded(panel, 10_000, size=10, level=0.4, phi=0)[0]
    rows = rows.assign(arm=(rows["id"] % 4).astype(str), big=rows["y"] > 2)
    oats = gcmr.datasets.load("oats"), "yield ~ variety * C(nitro) + (1 | block / variety)", {}
    cases = {
        "oats": (fitter(oats, "gaussian", {"reml": True}), "nitro", ["block", "block.variety"]),
        "counts": (fitter((rows, "y ~ arm * x + (1 | id)", {}), "negbin"), "arm", ["id"]),
        "binary": (fitter((rows, "big ~ arm * x + (1 | id)", {}), "binomial"), "arm", ["id"]),
    }
    if folder := data_folder():
        formula = "rating ~ C(service) + (1 | student) + (1 | lecturer)"
        table = pd.read_csv(folder / "insteval.csv"), formula, {}
        for marginal in "gaussian", "ordinal":
            cases[f"insteval, {marginal}"] = (
                fitter(table, marginal),
                "service",
                ["student", "lecturer"],
            )
    for name, (fit, factor, terms) in cases.items():
        results = fit()
        jobs = {
            "means and contrasts": lambda r=results, f=factor: (
                r.marginal_means(f).contrast().summary_frame()
            ),
            "anova": results.anova,
            "all effects": partial(all_effects, results, terms),
        }
        yield from ((f"{title} / fit, {name}", job, fit) for title, job in jobs.items())


FAMILIES = {
    family.__name__: family
    for family in (width, checks, threads, level, zeros, joint, tails, afterwards, reports)
}

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", gcmr.exceptions.BoundaryWarning)
    warnings.simplefilter("ignore", gcmr.exceptions.DriftWarning)
    fitter(seeded(panel, 200), fit={"cov_type": "HAC"})()
    with threadpool_limits(1):
        for family in sys.argv[1:] or FAMILIES:
            cases = FAMILIES[family]()
            print_table([{"case": title, **paired(*fits)} for title, *fits in cases])
