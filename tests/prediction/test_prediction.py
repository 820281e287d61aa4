"""Residuals, marginal and conditional predictions, and implied correlations."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from scipy import integrate, signal, special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from truths import ar1_filter, latent_bounds
from zoo import example

import gcmr
from gcmr.correlations import ARMA, CAR, Matern


def test_conditional_residuals_are_white_noise():
    z = signal.lfilter(
        [np.sqrt(1 - 0.85**2)], [1, -0.85], np.random.default_rng(1).standard_normal(3100)
    )[100:]
    results = gcmr.gcmr(
        "y ~ 1",
        {"y": stats.poisson.ppf(special.ndtr(z), 1.2)},
        marginal="poisson",
        correlation=ARMA(1, 0),
    ).fit()
    residuals = results.quantile_residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert acorr_ljungbox(residuals, [10])["lb_pvalue"].item() > 0.05
    assert results.quantile_residuals("marginal").autocorr() > 0.6


def test_residuals_of_each_kind_are_those_of_quadrature():
    data = CASES["count_series"].data()[:60]
    results = CASES["count_series"].model(data).fit()
    a, b, phi = results.params
    lower, upper = latent_bounds(stats.poisson(np.exp(a + b * data["x"])), data["y"].to_numpy())
    exact = []
    for row in range(1, 60):
        _, nodes, masses = ar1_filter(lower[:row], upper[:row], phi)
        exact.append(
            [
                masses @ special.ndtr((end[row] - phi * nodes) / np.sqrt(1 - phi**2))
                for end in (lower, upper)
            ]
        )
    ends = results.quantile_residuals(method="interval")
    assert_allclose(special.ndtr(ends)[1:], exact, atol=3e-3)
    assert_allclose(
        special.ndtr(results.quantile_residuals(method="mid")), special.ndtr(ends).mean(axis=1)
    )
    assert results.quantile_residuals(rng=1).between(ends["lower"], ends["upper"]).all()
    assert not results.quantile_residuals(rng=1).equals(results.quantile_residuals(rng=2))


@pytest.mark.parametrize("n", [50, 203, 700, 1000])
@pytest.mark.parametrize("ahead", [1, 4])
def test_forecast_probabilities_are_those_of_quadrature(n, ahead):
    data = CASES["count_series"].data()[:n]
    results = CASES["count_series"].model(data, time="t").fit()
    a, b, phi = results.params
    _, nodes, masses = ar1_filter(
        *latent_bounds(stats.poisson(np.exp(a + b * data["x"])), data["y"].to_numpy()), phi
    )
    counts, slope = np.arange(14), phi**ahead
    edges = latent_bounds(stats.poisson(np.exp(a + b)), counts)[1]
    cdf = special.ndtr((edges[:, None] - slope * nodes) / np.sqrt(1 - slope**2)) @ masses
    pmf = np.diff(cdf, prepend=0)
    forecast = results.predict_conditional(
        {"t": [n - 1 + ahead], "x": [1.0]}, parameter_uncertainty=False
    )
    assert_allclose(forecast.pmf([counts]).iloc[0], pmf, atol=0.003)
    assert forecast.mean().item() == pytest.approx(pmf @ counts, abs=0.005)
    assert forecast.crps(2).item() == pytest.approx(np.sum((cdf - (counts >= 2)) ** 2), abs=0.01)
    assert forecast.crps(40).item() == pytest.approx(np.sum(cdf**2) + 26, abs=0.01)
    assert forecast.ppf(0.99).item() == np.searchsorted(cdf, 0.99)
    assert forecast.pmf(0.5).item() == forecast.cdf(-1).item() == 0


def test_a_gap_in_a_long_binary_series_is_filled(fitted):
    data, params = CASES["binary_series"].data(), fitted("binary_series").params
    results = (
        CASES["binary_series"].model(data.drop([400, 800]), time="t").fit(fixed=params.to_dict())
    )
    twin = stats.bernoulli(special.expit(params["Intercept"] + params["x"] * data["x"]))

    def loglike(row, value):
        lower, upper = latent_bounds(twin, data["y"].mask(data.index == row, value).to_numpy())
        return ar1_filter(lower[row - 80 : row + 80], upper[row - 80 : row + 80], params["ar.L1"])[
            0
        ].sum()

    expected = [special.expit(loglike(row, 1) - loglike(row, 0)) for row in (400, 800)]
    assert_allclose(results.predict_conditional(data.loc[[400, 800]]).mean(), expected, atol=0.004)


def test_a_continuous_forecast_is_consistent_with_itself(fitted):
    forecast = fitted("us_beta").predict_conditional(pd.DataFrame({"trend": [1.74, 1.75]}))
    grid = np.linspace(0.03, 0.2, 3001)
    density, cdf = forecast.pdf([grid]).to_numpy(), forecast.cdf([grid]).to_numpy()
    assert_allclose(integrate.cumulative_trapezoid(density, grid, initial=0), cdf, atol=1e-4)
    assert_allclose(integrate.trapezoid(density * grid, grid), forecast.mean())
    assert_allclose(
        integrate.trapezoid((cdf - (grid >= grid[1200])) ** 2, grid),
        forecast.crps(grid[1200]),
        atol=6e-5,
    )
    assert_allclose(forecast.cdf(forecast.ppf(0.2)), 0.2)
    with pytest.raises(ValueError, match="Use pdf"):
        forecast.pmf(0.1)


def test_kriging_at_an_observed_site_with_no_nugget_returns_the_response():
    data, model, _ = example("poisson", "exponential", 1, 50)
    prediction = model.fit().predict_conditional(data[:5])
    assert_allclose(prediction.mean(), data["y"][:5], atol=1e-4)
    assert prediction.plot().axes[0].get_xlabel() == "east"


def test_arrays_by_row_must_cover_new_rows():
    data, by_name, _ = example("poisson", "exponential", 1, 50)
    coords, new = data[["east", "north"]].to_numpy(), data[:3].assign(east=data["east"] + 0.2)
    results = gcmr.gcmr("y ~ x", data, marginal="poisson", correlation=Matern(coords)).fit()
    with pytest.raises(ValueError, match="correlation="):
        results.predict_conditional(new)
    wider = Matern(np.vstack([coords, new[["east", "north"]]]))
    assert_allclose(
        results.predict_conditional(new, correlation=wider).mean(),
        by_name.fit().predict_conditional(new).mean(),
    )


def test_impossible_new_rows(fitted):
    data, results = CASES["epilepsy_ar1"].data(), fitted("epilepsy_ar1")
    for new, message in (
        (data[:1], "needs no prediction"),
        (data[:1].assign(period=9, trt=np.nan), "missing in row 0"),
        (data[:1].drop(columns="id"), "no column 'id'"),
        (data[:1].assign(id="1"), "needs no prediction"),
    ):
        with pytest.raises(ValueError, match=message):
            results.predict_conditional(new)
    counties, edges = gcmr.datasets.load("scotland"), gcmr.datasets.load("scotland_edges")
    areal = gcmr.gcmr(
        "observed ~ aff",
        counties,
        marginal="negbin",
        correlation=CAR(edges, "id"),
        exposure="expected",
    ).fit()
    with pytest.raises(ValueError, match="does not know: 99"):
        areal.predict_conditional(counties[:1].assign(id=99))


def test_trials_of_new_rows():
    _, model, _ = example("binomial", "exchangeable")
    results, new = model.fit(), pd.DataFrame({"x": [0.0], "id": [99], "trials": [30]})
    assert results.predict_conditional(
        new, parameter_uncertainty=False
    ).mean().item() == pytest.approx(30 * results.predict(new).item())
    assert (
        results.predict_conditional(new[["x", "id"]], trials=3, parameter_uncertainty=False)
        .cdf(3)
        .item()
        == 1
    )
    with pytest.raises(ValueError, match="Give trials="):
        results.predict_conditional(new[["x", "id"]], parameter_uncertainty=False)


def test_new_rows_are_encoded_like_the_fitted_ones():
    data = example("negbin", "independence")[0].assign(
        g=lambda d: d["b"].map(dict(enumerate("uvw"))), size=lambda d: 1 + d["when"]
    )

    def halve(x):
        return x / 2

    formula = (
        "y ~ g + scale(x) + bs(when, df=4) + offset(halve(east)) | C(g, Treatment('v')) + "
        "center(x) + offset(north / 9)"
    )
    results = gcmr.gcmr(formula, data, marginal="negbin", exposure="size").fit()
    for which in "mean", "linear", "var", "dispersion":
        assert_allclose(results.predict(data.loc[[17]], which), results.predict(which=which)[[17]])
    assert results.predict(data[:3].assign(g=["u", None, "w"])).isna().tolist() == [
        False,
        True,
        False,
    ]
    with pytest.raises(
        ValueError, match="'g' has a category that the fit did not see in row 1 \\('z'\\)"
    ):
        results.predict(data[:2].assign(g=["u", "z"]))
    average = results.get_prediction(data, average=True)
    slopes = results.model.exog.T @ results.fittedvalues / len(data)
    assert average.se.item() == pytest.approx(
        np.sqrt(slopes @ results.cov_params().iloc[:8, :8] @ slopes), rel=1e-5
    )


def test_array_models_predict_from_arrays():
    data = example("gaussian", "ar1")[0]
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    results = gcmr.GCMR(
        data["y"].to_numpy(), exog, marginal="gaussian", exog_disp=exog, offset=data["east"]
    ).fit()
    assert list(results.params.index) == ["const", "x1", "disp.const", "disp.x1"]
    assert_allclose(
        results.predict(exog[:2], "var", exog_disp=exog[:2], offset=data["east"][:2]),
        results.predict(which="var")[:2],
    )
    with pytest.raises(ValueError, match="need offset="):
        results.predict(exog[:2])


def test_correlation_between_responses():
    _, model, truth = example("binary", "exchangeable", 20, 2)
    results = model.fit(fixed=dict(zip(model.param_names, [*truth[:2], 0.9], strict=True)))
    p = results.fittedvalues[:2].to_numpy()
    both = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).cdf(special.ndtri(p))
    assert results.correlation_matrix(0, "response").iloc[0, 1] == pytest.approx(
        (both - p.prod()) / np.sqrt(np.prod(p * (1 - p))), abs=1e-6
    )
    for name in "negbin", "weibull", "ordinal":
        _, model, truth = example(name, "ar1", 3, 4)
        results = model.fit(fixed=dict(zip(model.param_names, truth, strict=True)))
        assert_allclose(
            results.correlation_matrix(0, "response"),
            np.corrcoef(results.simulate(40_000, rng=0)[:4]),
            atol=0.02,
        )
