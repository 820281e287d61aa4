"""Every marginal and correlation beside a twin written with SciPy, and data from the twins."""

import functools
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd
import twins
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from statsmodels.distributions.discrete import zipoisson
from statsmodels.tsa.arima_process import arma_acf

import gcmr
from gcmr import correlations as cr
from gcmr import marginals as mg

TRIALS = 9


class Logistic(mg.Marginal):
    """A user's own marginal."""

    dispersion_name = "scale"

    def distribution(self, mean, dispersion):
        return stats.logistic(mean, dispersion)


class Skewed(mg.Marginal):
    """A user's own marginal with a further parameter, and only the methods that we document."""

    default_link = "log"
    dispersion_name = "shape"
    support = (0, np.inf)
    further_parameters = (cr.Parameter("tail", 2.0, 0),)

    def distribution(self, mean, dispersion, tail):
        def bound(name):
            return functools.partial(getattr(stats.burr12, name), c=dispersion, d=tail, scale=mean)

        names = "logpdf", "logcdf", "logsf", "ppf", "isf", "mean", "var"
        return SimpleNamespace(**{name: bound(name) for name in names})


def _negbin(eta, k):
    return stats.nbinom(1 / k, 1 / (1 + k * np.exp(eta)))


def geometric(mean):
    return stats.geom(1 / mean)


class DampedWave(cr.Correlation):
    """A user's own correlation."""

    parameters = (cr.Parameter("corr.decay", 0.5, 0, 1), cr.Parameter("corr.turn", 0.5, 0, np.pi))

    def matrix(self, params, rows):
        apart = abs(np.subtract.outer(*[rows["time"].to_numpy()] * 2))
        return params[0] ** apart * np.cos(params[1] * apart)


class _Categories:
    def __init__(self, eta, cuts):
        self.table = special.expit(np.array([-np.inf, *cuts, np.inf]) - eta[:, None])

    def cdf(self, y):
        return self.table[
            np.arange(len(y)), np.clip(y, -1, self.table.shape[1] - 2).astype(int) + 1
        ]

    def sf(self, y):
        return 1 - self.cdf(y)

    def logpmf(self, y):
        return np.log(self.cdf(y) - self.cdf(y - 1))

    def ppf(self, q):
        return (self.table[:, 1:] < q[:, None]).sum(axis=1)

    def mean(self):
        return (1 - self.table[:, 1:]).sum(axis=1)

    def var(self):
        return np.diff(self.table) @ np.arange(self.table.shape[1] - 1) ** 2 - self.mean() ** 2


@dataclass(frozen=True)
class Margin:
    marginal: mg.Marginal
    params: tuple  # the coefficients of 1 and x, and the rest
    twin: object  # from eta and the rest to a frozen distribution
    response: str = "y"

    @property
    def n_mean(self):
        return 1 if isinstance(self.marginal, mg.Ordinal) else 2

    def distribution(self, x, params=None):
        params = self.params if params is None else params
        eta = params[0] * x if self.n_mean == 1 else params[0] + params[1] * x
        return self.twin(np.asarray(eta), *params[self.n_mean :])


