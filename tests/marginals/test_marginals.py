"""One suite for every marginal."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from truths import assert_gradient, central_gradient, mixed_log_probability
from zoo import CONTINUOUS, DEPENDENCES, MARGINS, draw, example, model_of, true_bounds

from gcmr import marginals

every_marginal = pytest.mark.parametrize("name", MARGINS)
WITH_DISPERSION = [name for name, margin in MARGINS.items() if margin.marginal.dispersion_name]


def log_density(name, data, params=None):
    twin = MARGINS[name].distribution(data["x"].to_numpy(), params)
    return (twin.logpmf if MARGINS[name].marginal.discrete else twin.logpdf)(
        data["y"].to_numpy(float)
    )


def test_the_suite_has_every_marginal():
    covered = {type(margin.marginal).__name__ for margin in MARGINS.values()}
    assert covered >= set(marginals.__all__) - {"Marginal"}


@every_marginal
def test_independent_rows_have_the_twins_density_and_its_slopes(name):
    data, model, truth = example(name, "independence")
    assert_allclose(model.loglikeobs(truth), log_density(name, data), rtol=1e-10, atol=1e-12)
    slopes = central_gradient(lambda params: log_density(name, data, params), truth, 1e-3)
    assert_allclose(model.score_obs(truth), slopes, rtol=1e-6, atol=1e-8)


@every_marginal
def test_dependent_rows_have_scipys_normal_probability(name):
    data, model, truth = example(name, "ar1", n_groups=8, size=3, n_draws=4096)
    lower, upper, jacobian = true_bounds(MARGINS[name], data)
    expected = jacobian.sum() + sum(
        mixed_log_probability(DEPENDENCES["ar1"].matrix(rows), lower[rows.index], upper[rows.index])
        for _, rows in data.groupby("id")
    )
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-9 if name in CONTINUOUS else 3e-4)


@every_marginal
@pytest.mark.parametrize("dependence", ["ar1", "exchangeable", "exponential"])
def test_score_is_the_gradient(name, dependence):
    _, model, truth = example(name, dependence, n_groups=6)
    assert_gradient(model, truth)


@pytest.mark.parametrize("name", WITH_DISPERSION)
def test_dispersion_formula(name):
    margin, dependence = MARGINS[name], DEPENDENCES["ar1"]
    data, constant, truth = example(name, "ar1", n_groups=8)
    model = model_of(margin, dependence, data, f"{margin.response} ~ x | x + offset(when / 20)")
    assert model.param_names == [
        "Intercept",
        "x",
        "disp.Intercept",
        "disp.x",
        *constant.param_names[3:],
    ]
    assert constant.param_names[2] == margin.marginal.dispersion_name
    least = -1.0 * isinstance(margin.marginal, marginals.GeneralizedPoisson)
    slope = 0.02 if name == "underdispersed" else 0.2
    params = np.array([*truth[:2], np.log(truth[2] - least), slope, *truth[3:-1], 0])
    dispersion = (
        least + (truth[2] - least) * np.exp(slope * data["x"] + data["when"] / 20).to_numpy()
    )
    assert model.loglike(params) == pytest.approx(
        log_density(name, data, (*truth[:2], dispersion, *truth[3:-1])).sum()
    )
    assert_gradient(model, np.append(params[:-1], 0.1))


@every_marginal
@pytest.mark.parametrize(
    ("dependence", "n_groups", "size"),
    [("ar1", 1, 500), ("exchangeable", 120, 5), ("exponential", 4, 100)],
)
def test_fit_recovers_the_truth(name, dependence, n_groups, size):
    _, model, truth = example(name, dependence, n_groups, size, seed=1)
    results = model.fit(cov_type="nonrobust")
    error = results.params - truth
    assert results.converged
    assert results.llf >= model.loglike(truth)
    assert error @ np.linalg.solve(results.cov_params(), error) < stats.chi2.isf(1e-3, len(truth))


@every_marginal
def test_results_agree_with_the_twin(name):
    data, model, _ = example(name, "ar1")
    results, margin = model.fit(cov_type="nonrobust"), MARGINS[name]
    twin = margin.distribution(data["x"].to_numpy(), results.params.to_numpy()[:-1])
    y, trials = data["y"].to_numpy(float), data["trials"] ** ("trials" in margin.response)
    assert_allclose(results.fittedvalues, twin.mean() / trials, rtol=1e-9)
    assert_allclose(results.predict(data, "var"), twin.var() / trials**2, rtol=1e-9)
    assert_allclose(results.resid_pearson, (y - twin.mean()) / np.sqrt(twin.var()), atol=1e-9)
    ends = results.quantile_residuals("marginal", "interval")
    assert_allclose(special.ndtr(ends["upper"]), twin.cdf(y), atol=1e-10)
    # A new group is independent of the data, so its conditional distribution is the marginal.
    fresh = results.predict_conditional(
        data.assign(id=data["id"] + 1000), parameter_uncertainty=False
    )
    assert_allclose(fresh.cdf(y), twin.cdf(y), atol=1e-10)
    assert_allclose(
        fresh.log_score(y), -log_density(name, data, results.params.to_numpy()[:-1]), atol=1e-9
    )
    assert_allclose(fresh.ppf(0.3), twin.ppf(np.full(len(y), 0.3)), rtol=1e-8)
    assert_allclose([fresh.mean(), fresh.var()], [twin.mean(), twin.var()], rtol=1e-6)
    low, high = results.profile("x").conf_int()
    assert 2 * (
        results.llf - model.fit(fixed={"x": high}, cov_type="nonrobust").llf
    ) == pytest.approx(3.841, abs=0.01)
    assert low < results.params["x"] < high
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


@every_marginal
def test_simulation_follows_the_twin(name):
    data, model, truth = example(name, "ar1", n_groups=2)
    draws = model.simulate(truth, 4000, rng=1).to_numpy(float)
    twin = MARGINS[name].distribution(data["x"].to_numpy())
    for level in 0.1, 0.5, 0.9:
        cut = twin.ppf(np.full(len(data), level))
        assert_allclose((draws <= cut[:, None]).mean(axis=1), twin.cdf(cut), atol=0.033)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("dependence", ["ar1", "exchangeable", "exponential"])
def test_censored_rows_mix_with_exact_ones(name, dependence):
    margin, dependence = MARGINS[name], DEPENDENCES[dependence]
    data = draw(margin, dependence, 6, 5)
    twin = margin.distribution(data["x"].to_numpy())
    kind = np.random.default_rng(0).integers(5, size=30)
    level = twin.cdf(data["y"])
    low = np.select([kind == 1, kind == 2, kind == 3], [0, 0.8 * level, 0.7 * level], level)
    high = np.select(
        [kind == 1, kind == 2, kind == 3], [0.2 + 0.8 * level, 1, 0.3 + 0.7 * level], level
    )
    data["low"], data["high"] = (
        np.where(low > 0, twin.ppf(low), np.nan),
        np.where(high < 1, twin.ppf(high), np.inf),
    )
    model = model_of(margin, dependence, data, "interval(low, high) ~ x", n_draws=4096)
    expected = true_bounds(margin, data)[2][low == high].sum() + sum(
        mixed_log_probability(
            dependence.matrix(rows), *special.ndtri([low[rows.index], high[rows.index]])
        )
        for _, rows in data.groupby("id")
    )
    truth = margin.params + dependence.params
    assert model.loglike(truth) == pytest.approx(expected, abs=5e-4)
    assert model.loglikeobs(truth).sum() == pytest.approx(model.loglike(truth), abs=1e-9)
    model.n_draws = 64
    assert_gradient(model, truth)


@pytest.mark.parametrize(
    "name",
    [
        "gaussian",
        "gamma",
        "weibull",
        "beta",
        "binary",
        "binomial",
        "poisson",
        "negbin",
        "negbin1",
        "zip",
        "betabinomial",
        "t",
        "lognormal",
        "loglogistic",
        "invgauss",
        "genpoisson",
    ],
)
def test_public_distribution_is_the_twin(name):
    margin, x = MARGINS[name], np.array([-1.0, 0.5])
    mean = margin.marginal.link.inverse(margin.params[0] + margin.params[1] * x)
    trials = {"trials": 9} if "trials" in margin.response else {}
    rest = (np.full(2, value) for value in margin.params[2:] or [1])
    ours = margin.marginal.distribution(mean, *rest, **trials)
    assert_allclose(ours.cdf(0.7), margin.distribution(x).cdf(0.7))
    assert_allclose(ours.cdf(2), margin.distribution(x).cdf(2))
