"""The uncertainty of the estimates, in forecasts and in cross-validation."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian
from numpy.testing import assert_allclose
from zoo import example

import gcmr


def deviations(results, new, **keywords):
    return np.sqrt(results.predict_conditional(new, **keywords).var().to_numpy())


def test_it_is_included_where_it_is_noticeable():
    results = example("gaussian", "ar1", 1, 2000)[1].fit(cov_type="nonrobust")
    near, far = ({"id": [0], "t": [2003], "x": [x]} for x in (1.0, 100.0))
    assert deviations(results, near) == deviations(results, near, parameter_uncertainty=False)
    assert deviations(results, far) == deviations(results, far, parameter_uncertainty=True)
    known = deviations(results, far, parameter_uncertainty=False)
    assert_allclose(deviations(results, far), np.hypot(known, 100 * results.bse["x"]), rtol=0.02)


@pytest.mark.parametrize(
    ("keywords", "options"),
    [({}, {"cov_type": "HC0"}), ({}, {"estimator": "gee"}), ({"sampling_weights": "w"}, {})],
)
def test_it_follows_a_sandwich(keywords, options):
    x, noise = np.random.default_rng(0).standard_normal((2, 3000))
    data = {"x": x, "y": noise * (0.1 + abs(x)), "w": 1 + (x > 0)}
    results, new = gaussian("y ~ x", data, **keywords).fit(**options), {"x": [100.0]}
    expected = np.hypot(results.params["sigma"], 100 * results.bse["x"])
    assert_allclose(deviations(results, new), expected, rtol=0.02)


def test_a_gaussian_effects_interval_includes_it():
    results = gaussian("y ~ x + (1 | id)", example("gaussian", "exchangeable", 12, 5)[0]).fit()
    default, known, wider = (
        results.predicted_effects("id", parameter_uncertainty=flag) for flag in (None, False, True)
    )
    assert_allclose(default, wider)
    assert np.all(default["upper"] > known["upper"])


@pytest.mark.parametrize(("margin", "terms"), [("gaussian", " + (1 | id)"), ("poisson", "")])
def test_scores_are_near_those_of_refitting_without_each_row(margin, terms):
    data = example(margin, "exchangeable", 15, 4)[0]
    noise = np.random.default_rng(0).standard_normal((len(data), 5))
    data = pd.concat([data, pd.DataFrame(noise, columns=list("pqruv"))], axis=1)

    def fit(rows, formula=f"y ~ x + p + q + r + u + v{terms}"):
        return gcmr.gcmr(formula, rows, marginal=margin).fit(cov_type="nonrobust")

    def scores(row):
        new = data.loc[[row]]
        found = fit(data.drop(row)).predict_conditional(new, parameter_uncertainty=False)
        return found.log_score(new["y"]).item(), found.crps(new["y"]).item()

    exact, results = np.mean([scores(row) for row in data.index], axis=0), fit(data)
    table = gcmr.compare(fit(data, f"y ~ x{terms}"), results, scores=True)
    within = results.leave_one_out()
    optimism = exact - [within.log_score(data["y"]).mean(), within.crps(data["y"]).mean()]
    assert np.all(abs(table[["log_score", "crps"]].iloc[1] - exact) < 0.2 * optimism)


def test_an_uncertain_spread_alone_leaves_a_skewed_forecast_plain():
    """Its interval keeps its coverage, though its standard deviation is poorly known."""
    random = np.random.default_rng(0)
    data = {"y": random.poisson(8, 500) * (random.random(500) < 0.1), "x": random.normal(size=500)}
    results = gcmr.gcmr("y ~ x", data, marginal="zip").fit()
    assert_allclose(results.predict_conditional({"x": [1]}).mean(), results.predict({"x": [1]}))
