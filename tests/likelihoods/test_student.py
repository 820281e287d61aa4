"""The Student-t copula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from truths import ar1_filter, assert_gradient
from zoo import DEPENDENCES, MARGINS, example, model_of, true_bounds

import gcmr
from gcmr import correlations as cr
from gcmr._gaussian import student
from gcmr.exceptions import BoundaryWarning, NotApplicableError


def t_example(margin, dependence, n_groups, size, df, **keywords):
    data, model, truth = example(margin, dependence, n_groups, size, copula="t", **keywords)
    data["y"] = model.simulate([*truth, df], rng=1)[0]
    model = model_of(MARGINS[margin], DEPENDENCES[dependence], data, copula="t", **keywords)
    return data, model, np.append(truth, df)


def t_ends(margin, data, df):
    return stats.t.ppf(special.ndtr(true_bounds(MARGINS[margin], data)[:2]), df)


def over_divisor(log_given, df):
    """By the trapezoid rule on a fine, fixed grid of log s."""
    logs = np.linspace(-14 / df - 0.5, 1.7, 500)
    values = [log_given(s) for s in np.exp(logs)] + stats.chi2.logpdf(df * np.exp(2 * logs), df)
    return special.logsumexp(values + np.log(2 * df) + 2 * logs) + np.log(logs[1] - logs[0])


@pytest.mark.parametrize("df", [0.7, 4, 300])
def test_quantiles_invert_the_scores_with_and_without_the_table(df):
    z = np.concatenate([np.linspace(-7, 7, 1001), [1e-5, -20]])
    x, by_df = student.quantiles(z, df, with_slope=True)
    assert_allclose(student.score(x, df), z, atol=2e-9)
    assert_allclose(stats.t.sf(abs(x), df), special.ndtr(-abs(z)), rtol=1e-7)
    ends = [student.quantile(z, df * (1 + step)) for step in (-1e-5, 1e-5)]
    assert_allclose(by_df, (ends[1] - ends[0]) / (2e-5 * df), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_continuous_responses_have_scipys_multivariate_t(dependence):
    data, model, truth = t_example("gamma", dependence, 5, 6, 4.5)
    x, twin = t_ends("gamma", data, 4.5)[0], MARGINS["gamma"].distribution(data["x"].to_numpy())
    expected = np.sum(twin.logpdf(data["y"]) - stats.t.logpdf(x, 4.5)) + sum(
        stats.multivariate_t(shape=DEPENDENCES[dependence].matrix(rows), df=4.5).logpdf(
            x[rows.index]
        )
        for _, rows in data.groupby("id")
    )
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-6)
    assert_gradient(model, truth)


@pytest.mark.parametrize(
    ("margin", "n_groups", "size", "df"),
    [
        ("binary", 6, 2, 1.5),
        ("binary", 3, 8, 4),
        ("poisson", 3, 5, 3),
        ("poisson", 3, 5, 60),
        ("binary", 1, 3000, 4),
        ("negbin", 1, 3000, 4),
    ],
)
def test_independent_rows_against_quadrature_however_large_the_group(margin, n_groups, size, df):
    data = example(margin, "independence", n_groups * size, 1)[0].assign(
        id=lambda rows: rows["id"] // size, t=range(n_groups * size)
    )
    parts = MARGINS[margin], DEPENDENCES["independence"]
    model, truth = model_of(*parts, data, copula="t"), [*MARGINS[margin].params, df]
    ends = t_ends(margin, data, df).reshape(2, n_groups, size).transpose(1, 0, 2)
    with np.errstate(divide="ignore"):
        expected = sum(
            over_divisor(
                lambda s, own=own: np.log(np.diff(special.ndtr(s * own), axis=0)).sum(), df
            )
            for own in ends
        )
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-5 * n_groups)
    assert_gradient(model, truth, tolerance=2e-5)


def test_a_series_against_quadrature():
    data, model, truth = t_example("poisson", "ar1", 2, 6, 5, n_draws=2048)
    ends = t_ends("poisson", data, 5).reshape(2, 2, 6).transpose(1, 0, 2)

    def expected(own):
        return over_divisor(
            lambda s: np.nan_to_num(ar1_filter(*(s * own), 0.6, n_nodes=24)[0].sum(), nan=-np.inf),
            5,
        )

    with np.errstate(all="ignore"):
        assert model.loglike(truth) == pytest.approx(sum(map(expected, ends)), abs=3e-4)
        assert model.loglikeobs(truth)[:3].sum() == pytest.approx(
            expected(ends[0][:, :3]), abs=2e-3
        )


@pytest.mark.parametrize(
    ("margin", "dependence"),
    [
        *((name, "exchangeable") for name in MARGINS),
        *(("tweedie", name) for name in ("arma21", "unstructured", "level_ar")),
    ],
)
def test_score_is_the_gradient(margin, dependence):
    _, model, truth = t_example(margin, dependence, 8, 4, 6, n_draws=64)
    assert_gradient(model, truth, tolerance=2e-5)


@pytest.mark.parametrize("dependence", ["car", "vecchia"])
def test_large_forms_have_the_gradient(dependence):
    _, model, truth = t_example("poisson", dependence, 1, 300, 6, likelihood="ep")
    step = 1e-4 * np.eye(4)[2]
    change = model.loglike(truth + step) - model.loglike(truth - step)
    assert model.score(truth)[2] == pytest.approx(change / 2e-4, rel=1e-4)


def test_continuous_residuals_and_forecasts_are_the_conditional_t():
    data, model, truth = t_example("gaussian", "ar1", 10, 5, 4)
    fixed = dict(zip(model.param_names, truth, strict=True))
    results = model.fit(fixed=fixed)
    x, matrix = t_ends("gaussian", data, 4)[0].reshape(10, 5), DEPENDENCES["ar1"].matrix(data[:5])
    weights = np.linalg.solve(matrix[:4, :4], matrix[:4, 4])
    form = np.sum(x[:, :4] @ np.linalg.inv(matrix[:4, :4]) * x[:, :4], axis=1)
    given = stats.t(8, x[:, :4] @ weights, np.sqrt((4 + form) / 8 * (1 - weights @ matrix[:4, 4])))
    last, twin = data["t"] == 4, MARGINS["gaussian"].distribution(data["x"].to_numpy()[4::5])
    y, levels = data["y"][last], given.cdf(x[:, 4])
    assert_allclose(special.ndtr(results.quantile_residuals()[last]), levels, atol=1e-5)
    assert_allclose(results.leave_one_out().cdf(data["y"])[last], levels, atol=1e-5)
    ahead = (
        model_of(MARGINS["gaussian"], DEPENDENCES["ar1"], data[~last], copula="t")
        .fit(fixed=fixed)
        .predict_conditional(data[last])
    )
    assert_allclose(ahead.cdf(y), levels, atol=1e-5)
    assert_allclose(ahead.ppf(0.9), twin.ppf(stats.t.cdf(given.ppf(0.9), 4)), atol=1e-4)
    density = given.logpdf(x[:, 4]) - stats.t.logpdf(x[:, 4], 4) + twin.logpdf(y)
    assert_allclose(-ahead.log_score(y), density, atol=1e-4)
    draws = ahead.sample(8000, rng=0).to_numpy()
    assert_allclose(ahead.mean(), draws.mean(axis=1), atol=0.06)
    assert_allclose(ahead.var(), draws.var(axis=1), rtol=0.1)
    grid = np.linspace(-12, 12, 4801)
    gaps = (ahead.cdf([grid]).to_numpy() - (grid >= y.to_numpy()[:, None])) ** 2
    assert_allclose(ahead.crps(y), integrate.trapezoid(gaps, grid), atol=4e-3)


def test_a_count_is_forecast_by_the_ratio_of_likelihoods():
    data, model, truth = t_example("poisson", "exchangeable", 8, 4, 4)
    fixed = dict(zip(model.param_names, truth, strict=True))
    rest = model_of(MARGINS["poisson"], DEPENDENCES["exchangeable"], data[:-1], copula="t")
    ahead, expected = (
        rest.fit(fixed=fixed).predict_conditional(data[-1:]),
        model.loglike(truth) - rest.loglike(truth),
    )
    assert -ahead.log_score(data["y"][-1:]).item() == pytest.approx(expected, abs=3e-3)
    assert -model.fit(fixed=fixed).leave_one_out().log_score(data["y"]).iloc[-1] == pytest.approx(
        expected, abs=0.01
    )


def test_simulation_has_the_implied_correlations_and_tails():
    data, model, truth = t_example("poisson", "ar1", 2, 4, 3)
    results = model.fit(fixed=dict(zip(model.param_names, truth, strict=True)))
    draws = results.simulate(60_000, rng=0).to_numpy()
    assert_allclose(results.correlation_matrix(scale="response"), np.corrcoef(draws), atol=0.015)
    low, high = t_ends("poisson", data.assign(y=0), 3)[1, [0, 3]]
    both = stats.multivariate_t(shape=[[1, 0.216], [0.216, 1]], df=3, seed=0).cdf([low, high])
    assert np.mean((draws[0] == 0) & (draws[3] == 0)) == pytest.approx(both, abs=0.003)


@pytest.mark.parametrize(
    ("margin", "dependence"), [("gaussian", "ar1"), ("negbin", "exchangeable")]
)
def test_a_fit_recovers_the_truth_and_reports_its_tails(margin, dependence):
    data, model, truth = t_example(margin, dependence, 100, 5, 3)
    results = model.fit()
    assert results.converged
    assert (abs(results.params - truth) < 3.5 * results.bse).all()
    df, rho = results.params.iloc[-1], results.params.iloc[-2]
    tail = 2 * stats.t.cdf(-np.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)
    text = " ".join(str(pickle.loads(pickle.dumps(results)).summary()).split())
    assert "Copula: Student t" in text
    assert f"{tail:.3f} between the closest rows" in text
    with pytest.warns(BoundaryWarning, match="mixture"):
        statistic, pvalue, _ = results.compare_lr_test(
            model_of(MARGINS[margin], DEPENDENCES[dependence], data).fit()
        )
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


@pytest.mark.parametrize("margin", ["gaussian", "poisson"])
def test_gaussian_data_send_df_to_its_boundary(margin):
    data, model, _ = example(margin, "exchangeable", 60, 5, seed=2, copula="t")
    with pytest.warns(BoundaryWarning, match="no tail dependence"):
        results = model.fit()
    plain = model_of(MARGINS[margin], DEPENDENCES["exchangeable"], data).fit()
    assert results.converged
    assert results.on_boundary == ["copula.df"]
    assert results.llf == pytest.approx(plain.llf, abs=1e-3)
    assert_allclose(results.bse[:-1], plain.bse, rtol=2e-3)


def test_refusals():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 40)})
    series = gcmr.gcmr("y ~ 1", data, marginal="poisson", correlation=cr.ARMA(1, 0), copula="t")
    with pytest.raises(ValueError, match="single divisor"):
        series.fit()
    assert series.fit(fixed={"copula.df": 8}).converged
    for likelihood in "dt", "ce", "pairwise":
        with pytest.raises(NotApplicableError, match="cannot serve"):
            gcmr.gcmr("y ~ 1", data, marginal="poisson", copula="t", likelihood=likelihood)
