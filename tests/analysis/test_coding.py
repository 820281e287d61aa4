"""Tests, effects and contrasts follow the variables, whatever columns code them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import gaussian
from numpy.testing import assert_allclose

import gcmr
from gcmr.exceptions import NotApplicableError

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"age": RANDOM.uniform(20, 70, 240), "z": RANDOM.normal(size=240)})
DATA["visit"], DATA["dose"] = np.tile(["Week 4", "Week 8", "Week 12"], 80), np.arange(240) // 80
DATA["y"] = DATA["dose"] - (DATA["age"] - 40) ** 2 / 300 + RANDOM.normal(size=240)
DATA["count"] = RANDOM.poisson(np.exp(DATA["y"] / 3))


@pytest.mark.parametrize(
    "square", ["I(age**2)", "I(age * age / 100)", "np.square(age - 5)", "I(scale(age)**2)"]
)
def test_a_covariate_beside_its_square(square):
    """Type 2 leaves the square out, and type 3 takes the slope at the mean."""
    results = gaussian(f"y ~ age + {square} + z", DATA).fit(reml=True, cov_type="nonrobust")
    centred = DATA.assign(c=DATA["age"] - DATA["age"].mean())
    whole = smf.ols("y ~ c + I(c**2) + z", centred).fit()
    gain = smf.ols("y ~ z", centred).fit().ssr - smf.ols("y ~ c + z", centred).fit().ssr
    assert results.anova().loc["age", "F"] == pytest.approx(gain / whole.scale, rel=1e-3)
    assert_allclose(results.anova(3)["F"], whole.tvalues[1:] ** 2, rtol=1e-3)
    linear, none = (
        gaussian(f"y ~ {terms}", DATA).fit(cov_type="nonrobust") for terms in ("age + z", "z")
    )
    statistic = results.anova(test="lr").loc["age", "chi2"]
    assert statistic == pytest.approx(2 * (linear.llf - none.llf), abs=1e-4)


def test_a_cubic_in_an_interaction_and_a_product_written_out():
    def tests(formula, origin):
        results = gaussian(formula, DATA.assign(age=DATA["age"] + origin)).fit()
        return np.array([results.anova(typ)["chi2"] for typ in (2, 3)])

    cubic = "y ~ C(dose) * (age + I(age**2) + I(age**3))"
    assert_allclose(tests(cubic, 100), tests(cubic, -45), rtol=1e-4)
    assert_allclose(tests("y ~ age + z + I(age * z)", 100), tests("y ~ age * z", 0), rtol=1e-4)


@pytest.mark.parametrize(
    "terms", ["age + I(age**2)", "bs(age, df=4)", "age * C(dose)", "log(age) + age:z + z"]
)
def test_a_marginal_effect_moves_a_variable_in_all_its_columns(terms):
    results = gcmr.gcmr(f"count ~ {terms}", DATA, marginal="poisson").fit()
    inside = DATA["age"].clip(DATA["age"].min() + 1e-3, DATA["age"].max() - 1e-3)
    low, high = (results.predict(DATA.assign(age=inside + step)) for step in (-1e-4, 1e-4))
    found = results.get_margeff().summary_frame()
    assert found.loc["age", "dy/dx"] == pytest.approx((high - low).mean() / 2e-4, rel=1e-4)
    assert not found.index.str.contains("[:*]|bs").any()
    elasticity = results.get_margeff(method="eyex").summary_frame().iloc[:, 0]["age"]
    assert elasticity == pytest.approx((inside * np.log(high / low)).mean() / 2e-4, rel=1e-3)


@pytest.mark.parametrize("terms", ["age + C(dose, Treatment(1))", "age * C(dose, Treatment(1))"])
def test_a_factors_marginal_effect_is_the_change_from_its_baseline(terms):
    results = gcmr.gcmr(f"count ~ {terms}", DATA, marginal="poisson").fit()
    means = [results.predict(DATA.assign(dose=dose)).mean() for dose in range(3)]
    found = results.get_margeff(dummy=True).summary_frame().filter(like="dose", axis=0)
    assert_allclose(found["dy/dx"], np.array(means)[[0, 2]] - means[1])


def test_marginal_effects_at_chosen_values():
    results = gaussian("y ~ age + I(age**2) + z", DATA).fit()
    _, linear, square, z, _ = results.params
    for options, age in ({"at": "mean"}, DATA["age"].mean()), ({"atexog": {"age": 30}}, 30):
        assert_allclose(results.get_margeff(**options).margeff, [linear + 2 * square * age, z])
    with pytest.raises(NotApplicableError, match="cannot move alone"):
        results.get_margeff(atexog={"I(age ** 2)": 4})


def test_numbered_visits_come_in_the_order_of_their_numbers():
    results = gaussian("y ~ visit", DATA).fit()
    found = results.marginal_means("visit").contrast("consecutive").summary_frame()
    assert list(found.index) == ["Week 8 - Week 4", "Week 12 - Week 8"]
    means = DATA.groupby("visit")["y"].mean()[["Week 4", "Week 8", "Week 12"]]
    assert_allclose(found["estimate"], np.diff(means))
    with pytest.raises(ValueError, match="order of the alphabet"):
        gaussian("y ~ C(visit, Poly)", DATA)


def test_a_slope_in_dates_is_per_day():
    days = np.arange(240)
    data = DATA.assign(day=days, span=pd.to_timedelta(days, "D"), y=np.sin(days / 40) + DATA["z"])
    data["date"] = pd.Timestamp("2022-01-01") + data["span"]
    slopes = [
        gaussian(f"y ~ s({x})", data).fit().marginal_means(None, at={x: data[x][120]}, slope=x)
        for x in ("day", "date", "span")
    ]
    for other in slopes[1:]:
        assert_allclose(other.summary_frame(), slopes[0].summary_frame(), rtol=1e-4)


def test_labelled_weights_go_by_their_labels():
    results = gaussian("y ~ C(dose)", DATA).fit()
    expected = results.params["C(dose)[T.2]"]
    backwards = results.marginal_means("dose", at={"dose": [2, 1, 0]})
    weights = {2: 1, 1: 0, 0: -1}
    for given in {"gap": weights}, {"gap": pd.Series(weights)}, pd.Series(weights), [1, 0, -1]:
        assert backwards.contrast(given).summary_frame()["estimate"].item() == pytest.approx(
            expected
        )
    with pytest.raises(ValueError, match="by label or by position"):
        backwards.contrast({"gap": pd.Series([-1, 0, 1])})
    by_name = pd.Series(0.0, results.params.index[::-1])
    by_name["C(dose)[T.2]"] = 1
    assert results.t_test(by_name).effect.item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="lacks 'sigma'"):
        results.model.loglike(results.params[::-1].rename({"sigma": "scale"}))
    average = results.get_prediction(average=True, agg_weights=DATA["dose"][::-1]).predicted
    assert average == pytest.approx(np.average(results.fittedvalues, weights=DATA["dose"]))


def test_numbers_that_differ_keep_labels_that_differ():
    data = DATA.assign(id=10_000_001.0 + DATA.index // 6)
    results = gaussian("y ~ (1 | id)", data).fit()
    shown = {text.get_text() for text in results.plot_effects("id").axes[0].get_yticklabels()}
    assert shown == {str(10_000_001 + at) for at in range(40)}
    means = (
        gaussian("y ~ age", DATA).fit().marginal_means("age", at={"age": [40.0000001, 40.5, 40]})
    )
    assert means.contrast().summary_frame().index.is_unique


@pytest.mark.parametrize("step", ["I(age >= 45)", "np.where(age >= 45, 1, 0)", "C(age >= 45)"])
def test_a_jump_at_an_observed_value_is_no_part_of_a_slope(step):
    results = gaussian(f"y ~ age + {step}", DATA.assign(age=DATA["age"].round())).fit()
    assert_allclose(results.get_margeff().margeff, results.params[1:3], rtol=1e-6)
    for options in {"over": "rows"}, {"at": {"age": 45}}:
        slope = results.marginal_means(None, slope="age", **options).summary_frame()["estimate"]
        assert slope.item() == pytest.approx(results.params["age"])
