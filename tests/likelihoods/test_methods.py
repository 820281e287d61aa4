"""The likelihoods other than the default, and data cloning."""

from itertools import combinations

import numpy as np
import pytest
from cases import CASES, errors
from numpy.testing import assert_allclose
from scipy import special, stats
from truths import assert_gradient, exchangeable_log_probability, mixed_log_probability
from zoo import DEPENDENCES, MARGINS, example, true_bounds

import gcmr
from gcmr.correlations import Exchangeable
from gcmr.exceptions import AccuracyWarning, NotApplicableError
from gcmr.likelihoods import Pairwise

METHODS = ["ghk-plain", "genz-bretz", "ep", "dt", "ce", "pairwise"]


@pytest.mark.parametrize("likelihood", METHODS)
@pytest.mark.parametrize("dependence", ["arma21", "negative", "matern15", "car", "pattern", "own"])
@pytest.mark.parametrize("margin", ["negbin", "gamma"])
def test_score_is_the_gradient_and_the_rows_add_up(likelihood, dependence, margin):
    _, model, truth = example(margin, dependence, 3, 7, likelihood=likelihood, n_draws=64)
    assert_gradient(model, truth)
    assert model.loglikeobs(truth).sum() == pytest.approx(model.loglike(truth), abs=1e-9)


@pytest.mark.parametrize("likelihood", METHODS[:-1])
def test_continuous_responses_are_exact(likelihood):
    _, exact, truth = example("beta", "arma21")
    assert example("beta", "arma21", likelihood=likelihood)[1].loglike(truth) == pytest.approx(
        exact.loglike(truth), abs=1e-9
    )


@pytest.mark.parametrize("likelihood", ["ghk-plain", "genz-bretz", "ce"])
@pytest.mark.parametrize("dependence", ["ar1", "exponential"])
def test_simulators_are_unbiased_and_know_their_error(likelihood, dependence):
    _, exact, truth = example("poisson", dependence, 2, 8, n_draws=4096)
    fixed = dict(zip(exact.param_names, truth, strict=True))
    fits = [
        example("poisson", dependence, 2, 8, likelihood=likelihood, rng=seed, n_draws=1024)[1].fit(
            fixed=fixed
        )
        for seed in range(16)
    ]
    values = np.array([fit.llf for fit in fits])
    assert abs(values.mean() - exact.loglike(truth)) < values.std() + 1e-5
    assert 0.5 < np.mean([fit.llf_mcse for fit in fits]) / values.std(ddof=1) < 2


@pytest.mark.parametrize(
    ("likelihood", "name"),
    [
        ("genz-bretz", "epilepsy_ar1"),
        ("ghk-plain", "epilepsy_ar1"),
        ("ep", "polio"),
        ("genz-bretz", "rats"),
    ],
)
def test_fits_are_near_the_maximum(likelihood, name):
    results = CASES[name].model(likelihood=likelihood, n_draws=4096).fit()
    assert results.converged
    assert errors(name, results.params, results.bse, results.llf)[0] < 0.1


def test_noisy_simulators_warn():
    with pytest.warns(AccuracyWarning) as caught:
        example("binary", "ar1", 1, 200, likelihood="ce", n_draws=64)[1].fit()
    assert any("below that of EP" in str(warning.message) for warning in caught)
    with pytest.warns(AccuracyWarning, match='Use likelihood="ghk"'):
        example("binary", "ar1", 1, 200, likelihood="ghk-plain", n_draws=64)[1].fit()


def test_dt_is_the_density_at_the_medians():
    data, model, truth = example("poisson", "exponential", 1, 30, likelihood="dt")
    twin = MARGINS["poisson"].distribution(data["x"])
    z = special.ndtri(twin.cdf(data["y"]) - 0.5 * twin.pmf(data["y"]))
    copula = (
        stats.multivariate_normal(cov=DEPENDENCES["exponential"].matrix(data)).logpdf(z)
        - stats.norm.logpdf(z).sum()
    )
    assert model.loglike(truth) == pytest.approx(copula + twin.logpmf(data["y"]).sum())


