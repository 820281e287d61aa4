"""How often the 95% interval of a marginal effect covers it, under right and wrong models.

Usage: coverage.py [RUNS] [NAME ...]. Every table has a treatment, which differs between any
groups, and a dose, which differs within them. Each line gives the worse of their two coverages.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal, special, stats

import gcmr
from gcmr.correlations import ARMA, Independence, Matern, Related
from gcmr.marginals import Gamma

EFFECTS = pd.Series({"treated": 0.4, "dose": -0.3})
WAYS = {"nonrobust": {"cov_type": "nonrobust"}, "default": {}, "gee": {"estimator": "gee"}}


def groups(random, count, mean_size=5):
    """Of uneven sizes. ``a`` and ``b`` are normal effects of the group, and ``e`` of the row."""
    ids = np.repeat(np.arange(count), 2 + random.poisson(mean_size - 2, count))
    a, b = random.standard_normal((2, count))[:, ids]
    visit = pd.Series(ids).groupby(ids).cumcount()
    return rows(random, len(ids), id=ids, visit=visit, treated=ids % 2, a=a, b=b)


def rows(random, n, **columns):
    usual = {"treated": np.arange(n) % 2, "dose": random.uniform(-1, 1, n)}
    table = pd.DataFrame({**usual, "e": random.standard_normal(n), **columns})
    return table.assign(eta=table[EFFECTS.index] @ EFFECTS)


def series(random, n, ar):
    level = signal.lfilter([(1 - ar**2) ** 0.5], [1, -ar], random.standard_normal(n + 99))[99:]
    return rows(random, n, treated=np.arange(n) // 20 % 2, a=level)


def sites(random, n):
    east, north = random.random((2, n))
    field = np.linalg.cholesky(np.exp(-12 * np.hypot(east - east[:, None], north - north[:, None])))
    treated = (np.floor(4 * east) + np.floor(4 * north)) % 2
    return rows(random, n, east=east, north=north, treated=treated, a=field @ random.normal(size=n))


def crossed(random):
    ids, items = np.divmod(random.choice(40 * 25, 700, replace=False), 25)
    a, b = random.standard_normal(40)[ids], random.standard_normal((2, 25))[:, items]
    return rows(random, 700, id=ids, item=items, treated=ids % 2, a=a, b=b[0], slope=b[1])


KINSHIP = np.kron(np.eye(8), 0.25 + np.kron(np.eye(6), 0.25 + 0.5 * np.eye(5)))  # half sibs


def relatives(random):
    values = np.linalg.cholesky(KINSHIP) @ random.standard_normal(240)
    return rows(random, 240, animal=np.arange(240), treated=np.arange(240) // 5 % 2, a=values)


def latent(table, share=0.5):
    return special.ndtr(share**0.5 * table["a"] + (1 - share) ** 0.5 * table["e"])


def negbin(table, uniform):
    return stats.nbinom.ppf(uniform, 3, 3 / (3 + np.exp(1.2 + table["eta"])))


def counts(random, table, sd=0.7):
    """From a Poisson mixed model."""
    return random.poisson(np.exp(1.2 + table["eta"] + sd * table["a"]))


def with_dropout(random):
    table = groups(random, 200, 6)
    table["y"] = negbin(table, latent(table))
    leaves = (table["y"] > 6) & (random.random(len(table)) < 0.5)
    return table[leaves.groupby(table["id"]).cumsum() == leaves]


def drawn(layout, response, *sizes):
    def draw(random):
        table = layout(random, *sizes)
        return table.assign(y=response(random, table))

    return draw


def own_negbin(random, table):
    return negbin(table, latent(table))


def binary(random, table):
    return 1 * (latent(table, 0.4) < special.expit(table["eta"]))


def gaussian(random, table):
    return table["eta"] + table["a"] + table["e"]


def ordinal_with_slopes(random, table):
    slope = 1.2 * table["b"] * table["dose"]
    noise = (table["a"] + slope + table["e"]) / np.sqrt(2 + (1.2 * table["dose"]) ** 2)
    return np.digitize(table["eta"] + special.logit(special.ndtr(noise)), [-1, 0.3, 1.5])


def costs(random, table):
    claims = random.poisson(np.exp(table["eta"] + 0.9 * table["a"]))
    return random.gamma(2 * claims + 1e-300, 1.0) * (claims > 0)


MEAN, LEVEL = "y ~ treated + dose", "y ~ treated + dose + (1 | id)"
AR1, FIELD = {"correlation": ARMA(1, 0)}, {"correlation": Matern(["east", "north"], nugget=True)}
FAMILY = {"correlation": Related(pd.DataFrame(KINSHIP), "animal") + Independence()}
# The table, the formula, the marginal, and any other keywords. The first ones are our own model.
CASES = {
    "right_negbin": (drawn(groups, own_negbin, 80), LEVEL, "negbin"),
    "right_binary": (drawn(groups, binary, 80), LEVEL, "binomial"),
    "right_series": (
        drawn(series, own_negbin, 400, 0.8),
        MEAN,
        "negbin",
        {"correlation": ARMA(1, 1)},
    ),
    "right_relatives": (drawn(relatives, own_negbin), MEAN, "negbin", FAMILY),
    "few_gaussian": (drawn(groups, gaussian, 8, 12), LEVEL, "gaussian"),
    "few_binary": (drawn(groups, binary, 12, 20), LEVEL, "binomial"),
    "dropout": (with_dropout, LEVEL, "negbin"),
    "mixed_poisson": (drawn(groups, counts, 50), LEVEL, "poisson"),
    "mixed_few": (drawn(groups, counts, 12, 20), LEVEL, "poisson"),
    "mixed_negbin": (drawn(groups, counts, 50), LEVEL, "negbin"),
    "mixed_negbin_large": (drawn(groups, counts, 400), LEVEL, "negbin"),
    "mixed_gamma": (
        drawn(groups, lambda r, t: r.gamma(5, np.exp(t["eta"] + 0.6 * t["a"])), 80),
        LEVEL,
        Gamma("log"),
    ),
    "mixed_tweedie": (drawn(groups, costs, 150), LEVEL, "tweedie"),
    "risk_ratio": (
        drawn(groups, lambda r, t: 1 * (latent(t, 0.2) < 0.3 * np.exp(t["eta"])), 30, 25),
        LEVEL,
        "poisson",
    ),
    "ordinal_slope": (drawn(groups, ordinal_with_slopes, 60, 12), LEVEL, "ordinal"),
    "gaussian_slope": (
        drawn(groups, lambda r, t: gaussian(r, t) + t["b"] * t["dose"], 40, 10),
        LEVEL,
        "gaussian",
    ),
    "unequal_variances": (
        drawn(rows, lambda r, t: t["eta"] + t["e"] * (0.2 + 2 * t["dose"] ** 2), 150),
        MEAN,
        "gaussian",
    ),
    "series": (drawn(series, counts, 500, 0.7), MEAN, "poisson", AR1),
    "crossed": (
        drawn(crossed, lambda r, t: counts(r, t.assign(a=t["a"] + 0.7 * t["b"]), 0.5)),
        LEVEL + " + (1 | item)",
        "poisson",
    ),
    "crossed_slope": (
        drawn(crossed, lambda r, t: gaussian(r, t) + t["b"] + 0.7 * t["slope"] * t["dose"]),
        LEVEL + " + (1 | item)",
        "gaussian",
    ),
    "sites": (drawn(sites, counts, 250), MEAN, "poisson", FIELD),
    "relatives": (drawn(relatives, counts), MEAN, "poisson", FAMILY),
}


def replicate(name, seed):
    """For each way of fitting, whether each interval covers. Then what the default chose."""
    warnings.simplefilter("ignore")
    draw, formula, marginal, *keywords = CASES[name]
    table = draw(np.random.default_rng(seed))
    model = gcmr.gcmr(formula, table, marginal=marginal, **dict(*keywords))
    fits = {way: model.fit(progress=False, **options) for way, options in WAYS.items()}
    ends = np.array([fit.conf_int().loc[EFFECTS.index].T for fit in fits.values()])
    covers = (ends[:, 0] < EFFECTS.to_numpy()) & (EFFECTS.to_numpy() < ends[:, 1])
    default = fits["default"]
    remedy = default.cov_type if default.cov_type in ("nonrobust", "small-sample") else "sandwich"
    return covers, "gee" if default.estimator == "gee" else remedy


def main(runs=500, *names):
    print(f"{'':20}", *(f"{way:>9}" for way in WAYS), " the default's choices")
    for name in names or CASES:
        jobs = (delayed(replicate)(name, seed) for seed in range(int(runs)))
        covers, choices = zip(*Parallel(n_jobs=-1)(jobs), strict=True)
        worst = np.mean(covers, axis=0).min(axis=1)
        shares = (
            f"{each} {count / len(choices):.0%}" for each, count in Counter(choices).most_common()
        )
        print(f"{name:20}", *(f"{each:9.1%}" for each in worst), "", ", ".join(shares), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