_exp, _expit = np.exp, special.expit
_COUNTED = "cbind(y, trials - y)"
MARGINS = {
    "gaussian": Margin(mg.Gaussian(), (1, 0.5, 1.3), stats.norm),
    "power": Margin(
        mg.Gaussian(power=None), (3, 0.6, 0.2, 0.8), lambda eta, s, p: stats.norm(eta, s * eta**p)
    ),
    "gamma": Margin(mg.Gamma(), (2, 0.3, 3), lambda eta, a: stats.gamma(a, scale=1 / (eta * a))),
    "weibull": Margin(
        mg.Weibull(), (1, 0.4, 1.7), lambda eta, c: stats.weibull_min(c, scale=_exp(eta))
    ),
    "beta": Margin(
        mg.Beta(), (-0.4, 0.5, 9), lambda eta, p: stats.beta(p * _expit(eta), p * _expit(-eta))
    ),
    "binary": Margin(mg.Binomial(), (-0.3, 0.8), lambda eta: stats.bernoulli(_expit(eta))),
    "binomial": Margin(
        mg.Binomial("cloglog"),
        (-0.6, 0.4),
        lambda eta: stats.binom(TRIALS, 1 - _exp(-_exp(eta))),
        _COUNTED,
    ),
    "poisson": Margin(mg.Poisson(), (0.8, 0.4), lambda eta: stats.poisson(_exp(eta))),
    "negbin": Margin(
        mg.NegativeBinomial(),
        (1.2, 0.4, 0.6),
        lambda eta, k: stats.nbinom(1 / k, 1 / (1 + k * _exp(eta))),
    ),
    "negbin1": Margin(
        mg.NegativeBinomial(p=1),
        (1.2, 0.4, 1.8),
        lambda eta, k: stats.nbinom(_exp(eta) / k, 1 / (1 + k)),
    ),
    "zip": Margin(
        mg.ZeroInflatedPoisson(),
        (1, 0.4, 0.5),
        lambda eta, k: zipoisson(_exp(eta) * (1 + k), k / (1 + k)),
    ),
    "betabinomial": Margin(
        mg.BetaBinomial(),
        (-0.3, 0.5, 4),
        lambda eta, p: stats.betabinom(TRIALS, p * _expit(eta), p * _expit(-eta)),
        _COUNTED,
    ),
    "ordinal": Margin(mg.Ordinal(), (0.7, -1, 0.2, 1.3), lambda eta, *cuts: _Categories(eta, cuts)),
    "own": Margin(Logistic(), (1, 0.5, 0.8), stats.logistic),
    "scipy": Margin(mg.FromScipy(geometric, "log"), (1.3, 0.3), lambda eta: geometric(_exp(eta))),
    "t": Margin(mg.StudentT(), (1, 0.5, 1.3, 5), lambda eta, s, df: stats.t(df, eta, s)),
    "lognormal": Margin(
        mg.LogNormal(), (1, 0.4, 0.6), lambda eta, s: stats.lognorm(s, scale=_exp(eta))
    ),
    "loglogistic": Margin(
        mg.LogLogistic(), (1, 0.4, 6), lambda eta, c: stats.fisk(c, scale=_exp(eta))
    ),
    "invgauss": Margin(
        mg.InverseGaussian(),
        (0.5, 0.3, 0.2),
        lambda eta, k: stats.invgauss(k * _exp(eta), scale=1 / k),
    ),
    "genpoisson": Margin(
        mg.GeneralizedPoisson(),
        (1, 0.4, 0.5),
        lambda eta, k: twins.generalized_poisson(_exp(eta), k),
    ),
    "underdispersed": Margin(
        mg.GeneralizedPoisson(),
        (1.6, 0.3, -0.2),
        lambda eta, k: twins.generalized_poisson(_exp(eta), k),
    ),
    "tweedie": Margin(
        mg.Tweedie(), (0.5, 0.4, 1.5, 1.4), lambda eta, k, p: twins.CompoundPoisson(_exp(eta), k, p)
    ),
    "ordbeta": Margin(mg.OrderedBeta(), (0.1, 0.5, 6, -1.5, 1.8), twins.ordered_beta),
    "zinb": Margin(
        mg.ZeroInflated("negbin"),
        (1.8, 0.4, 0.3, -0.8),
        lambda eta, k, zero: twins.inflated(_negbin(eta, k), zero),
    ),
    "zi_binomial": Margin(
        mg.ZeroInflated("binomial"),
        (0.2, 0.5, -1),
        lambda eta, zero: twins.inflated(stats.binom(TRIALS, _expit(eta)), zero),
        _COUNTED,
    ),
    "hurdle": Margin(
        mg.Hurdle("poisson"),
        (0.8, 0.4, -0.5),
        lambda eta, zero: twins.hurdle(stats.poisson(_exp(eta)), zero),
    ),
    "truncated": Margin(
        mg.Truncated("negbin"), (1.6, 0.4, 0.4), lambda eta, k: twins.truncated(_negbin(eta, k))
    ),
    "own_hurdle": Margin(
        mg.Hurdle(Skewed()),
        (1, 0.4, 4, 1.5, -1),
        lambda eta, c, d, zero: twins.WithEnds(stats.burr12(c, d, scale=_exp(eta)), _expit(zero)),
    ),
}
MIXED = ["tweedie", "ordbeta", "own_hurdle"]  # with masses as well as a density
CONTINUOUS = [name for name, own in MARGINS.items() if not (own.marginal.discrete or name in MIXED)]


def lags(rows):
    return abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))


def distances(rows, names=("east", "north")):
    points = np.column_stack([rows[name].to_numpy() for name in names])
    return cdist(points, points)


@functools.cache
def _autocorrelations(p, params, n_lags):
    return arma_acf(np.r_[1, -np.array(params[:p])], np.r_[1, params[p:]], n_lags)


def arma_matrix(p):
    def twin(params, rows):
        apart = lags(rows)
        return _autocorrelations(p, tuple(params), apart.max() + 5)[apart]

    return twin