@pytest.mark.parametrize(
    ("size", "mean", "rho", "limits"),
    [(5, 0.2, 0.5, (0.274, 0.752)), (2, 0.5, 0.2, (0.5, 0.488)), (3, 0.8, 0.8, (0.739, 0.842))],
)
def test_dt_has_its_published_limiting_bias(size, mean, rho, limits):
    """Table 1 of Nikoloulopoulos (2016), from groups in their exact proportions."""
    cut, groups = special.ndtri(1 - mean), []
    for ones in range(size + 1):
        y = np.arange(size) < ones
        share = special.comb(size, ones) * np.exp(
            exchangeable_log_probability(np.where(y, cut, -np.inf), np.where(y, np.inf, cut), rho)
        )
        groups += [y] * round(5000 * share)
    data = {"y": np.concatenate(groups), "id": np.repeat(np.arange(len(groups)), size)}
    with pytest.warns(AccuracyWarning, match="bias the distributional transform"):
        results = gcmr.gcmr(
            "y ~ 1",
            data,
            marginal="binomial",
            correlation=Exchangeable(),
            groups="id",
            likelihood="dt",
        ).fit()
    assert_allclose(
        [special.expit(results.params["Intercept"]), results.params["corr.rho"]], limits, atol=1e-3
    )
    assert "DT (surrogate)" in str(results.summary())
    assert sum(bar.get_height() for bar in results.plot_dt_diagnostic().axes[0].patches) == len(
        data["y"]
    )


@pytest.mark.parametrize(
    ("dependence", "choice", "chosen"),
    [
        ("negative", "pairwise", lambda a, b: True),
        ("arma21", Pairwise(max_lag=2), lambda a, b: b.t - a.t <= 2),
        ("arma21", Pairwise(neighbors=3), lambda a, b: b.t - a.t <= 3),
        (
            "exponential",
            Pairwise(max_distance=1.5),
            lambda a, b: np.hypot(a.east - b.east, a.north - b.north) <= 1.5,
        ),
        ("distances", Pairwise(neighbors=5), lambda a, b: True),
    ],
)
@pytest.mark.parametrize("margin", ["poisson", "gamma"])
def test_pairwise_is_the_sum_over_pairs(dependence, choice, chosen, margin):
    data, model, truth = example(margin, dependence, 3, 6, likelihood=choice)
    (lower, upper, jacobian), expected = true_bounds(MARGINS[margin], data), 0
    for a, b in combinations(data.itertuples(), 2):
        if a.id == b.id and chosen(a, b):
            rows = [a.Index, b.Index]
            expected += jacobian[rows].sum() + mixed_log_probability(
                DEPENDENCES[dependence].matrix(data.loc[rows]), lower[rows], upper[rows]
            )
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-6)


def test_pairs_of_two_are_the_full_likelihood():
    full, pairs = (
        example("poisson", "exchangeable", 300, 2, likelihood=name)[1]
        for name in ("ghk", "pairwise")
    )
    robust, results = full.fit(cov_type="cluster", cov_kwds={"use_correction": False}), pairs.fit()
    assert_allclose(
        [*results.params, *results.bse, results.llf],
        [*robust.params, *robust.bse, robust.llf],
        rtol=1e-4,
    )
    assert results.clic == pytest.approx(robust.aic, abs=1)
    assert "Godambe (groups)" in str(results.summary())
    with pytest.warns(UserWarning, match="Use clic"):
        assert np.isnan(results.aic)


def test_pairwise_errors_of_one_series_are_simulated():
    results, full = (
        example("poisson", "ar1", 1, 400, likelihood=name)[1].fit()
        for name in (Pairwise(max_lag=1), "ghk")
    )
    assert results.cov_type == "Godambe (simulated)"
    assert_allclose(results.bse, full.bse, rtol=0.2)
    with pytest.raises(NotApplicableError, match="not chi-squared"):
        results.profile("x")


@pytest.mark.parametrize("likelihood", ["dt", "ce", "pairwise"])
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
def test_unlike_likelihoods_are_not_compared(likelihood, fitted):
    other = CASES["epilepsy_ar1"].model(likelihood=likelihood, n_draws=64).fit()
    for call in (
        lambda: gcmr.compare(fitted("epilepsy_ar1"), other),
        lambda: other.compare_lr_test(fitted("epilepsy_independent")),
    ):
        with pytest.raises(ValueError, match="surrogate or composite"):
            call()
