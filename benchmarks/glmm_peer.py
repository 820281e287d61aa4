"""Our mixed models beside those of the glmm package, if it is installed: time and accuracy.

Usage: python benchmarks/glmm_peer.py. One thread each, from formula to standard errors. lme4's
verbagg and insteval are read from the folder that GCMR_DATA names.

The probit level and the Gaussian cases are one model in both packages. For those, the distance is
that of the worst coefficient from the exact maximum, in standard errors.
"""

import importlib.util
import os
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import data_folder, print_machine, print_table, timed
from scipy import special
from tables import level, nested, slopes, two_slopes
from threadpoolctl import threadpool_limits

import gcmr

from truths import newton_maximum  # isort: skip

LINKS = "probit", "logit", "cloglog"
OURS = {link: gcmr.marginals.Binomial(link) for link in LINKS}
OURS |= {"counts": "negbin", "gaussian": "gaussian"}
THEIRS = {link: {"family": "binomial", "link": link} for link in LINKS}
THEIRS |= {"counts": {"family": "poisson"}, "gaussian": {"family": "gaussian", "reml": False}}
FAMILIES = {"probit": "binomial", "counts": "negbin", "gaussian": "gaussian"}


def exact_probit(data, start, errors):
    """The conditional coefficients and their errors, by the trapezoid rule on a fine grid."""
    nodes = np.linspace(-7, 7, 141)
    weights = np.exp(-(nodes**2) / 2)
    signs, x = (2 * data[["y"]].to_numpy() - 1), data[["x"]].to_numpy()

    def loglike(params):
        logs = special.log_ndtr(signs * (params[0] + params[1] * x + params[2] * nodes))
        by_group = logs.reshape(data["id"].nunique(), -1, len(nodes)).sum(axis=1)
        return special.logsumexp(by_group, axis=1, b=weights).sum()

    return newton_maximum(loglike, start, errors)


def distances(kind, data, ours, theirs):
    if kind == "gaussian":  # one Newton step on the exact score
        left = (ours.cov_params() @ ours.model.score(ours.params))[: len(theirs)]
        exact, errors = (ours.params[: len(theirs)] + left).to_numpy(), ours.bse.to_numpy()
        own = ours.params.to_numpy()
    else:
        share = ours.params.iloc[2]
        own = np.append(ours.params[:2], share**0.5) / np.sqrt(1 - share)
        exact, errors = exact_probit(data, own, ours.bse.to_numpy())
    k = len(theirs)
    return [np.max(abs(each[:k] - exact[:k]) / errors[:k]) for each in (own, theirs)]


def cases():
    for kind, family in FAMILIES.items():
        n = 100_000 if kind == "gaussian" else 10_000
        for shape in level, slopes, two_slopes, nested:
            title = shape.__name__.replace("_", " ")
            yield f"{kind}, {title}", kind, *shape(n, np.random.default_rng(0), family)
    for size in 2, 100:
        table = level(10_000, np.random.default_rng(0), "binomial", size)
        yield f"probit, level, of {size}", "probit", *table
    for link, shape in product(LINKS[1:], (level, slopes)):
        yield (
            f"{link}, {shape.__name__}",
            link,
            *shape(10_000, np.random.default_rng(0), "binomial"),
        )
    borrowed = {
        "verbagg": ("probit", "y ~ anger + btype + situ + (1 | person) + (1 | item)"),
        "insteval": ("gaussian", "rating ~ service + (1 | student) + (1 | lecturer)"),
    }
    for name, (kind, formula) in borrowed.items() if data_folder() else ():
        yield name, kind, pd.read_csv(data_folder() / f"{name}.csv"), formula


def compare(title, kind, data, formula):
    import glmm

    ids = data.columns.intersection(["id", "site", "person", "item", "student", "lecturer"])
    data = data.astype(dict.fromkeys(ids, str))
    seconds, ours = timed(
        lambda: gcmr.gcmr(formula, data, marginal=OURS[kind], n_threads=1).fit(cov_type="nonrobust")
    )
    their_seconds, theirs = timed(lambda: glmm.fit(data, formula, **THEIRS[kind]))
    row = {"case": title, "ours (s)": seconds, "glmm (s)": their_seconds}
    row["ratio"] = their_seconds / seconds
    if kind == "gaussian" or title.startswith("probit, level"):
        row["our distance"], row["its distance"] = distances(
            kind, data, ours, np.array(theirs.beta)
        )
    return row


if __name__ == "__main__":
    print_machine()
    os.environ["RAYON_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", gcmr.exceptions.DriftWarning)
    if not importlib.util.find_spec("glmm"):
        raise SystemExit("glmm is not installed")
    with threadpool_limits(1):
        print_table([compare(*case) for case in cases()])
