"""Seeded tables for the benchmarks, each with the arguments of its model."""

import numpy as np
import pandas as pd
from scipy import signal, special, stats

from gcmr import correlations  # some of which an earlier release lacks
from gcmr.correlations import ARMA, Independence, Matern

from twins import CompoundPoisson  # isort: skip


def responses(z, eta, family):
    u = special.ndtr(z)
    if family == "gaussian":
        return eta + z
    if family == "binomial":
        return stats.bernoulli.ppf(u, special.expit(eta - 1))
    if family == "poisson":
        return stats.poisson.ppf(u, np.exp(eta))
    if family == "gamma":
        return stats.gamma.ppf(u, 3, scale=np.exp(eta) / 3)
    if family == "tweedie":
        return CompoundPoisson(np.exp(eta), 1.5, 1.4).ppf(u)
    rest = np.maximum((u - 0.3) / 0.7, 1e-12) if family == "zinb" else u
    return stats.nbinom.ppf(rest, 2, 2 / (2 + np.exp(eta)))


def regression(z, random, family="poisson", width=1, **columns):
    """The table and the formula."""
    x = random.standard_normal((len(z), width))
    names = ["x", *(f"x{at}" for at in range(2, width + 1))]
    y = responses(z, 1 + 0.3 * x.sum(axis=1) / np.sqrt(width), family)
    table = pd.concat([pd.DataFrame({"y": y, **columns}), pd.DataFrame(x, columns=names)], axis=1)
    return table, "y ~ " + " + ".join(names)


def ar1(random, n_groups, size, phi=0.6):
    noise = random.standard_normal((n_groups, size))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def series(n, random, **keywords):
    z = signal.lfilter([1, 0.4], [1, -0.7, 0.3], random.standard_normal(n))
    return *regression(z / z.std(), random, **keywords), {"correlation": ARMA(2, 1)}


def daily_counts(n, random, phi=0.5, height=1):
    """Negative binomial, with a trend over the whole span and a season."""
    t = np.arange(n)
    trend = 0.5 * height * np.sin(2.5 * np.pi * t / n)
    season = 0.4 * height * np.cos(2 * np.pi * t / min(365, n / 5))
    truth = 1.5 + trend + season
    y = responses(ar1(random, 1, n, phi)[0], truth, "negbin")
    data = pd.DataFrame({"y": y, "t": t, "day": t % min(365, n / 5), "truth": truth})
    data = data.assign(of_t=trend - trend.mean(), of_day=season - season.mean())
    formula = f"y ~ s(t) + s(day, period={min(365, n / 5):g})"
    return data, formula, {"marginal": "negbin", "correlation": ARMA(1, 0)}


