"""Far tails and huge shapes, against mpmath."""

import functools

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from truths import assert_gradient

import gcmr
from gcmr import marginals as mg
from gcmr._gaussian.scores import beta_score, gamma_score
from gcmr.correlations import ARMA, Exchangeable, Matern


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(50):
        yield


def score(below, above):
    tail = min(below, above)
    depth = mp.findroot(lambda t: mp.log(mp.ncdf(-t) / tail), mp.sqrt(-2 * mp.log(tail)))
    return depth if above < below else -depth


def gamma_tails(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, mp.inf, regularized=True)


def beta_tails(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(
        b, a, 0, 1 - mp.mpf(x), regularized=True
    )


@pytest.mark.parametrize(
    ("a", "x"), [(3, 2), (3, 2000), (900, 2), (0.01, 1e-200), (5, 1e-200), (2e4, 1.9e4), (2e4, 3e4)]
)
def test_gamma_score(a, x):
    with np.errstate(all="ignore"):
        assert gamma_score(np.array([a], float), np.array([x], float))[0] == pytest.approx(
            float(score(*gamma_tails(a, x))), rel=1e-11
        )


def test_gamma_score_where_scipys_series_is_cut_short():
    a, x = 10**8, 10**8 - 5 * 10**4
    log_kernel = (a - 1) * mp.log(x) - x - mp.loggamma(a)
    below = mp.quad(
        lambda t: mp.exp(log_kernel + (a - 1) * mp.log1p(-t / x) + t),
        np.linspace(0, 1e5, 21).tolist(),
    )
    assert gamma_score(np.array([a], float), np.array([x], float))[0] == pytest.approx(
        float(score(below, 1)), rel=1e-10
    )


@pytest.mark.parametrize(
    ("a", "b", "x"),
    [
        (2, 3, 0.3),
        (400, 3, 0.01),
        (3, 400, 0.99),
        (2, 40, 1 - 2**-50),
        (3, 1e9, 1e-7),
        (3, 1e9, 2e-6),
    ],
)
def test_beta_score(a, b, x):
    with np.errstate(all="ignore"):
        found = beta_score(*(np.array([value], float) for value in (a, b, x, 1 - x)))[0]
    if b < 1e9:
        assert found == pytest.approx(float(score(*beta_tails(a, b, x))), rel=1e-11)
    else:  # for a whole a, the upper tail is a short binomial sum
        above = sum(
            mp.binomial(a + b - 1, j) * mp.mpf(x) ** j * (1 - mp.mpf(x)) ** (a + b - 1 - j)
            for j in range(a)
        )
        assert found == pytest.approx(float(score(1, above)), rel=1e-11)


@functools.cache
@mp.workdps(20)
def pair_log_probability(first, second, rho):
    """Of two latent intervals, the second far out and its upper end finite or not."""
    sd, start = mp.sqrt(1 - mp.mpf(rho) ** 2), second[0]

    def integrand(z):
        return mp.npdf(z) * (
            mp.ncdf((first[1] - rho * z) / sd) - mp.ncdf((first[0] - rho * z) / sd)
        )

    scale = integrand(start)
    return mp.log(
        scale
        * mp.quad(lambda z: integrand(z) / scale, mp.linspace(start, min(second[1], start + 2), 20))
    )


# The marginal, its parameters, an ordinary response, one beyond 30 sd, and both tails at y.
OUTLIERS = {
    "poisson": ("poisson", [np.log(3)], 3, 160, lambda y: gamma_tails(y + 1, 3)[::-1]),
    "underflow": ("poisson", [np.log(3)], 3, 600, lambda y: gamma_tails(y + 1, 3)[::-1]),
    "negbin": ("negbin", [np.log(2), 0.5], 2, 1500, lambda y: beta_tails(2, y + 1, 0.5)),
    "zip": (
        mg.ZeroInflatedPoisson(),
        [np.log(2), 0.5],
        2,
        400,
        lambda y: (1 - gamma_tails(y + 1, 3)[0] / 1.5, gamma_tails(y + 1, 3)[0] / 1.5),
    ),
}


@pytest.mark.parametrize("name", OUTLIERS)
@pytest.mark.parametrize(
    ("correlation", "value"),
    [(ARMA(1, 0), 0.5), (Exchangeable(), 0.5), (Matern(["t", "id"]), 1 / np.log(2))],
)
def test_a_count_thirty_sd_out(name, correlation, value):
    marginal, params, usual, far, tails = OUTLIERS[name]
    data = pd.DataFrame({"y": [usual, far] * 3, "t": [0, 1] * 3, "id": [0, 0, 1, 1, 2, 2]})
    model = gcmr.gcmr(
        "y ~ 1", data, marginal=marginal, correlation=correlation, groups="id", n_draws=4096
    )
    first, second = ((score(*tails(y - 1)), score(*tails(y))) for y in (usual, far))
    assert second[0] > 30
    assert model.loglike([*params, value]) == pytest.approx(
        3 * float(pair_log_probability(first, second, 0.5)), abs=1e-4
    )
    assert_gradient(model, [*params, value], tolerance=1e-5)


@pytest.mark.parametrize(
    ("marginal", "params", "y", "tails", "density"),
    [
        (
            mg.Gamma("log"),
            [0, 2],
            [1, 500],
            lambda y: gamma_tails(2, 2 * y),
            lambda y: 4 * y * mp.exp(-2 * y),
        ),
        (
            mg.Weibull(),
            [0, 2],
            [1, 40],
            lambda y: (-mp.expm1(-(y**2)), mp.exp(-(y**2))),
            lambda y: 2 * y * mp.exp(-(y**2)),
        ),
        (
            mg.Weibull(),
            [0, 2],
            [1, 1e-200],
            lambda y: (-mp.expm1(-(y**2)), mp.exp(-(y**2))),
            lambda y: 2 * y * mp.exp(-(y**2)),
        ),
        (
            mg.Beta(),
            [0, 60],
            [0.5, 1 - 1e-15],
            lambda y: beta_tails(30, 30, y),
            lambda y: (y - y * y) ** 29 / mp.beta(30, 30),
        ),
    ],
)
def test_a_continuous_response_thirty_sd_out(marginal, params, y, tails, density):
    model = gcmr.gcmr(
        "y ~ 1",
        {"y": y * 3, "id": [0, 0, 1, 1, 2, 2]},
        marginal=marginal,
        correlation=ARMA(1, 0),
        groups="id",
    )
    a, b = (score(*tails(mp.mpf(value))) for value in y)
    copula = mp.npdf(b, a / 2, mp.sqrt(0.75)) / mp.npdf(b)
    assert abs(b) > 30
    expected = 3 * mp.log(copula * density(mp.mpf(y[0])) * density(mp.mpf(y[1])))
    assert model.loglike([*params, 0.5]) == pytest.approx(float(expected), rel=1e-11)
    assert_gradient(model, [*params, 0.5])


@pytest.mark.parametrize(
    ("link", "eta", "success"),
    [("probit", -35, mp.ncdf), ("logit", -800, lambda x: 1 / (1 + mp.exp(-x)))],
)
def test_an_impossible_success(link, eta, success):
    data = {"y": [0, 1] * 3, "x": [0, 1] * 3, "id": [0, 0, 1, 1, 2, 2]}
    model = gcmr.gcmr(
        "y ~ x", data, marginal=mg.Binomial(link), correlation=ARMA(1, 0), groups="id", n_draws=4096
    )
    expected = pair_log_probability((-mp.inf, 0), (score(1, success(mp.mpf(eta))), mp.inf), 0.5)
    assert model.loglike([0, eta, 0.5]) == pytest.approx(3 * float(expected), abs=1e-3)
    assert_gradient(model, [0, eta, 0.5], tolerance=1e-5)


@pytest.mark.parametrize("mean", [1e6, 1e10])
def test_huge_counts_are_nearly_normal(mean):
    z = np.random.default_rng(0).standard_normal(40).cumsum() / 4
    y = np.round(mean + np.sqrt(mean) * z)
    model = gcmr.gcmr("y ~ 1", {"y": y}, marginal="poisson", correlation=ARMA(1, 0))
    normal = gcmr.gcmr("y ~ 1", {"y": y}, marginal="gaussian", correlation=ARMA(1, 0))
    expected = normal.loglike([mean, np.sqrt(mean), 0.8])
    assert model.loglike([np.log(mean), 0.8]) == pytest.approx(expected, abs=50 / np.sqrt(mean))


@pytest.mark.parametrize("intercept", [-400, 500])
def test_a_tweedie_sum_ends_at_an_absurd_mean(intercept):
    model = gcmr.gcmr("y ~ 1", {"y": [0, 1.0, 2.5, 0.3, 4, 0]}, marginal="tweedie")
    with pytest.raises(gcmr.exceptions.DomainError, match="no probability"):
        model.loglike([intercept, 1.0, 1.4])
