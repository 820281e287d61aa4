"""The basis of s(), and how a formula with one is read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import gcmr
from gcmr._design import smooths
from gcmr.exceptions import AccuracyWarning, NotApplicableError

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.uniform(0, 10, 150), "g": list("abc") * 50, "few": range(150)})
DATA = DATA.assign(y=np.sin(DATA["x"] / 2) + RANDOM.normal(0, 0.5, 150), few=DATA["few"] % 5)


def model(formula, data=DATA, **keywords):
    return gcmr.gcmr(formula, data, marginal="gaussian", **keywords)


def state_of(formula):
    return model(formula)._specification.schema.curves[0].state


@pytest.mark.parametrize("period", [None, 10])
def test_the_penalty_is_the_integrated_squared_second_derivative(period):
    state = state_of(f"y ~ s(x, k=7, period={period})")
    x, step = np.linspace(0, state["span"], 20001, retstep=True)
    bends = np.diff(smooths.basis(state, state["origin"] + x), 2, axis=0) / step**2
    products = integrate.trapezoid(bends[:, :, None] * bends[:, None], dx=step, axis=0)
    expected = np.diag(([0] if period is None else [1]) + [1] * (len(products) - 1))
    assert_allclose(products / products[-1, -1], expected, atol=2e-3)


def test_a_curve_sums_to_zero_and_goes_on_straight():
    state = state_of("y ~ s(x)")
    assert_allclose(smooths.basis(state, DATA["x"].to_numpy()).sum(axis=0), 0, atol=1e-9)
    knots = state["origin"] + state["span"] * state["knots"]
    assert_allclose(knots, np.quantile(DATA["x"], np.linspace(0, 1, 10)))
    beyond = smooths.basis(state, knots[-1] + np.array([-1e-4, 0, 1, 30]))
    assert_allclose(
        np.diff(beyond, axis=0) / [[1e-4], [1], [29]], [beyond[2] - beyond[1]] * 3, atol=1e-6
    )


def test_a_cyclic_curve_repeats():
    results = model("y ~ s(x, period=12.5)").fit()
    assert_allclose(results.predict({"x": DATA["x"] - 25}), results.fittedvalues)


def test_knots_come_from_the_rows_in_use():
    extra = pd.DataFrame({"x": [50.0, np.nan], "y": [np.nan, 1.0], "g": ["z", "a"]})
    formula = "y ~ s(x, by=g)"
    longer = model(formula, pd.concat([DATA, extra], ignore_index=True)).fit()
    assert_allclose(longer.params, (whole := model(formula).fit()).params, rtol=1e-8)
    assert_allclose(longer.anova(), whole.anova(), rtol=1e-6)
    assert len(longer.plot_smooths().axes) == 3
    assert_allclose(whole.predict(DATA[:4]), whole.fittedvalues[:4])
    with pytest.raises(ValueError, match=r"'z', which the fit did not see"):
        whole.predict({"x": [1.0], "g": ["z"]})


@pytest.mark.parametrize("kind", ["date", "zone", "object", "period", "duration", "category"])
def test_dates_are_days(kind):
    data = DATA.assign(x=np.round(30 * DATA["x"]))
    durations = pd.to_timedelta(data["x"], unit="D")
    dates = pd.Timestamp("2020-01-01") + durations
    given = {
        "date": dates,
        "zone": dates.dt.tz_localize("Europe/Rome"),
        "object": dates.dt.date,
        "period": dates.dt.to_period("D"),
        "duration": durations,
        "category": data["x"].astype("category"),
    }[kind]
    results, expected = model("y ~ s(x)", data.assign(x=given)).fit(), model("y ~ s(x)", data).fit()
    assert_allclose(results.params, expected.params, rtol=1e-5, atol=1e-7)
    assert_allclose(results.predict(data.assign(x=given)[:3]), expected.fittedvalues[:3], 1e-5)
    assert results.plot_smooths().axes[0].get_xlabel() == "x"


def test_few_values_take_fewer_knots():
    assert model("y ~ s(few)").fit().smooth_terms()["max_df"].item() == 4


def test_a_callers_own_s_keeps_its_meaning():
    def s(x):
        return x**2

    results = gcmr.gcmr("y ~ s(x)", DATA, marginal="gaussian").fit()
    assert_allclose(results.params, model("y ~ I(x**2)").fit().params)
    with pytest.raises(NotApplicableError, match="no smooths"):
        results.smooth_terms()


def test_a_column_may_be_named_s():
    assert model("y ~ s(s)", DATA.rename(columns={"x": "s"})).fit().smooth_terms()["edf"].item() > 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(few, k=8)", r"only 5 distinct values.*Give k=5 or less"),
        ("y ~ s(few > 2)", "only 2 distinct values.*plain term"),
        ("y ~ s(g)", "numbers or dates, not labels"),
        ("y ~ s(C(few))", "For a factor, use by="),
        ("y ~ s(x) + x", "collinear.*its own straight line"),
        ("y ~ s(x) * g", r"term of its own.*s\(x, by=g\)"),
        ("y ~ I(2 * s(x))", "term of its own"),
        ("y ~ x | s(x)", "only the mean"),
        ("y ~ x + (s(x) | g)", "only the mean"),
        ("y ~ s(x, by=few)", r"write by=C\("),
        ("y ~ s(x, k=2)", "k must be"),
        ("y ~ s(x, period=0)", "period must be a positive"),
        ("y ~ s(x, few)", "one x"),
        ("y ~ s(x, bs='cr')", "k, period and by"),
        ("y ~ s(log(few))", "not finite|infinite"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        model(formula)


def test_too_few_knots_are_reported():
    data = DATA.assign(y=DATA["y"] + 5 * np.sin(1.3 * DATA["x"]))
    with pytest.warns(AccuracyWarning, match=r"s\(x, k=6\) uses .* larger k"):
        model("y ~ s(x, k=6)", data).fit()