def _matern(x, nu):
    x = np.maximum(x, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def _spherical(x):
    return np.where(x < 1, 1 - 1.5 * x + 0.5 * x**3, 0)


def same(rows, name):
    return 1.0 * np.equal.outer(*[rows[name].to_numpy()] * 2)


def ladder(size):
    """An adjacency of regions in two rows."""
    ids = np.arange(size)
    apart = abs(np.subtract.outer(ids, ids))
    return 1.0 * ((apart == 2) | ((apart == 1) & np.equal.outer(ids // 2, ids // 2)))


def car_matrix(adjacency, rho):
    cov = np.linalg.inv(np.diag(np.maximum(adjacency.sum(axis=1), 1)) - rho * adjacency)
    return cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))


def _car(params, rows):
    ids = rows["t"].to_numpy()
    return car_matrix(ladder(rows["size"].iloc[0]), params[0])[np.ix_(ids, ids)]


def _unstructured(params, rows):
    whole = np.zeros((4, 4))
    whole[np.triu_indices(4, 1)] = params
    return (whole + whole.T)[np.ix_(rows["t"], rows["t"])]


def _seasonal(params, rows):
    return arma_matrix(1)(np.array([params[0], 0, params[1]]), rows)


def _slopes(params, rows):
    share, sd, rho = params
    design = np.column_stack([np.ones(len(rows)), rows["x"]])
    between = rho * sd * np.sqrt(share)
    cov = design @ [[share, between], [between, sd**2]] @ design.T + (1 - share) * np.eye(len(rows))
    return cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))


def _pattern(data):
    return cr.Pattern({name: same(data, name) - np.eye(len(data)) == 1 for name in "ab"})


def ladder_tree(size):
    """Tip k joins the earlier ones at depth size - k, and every tip has depth size."""
    text = "0:1"
    for tip in range(1, size):
        text = f"({text},{tip}:{tip}):1"
    return f"({text},outgroup:{size});"


def _on_ladder(params, rows):
    t, size = rows["t"].to_numpy(), rows["size"].iloc[0]
    return params[0] * (1 - np.maximum.outer(t, t) / (size - 1))  # the outgroup has no say


def family(size):
    """A pedigree with inbreeding, in which the animals are numbered from 1."""
    ids = np.arange(1, size + 3)
    return pd.DataFrame({"animal": ids, "sire": ids // 3, "dam": np.maximum(ids - 2, 0)})


def relationships(pedigree):
    """By the tabular method, for animals 1, 2, ... that follow their parents."""
    matrix = np.zeros((len(pedigree) + 1,) * 2)
    for animal, sire, dam in pedigree.to_numpy():
        matrix[animal] = matrix[:, animal] = (matrix[sire] + matrix[dam]) / 2
        matrix[animal, animal] = 1 + matrix[sire, dam] / 2
    return pd.DataFrame(matrix)[1:].drop(columns=0)


def _in_family(params, rows):
    kinship = relationships(family(rows["size"].iloc[0])).loc[rows["animal"], rows["animal"]]
    cov = params[0] * kinship.to_numpy() + (1 - params[0]) * np.eye(len(rows))
    return cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))


def _related(make, id):
    return lambda data: make(data["size"].iloc[0], id) + cr.Independence()


def _by_side(params, rows):
    return same(rows, "a") * params[rows["side"].to_numpy()] ** lags(rows)


_UNSCALED = {"groups": "id", "time": "t", "variance": "marginal"}


@dataclass(frozen=True)
class Dependence:
    make: object  # from the table to the correlation
    params: tuple
    off_diagonal: object  # from the parameters and a group's rows to its matrix
    keywords: dict = field(default_factory=lambda: {"groups": "id", "time": "t"})
    size: int | None = None  # of a group, if only one will do

    def matrix(self, rows, params=None):
        matrix = np.array(
            self.off_diagonal(np.array(self.params if params is None else params), rows), float
        )
        np.fill_diagonal(matrix, 1)
        return matrix