def panel(n, random, size=5, level=0.0, phi=0.6, df=None, **keywords):
    z = np.sqrt(1 - level) * ar1(random, n // size, size, phi)
    z += np.sqrt(level) * random.standard_normal((len(z), 1))
    if df:
        z = special.ndtri(stats.t.cdf(z / np.sqrt(random.chisquare(df, (len(z), 1)) / df), df))
    rows = {"id": np.arange(n) // size, "t": np.arange(n) % size}
    return *regression(z.ravel(), random, **rows, **keywords), {
        "correlation": ARMA(1, 0),
        "groups": "id",
    }


def joint_panel(n, random):
    """A count and a binary response whose latent correlation is 0.5, and their formulas."""
    first, second = (ar1(random, n // 5, 5).ravel() for _ in range(2))
    data = regression(first, random, id=np.arange(n) // 5)[0]
    data["b"] = responses(0.5 * first + np.sqrt(0.75) * second, 1 + 0.3 * data["x"], "binomial")
    return data, ["y ~ x", "b ~ x"]


def level(n, random, family, size=10):
    """Groups that differ in level."""
    z = 0.6 * random.standard_normal(n // size).repeat(size) + 0.8 * random.standard_normal(n)
    return regression(z, random, family, id=np.arange(n) // size)[0], "y ~ x + (1 | id)"


def slopes(n, random, family):
    """Groups of 10 that differ in level and in trend."""
    t, effects = (
        np.tile(np.linspace(-1, 1, 10), n // 10),
        random.standard_normal((2, n // 10)).repeat(10, axis=1),
    )
    z = (0.7 * effects[0] + 0.5 * t * effects[1] + random.standard_normal(n)) / np.sqrt(
        1.49 + t**2 / 4
    )
    return regression(z, random, family, id=np.arange(n) // 10, t=t)[0], "y ~ x + t + (t | id)"


def two_slopes(n, random, family):
    t, u = random.uniform(-1, 1, (2, n))
    effects = random.standard_normal((3, n // 10)).repeat(10, axis=1)
    z = 0.7 * effects[0] + 0.5 * (t * effects[1] + u * effects[2]) + random.standard_normal(n)
    z /= np.sqrt(1.49 + (t**2 + u**2) / 4)
    data = regression(z, random, family, id=np.arange(n) // 10, t=t, u=u)[0]
    return data, "y ~ x + t + u + (t + u | id)"


def nested(n, random, family):
    """Five groups in each site."""
    levels = (random.standard_normal(n // size).repeat(size) for size in (1, 10, 50))
    z = np.sqrt([0.6, 0.25, 0.15]) @ np.array(list(levels))
    data = regression(z, random, family, id=np.arange(n) // 10, site=np.arange(n) // 50)[0]
    return data, "y ~ x + (1 | site) + (1 | id)"


def field(n, random, neighbors=None):
    """One site to a unit of area; exponential range 3 and nugget 0.2, by 2,000 random waves."""
    sites, z = random.uniform(0, np.sqrt(n), (n, 2)), np.zeros(n)
    for _ in range(2000):
        frequency = random.standard_normal(2) / (3 * abs(random.standard_normal()))
        z += np.sqrt(0.8 / 1000) * np.cos(sites @ frequency + random.uniform(0, 2 * np.pi))
    z += np.sqrt(0.2) * random.standard_normal(n)
    correlation = Matern(["east", "north"], nugget=True, neighbors=neighbors)
    return *regression(z, random, east=sites[:, 0], north=sites[:, 1]), {"correlation": correlation}


def lattice(n, random, times=1, rho=0.9):
    """A CAR on a grid of about n regions, and an AR(1) over any times."""
    shape = int(np.sqrt(n)), round(n / int(np.sqrt(n)))
    ids = np.arange(np.prod(shape)).reshape(shape)
    edges = np.hstack(
        [[ids[:-1].ravel(), ids[1:].ravel()], [ids[:, :-1].ravel(), ids[:, 1:].ravel()]]
    )
    waves = np.add.outer(*(np.cos(2 * np.pi * np.arange(side) / side) for side in shape))
    noise = ar1(random, ids.size, times).T.reshape(times, *shape)
    z = np.fft.ifft2(np.fft.fft2(noise) / np.sqrt(1 - rho * waves / 2)).real.ravel()
    rows = {"region": np.tile(ids.ravel(), times), "t": np.repeat(np.arange(times), ids.size)}
    correlation = correlations.CAR(pd.DataFrame(edges.T), region="region")
    keywords = (
        {"correlation": correlation * ARMA(1, 0), "time": "t"}
        if times > 1
        else {"correlation": correlation}
    )
    return *regression(z / z.std(), random, **rows), keywords


def herd(n, random, generations=10, sires=50):
    """A binary trait of heritability 0.4, with so many ``sires`` in each generation."""
    size, values = n // generations, random.standard_normal(n)
    parents = np.full((n, 2), -1)
    for first in range(size, n, size):
        born = slice(first, first + size)
        parents[born] = first - size + random.integers([0, size // 2], [sires, size], (size, 2))
        values[born] = values[parents[born]].mean(axis=1) + np.sqrt(0.5) * values[born]
    pedigree = pd.DataFrame({"id": np.arange(n), "sire": parents[:, 0], "dam": parents[:, 1]}) + 1
    z = np.sqrt(0.4) * values + np.sqrt(0.6) * random.standard_normal(n)
    correlation = correlations.Related.from_pedigree(pedigree, id="animal") + Independence()
    return *regression(z, random, "binomial", animal=pedigree["id"]), {
        "correlation": correlation,
        "marginal": "binomial",
    }


def random_tree(n, random):
    """Newick text with every tip at depth 1, and a Brownian motion's values at the tips."""
    values = []

    def clade(size, height, value):
        below = height * random.uniform(0.6, 1) if size > 1 else 0
        value += np.sqrt(height - below) * random.standard_normal()
        if size == 1:
            values.append(value)
            return f"s{len(values) - 1}:{height}"
        left = random.integers(1, size)
        parts = clade(left, below, value), clade(size - left, below, value)
        return f"({','.join(parts)}):{height - below}"

    return f"({clade(n // 2, 1, 0)},{clade(n - n // 2, 1, 0)});", np.array(values)


def species(n, random, family="poisson"):
    """A trait with a Pagel's lambda of 0.6, and the tree in the table's ``attrs``."""
    tree, values = random_tree(n, random)
    z = np.sqrt(0.6) * values + np.sqrt(0.4) * random.standard_normal(n)
    table, formula = regression(z, random, family, species=[f"s{at}" for at in range(n)])
    table.attrs["tree"] = tree
    return (
        table,
        formula,
        {"correlation": correlations.Related.from_tree(tree, id="species") + Independence()},
    )