_PLANE = ["east", "north"]
DEPENDENCES = {
    "independence": Dependence(lambda _: cr.Independence(), (), lambda p, rows: np.eye(len(rows))),
    "ar1": Dependence(lambda _: cr.ARMA(1, 0), (0.6,), arma_matrix(1)),
    "ma2": Dependence(lambda _: cr.ARMA(0, 2), (0.5, 0.3), arma_matrix(0)),
    "arma21": Dependence(lambda _: cr.ARMA(2, 1), (0.7, -0.4, 0.4), arma_matrix(2)),
    "toeplitz": Dependence(
        lambda _: cr.Toeplitz(2),
        (0.4, 0.2),
        lambda p, rows: np.r_[1, p, 0][np.minimum(lags(rows), 3)],
    ),
    "exchangeable": Dependence(
        lambda _: cr.Exchangeable(), (0.45,), lambda p, rows: np.full((len(rows),) * 2, p[0])
    ),
    "negative": Dependence(
        lambda _: cr.Exchangeable(),
        (-0.2,),
        lambda p, rows: np.full((len(rows),) * 2, p[0]),
        size=4,
    ),
    "unstructured": Dependence(
        lambda _: cr.Unstructured(), (0.5, 0.2, -0.2, 0.4, 0.1, 0.3), _unstructured, size=4
    ),
    "exponential": Dependence(
        lambda _: cr.Matern(_PLANE), (1.2,), lambda p, rows: np.exp(-distances(rows) / p[0])
    ),
    "matern15": Dependence(
        lambda _: cr.Matern(_PLANE, 1.5, True),
        (0.9, 0.25),
        lambda p, rows: (1 - p[1]) * _matern(distances(rows) / p[0], 1.5),
    ),
    "smoothness": Dependence(
        lambda _: cr.Matern(_PLANE, None),
        (0.7, 0.9),
        lambda p, rows: _matern(distances(rows) / p[0], p[1]),
    ),
    "distances": Dependence(
        lambda data: cr.Matern(distances=distances(data), smoothness=2.5, nugget=True),
        (0.5, 0.3),
        lambda p, rows: (1 - p[1]) * _matern(distances(rows) / p[0], 2.5),
    ),
    "line": Dependence(
        lambda _: cr.Matern("when", nugget=True),
        (2.5, 0.3),
        lambda p, rows: (1 - p[1]) * np.exp(-distances(rows, ["when"]) / p[0]),
    ),
    "vecchia": Dependence(
        lambda _: cr.Matern(_PLANE, neighbors=20),
        (1.2,),
        lambda p, rows: np.exp(-distances(rows) / p[0]),
    ),
    "powered": Dependence(
        lambda _: cr.PoweredExponential(_PLANE, None),
        (1.2, 1.3),
        lambda p, rows: np.exp(-((distances(rows) / p[0]) ** p[1])),
    ),
    "spherical": Dependence(
        lambda _: cr.Spherical(_PLANE, nugget=True),
        (3, 0.2),
        lambda p, rows: (1 - p[1]) * _spherical(distances(rows) / p[0]),
    ),
    "car": Dependence(
        lambda data: cr.CAR(pd.DataFrame(np.argwhere(ladder(data["size"].iloc[0]))), "t"),
        (0.8,),
        _car,
    ),
    "crossed": Dependence(
        lambda _: cr.Crossed("a", "b"),
        (0.3, 0.2),
        lambda p, rows: p[0] * same(rows, "a") + p[1] * same(rows, "b"),
    ),
    "pattern": Dependence(
        _pattern, (0.3, 0.2), lambda p, rows: p[0] * same(rows, "a") + p[1] * same(rows, "b")
    ),
    "seasonal": Dependence(lambda _: cr.ARMA(1, 0, seasonal=(0, 1, 2)), (0.5, 0.4), _seasonal),
    "lags": Dependence(
        lambda _: cr.ARMA([1, 3]),
        (0.5, -0.3),
        lambda p, rows: arma_matrix(3)(np.array([p[0], 0, p[1]]), rows),
    ),
    "level": Dependence(lambda _: cr.Shared("a"), (0.4,), lambda p, rows: p[0] * same(rows, "a")),
    "level_ar": Dependence(
        lambda _: cr.Shared() + cr.ARMA(1, 0),
        (0.3, 0.5),
        lambda p, rows: p[0] + (1 - p[0]) * p[1] ** lags(rows),
    ),
    "slopes": Dependence(lambda _: cr.Shared(slopes="x"), (0.4, 0.4, 0.3), _slopes, _UNSCALED),
    "tree": Dependence(
        _related(lambda size, id: cr.Related.from_tree(ladder_tree(size), id), "t"),
        (0.6,),
        _on_ladder,
    ),
    "pedigree": Dependence(
        _related(
            lambda size, id: cr.Related.from_pedigree(family(size), id, hermaphrodite=True),
            "animal",
        ),
        (0.6,),
        _in_family,
        _UNSCALED,
    ),
    "kinship": Dependence(
        _related(lambda size, id: cr.Related(relationships(family(size)), id), "animal"),
        (0.6,),
        _in_family,
        _UNSCALED,
    ),
    "by": Dependence(lambda _: (cr.Shared("a") * cr.ARMA(1, 0)).by("side"), (0.7, 0.3), _by_side),
    "space_time": Dependence(
        lambda _: cr.Matern("a") * cr.Matern("b") + cr.Independence(),
        (0.7, 1.5, 2.0),
        lambda p, rows: p[0] * np.exp(-distances(rows, "a") / p[1] - distances(rows, "b") / p[2]),
    ),
    "product": Dependence(
        lambda _: cr.Shared("a") * cr.ARMA(1, 0),
        (0.8,),
        lambda p, rows: same(rows, "a") * p[0] ** lags(rows),
    ),
    "own": Dependence(
        lambda _: DampedWave(),
        (0.7, 0.8),
        lambda p, rows: p[0] ** lags(rows) * np.cos(p[1] * lags(rows)),
    ),
}


def draw(margin, dependence, n_groups, size, seed=0, params=None):
    """A table from the twins, with one site for each unit of area."""
    random, size = np.random.default_rng(seed), dependence.size or size
    n, side, k = n_groups * size, int(np.ceil(np.sqrt(size))), len(margin.params)
    t = np.tile(np.arange(size), n_groups)
    data = {"id": np.repeat(np.arange(n_groups), size), "t": t, "size": size, "trials": TRIALS}
    data["x"], data["when"] = random.uniform(-2, 2, n), t + random.uniform(0, 0.8, n)
    data["a"], data["b"] = t // side, t % side
    data["side"], data["animal"] = data["a"] % 2, t + 2
    data["east"], data["north"] = (
        data["a"] + random.uniform(0, 0.8, n),
        data["b"] + random.uniform(0, 0.8, n),
    )
    table, own = pd.DataFrame(data), None if params is None else params[k:]
    roots = [
        linalg.cholesky(dependence.matrix(table[first : first + size], own))
        for first in range(0, n, size)
    ]
    z = np.concatenate([random.standard_normal(size) @ root for root in roots])
    twin = margin.distribution(data["x"], None if params is None else params[:k])
    return table.assign(y=twin.ppf(special.ndtr(z)))


@functools.cache
def _drawn(margin, dependence, n_groups, size, seed):
    return draw(MARGINS[margin], DEPENDENCES[dependence], n_groups, size, seed)


def model_of(margin, dependence, data, formula=None, **keywords):
    keywords = {
        "marginal": margin.marginal,
        "correlation": dependence.make(data),
        **dependence.keywords,
        **keywords,
    }
    return gcmr.gcmr(formula or f"{margin.response} ~ x", data, **keywords)


def example(margin, dependence, n_groups=30, size=6, seed=0, **keywords):
    """By their names: a table, its model and the true parameters."""
    data = _drawn(margin, dependence, n_groups, size, seed).copy()
    margin, dependence = MARGINS[margin], DEPENDENCES[dependence]
    return (
        data,
        model_of(margin, dependence, data, **keywords),
        np.array(margin.params + dependence.params, float),
    )


def true_bounds(margin, data):
    """Latent bounds from the twin, and the log Jacobian of the points."""
    twin, y = margin.distribution(data["x"].to_numpy()), data["y"].to_numpy(float)
    upper = special.ndtri(twin.cdf(y))
    if margin.marginal.discrete:
        return special.ndtri(twin.cdf(y - 1)), upper, np.zeros(len(y))
    is_zero = (y == 0) & hasattr(twin, "zeros")
    is_one = (y == 1) & getattr(twin, "has_ones", False)
    lower = np.select([is_zero, is_one], [-np.inf, -special.ndtri(getattr(twin, "ones", 0))], upper)
    upper = np.where(is_one, np.inf, upper)
    return lower, upper, np.where(lower == upper, twin.logpdf(y) - stats.norm.logpdf(upper), 0)


def sires_model(response="y", marginal="binomial", **keywords):
    """A trait under random mating, whose sparse factor has a dense corner."""
    random, n, size, sires = np.random.default_rng(0), 4000, 800, 100
    values, parents = random.standard_normal(n), np.full((n, 2), -1)
    for first in range(size, n, size):
        born = slice(first, first + size)
        parents[born] = first - size + random.integers([0, size // 2], [sires, size], (size, 2))
        values[born] = values[parents[born]].mean(axis=1) + np.sqrt(0.5) * values[born]
    data = pd.DataFrame({"id": np.arange(n), "sire": parents[:, 0], "dam": parents[:, 1]}) + 1
    related = cr.Related.from_pedigree(data, id="id") + cr.Independence()
    trait = values + random.standard_normal(n)
    high = np.where(trait > 0.3, np.inf, trait)
    data = data.assign(y=trait > 0.3, low=np.minimum(trait, 0.3), high=high)
    return gcmr.gcmr(f"{response} ~ 1", data, marginal=marginal, correlation=related, **keywords)
