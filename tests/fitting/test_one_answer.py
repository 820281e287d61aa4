"""The order of terms, the origin of a covariate and weights for repeated rows change nothing."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian, subjects
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from zoo import MARGINS, example

import gcmr
from gcmr.correlations import ARMA, Independence, Shared

pytestmark = pytest.mark.filterwarnings(
    "ignore::gcmr.exceptions.BoundaryWarning", "ignore::gcmr.exceptions.DriftWarning"
)
margins = st.sampled_from(["gaussian", "gamma", "negbin", "binary", "beta", "zinb", "lognormal"])
few = settings(max_examples=4)


def answers(results, new):
    """What the results' methods say that no coding of the model may change."""
    return {
        "criteria": [results.llf, results.aic, results.bic, results.llr, results.df_resid],
        "prediction": results.get_prediction(new).summary_frame(),
        "conditional": results.predict_conditional(
            new, parameter_uncertainty=False
        ).summary_frame()[["mean", "sd"]],
        "warnings": len(results._fit_warnings),
        "matrix": results.correlation_matrix(1).iloc[:4, :4],
    }


def by_row(results):
    return {
        "pearson": results.resid_pearson,
        "quantile": results.quantile_residuals(method="mid"),
        "left out": results.leave_one_out().mean(),
    }


def assert_same(first, second):
    for name, values in first.items():
        assert_allclose(second[name], values, rtol=5e-3, atol=2e-3, err_msg=name)


def table(margin, seed):
    data = example(margin, "level_ar", 24, 5, seed)[0]
    return data, data[data["t"] == 4][:3].assign(t=5, id=[1, 2, 99]).reset_index(drop=True)


@few
@given(margins, st.integers(0, 99), st.permutations(range(3)))
def test_the_order_of_terms(margin, seed, order):
    data, new = table(margin, seed)

    def found(order):
        terms = np.array(["x", "east", "north"])[list(order)]
        parts = np.array([Shared(), Shared("a"), Independence()])[list(order)]
        keywords = {"marginal": MARGINS[margin].marginal, "groups": "id", "likelihood": "ep"}
        results = gcmr.gcmr(
            f"y ~ {' + '.join(terms)}", data, correlation=sum(parts), **keywords
        ).fit()
        return answers(results, new) | by_row(results) | {
            "shares": results.variance_shares().sort_index()[["share", "lower", "upper"]],
            "effects": results.get_margeff().summary_frame().sort_index().iloc[:, :2],
        }  # fmt: skip

    assert_same(found(range(3)), found(order))


@few
@given(margins, st.integers(0, 99), st.sampled_from([-40, 2000]))
def test_the_origin_of_a_covariate(margin, seed, origin):
    data, new = example(margin, "slopes", 30, 6, seed)[0], pd.DataFrame({"id": [1, 99], "x": 2.5})

    def found(origin):
        moved, own = (rows.assign(x=rows["x"] + origin) for rows in (data, new))
        model = gcmr.gcmr("y ~ x + (x | id)", moved, marginal=MARGINS[margin].marginal)
        results = model.fit(cov_type="cluster")
        return answers(results, own) | by_row(results) | {"z": results.tvalues["x"]}

    assert_same(found(0), found(origin))


@few
@given(margins, st.integers(0, 99), st.sampled_from(["nonrobust", "HC0", "cluster", "HAC"]))
def test_weights_for_repeated_groups(margin, seed, cov_type):
    data, new = table(margin, seed)
    data["w"] = 1 + data["id"] % 3
    full = data.loc[data.index.repeat(data["w"])]
    full = full.assign(id=full["id"] + 100 * full.groupby(level=0).cumcount())

    def found(rows, **weights):
        keywords = {"correlation": ARMA(1, 0), "groups": "id", "time": "t", "likelihood": "ep"}
        formula, marginal = "y ~ scale(x) + I(east > east.median())", MARGINS[margin].marginal
        model = gcmr.gcmr(formula, rows, marginal=marginal, **keywords, **weights)
        results = model.fit(cov_type=cov_type)
        return answers(results, new) | {
            "estimates": [results.params, results.bse],
            "profile": results.profile("ar.L1").conf_int(),
            "effects": results.get_margeff(at="median").summary_frame().iloc[:, :2],
            "average": results.get_prediction(average=True).summary_frame(),
            "scores": gcmr.compare(results, results, scores=True)[["log_score", "crps"]],
        }

    assert_same(found(full), found(data, freq_weights="w"))


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=5)", "poly(x, 2)", "pd.qcut(x, 2)"])
def test_terms_learn_from_the_rows_that_weights_stand_for(term):
    random = np.random.default_rng(0)
    full = pd.DataFrame({"x": random.geometric(0.25, 600)})
    full["y"] = random.poisson(np.sqrt(full["x"]))
    short = full.value_counts().rename("w").reset_index()
    weighted = gcmr.gcmr(f"y ~ {term}", short, marginal="poisson", freq_weights="w").fit()
    written = gcmr.gcmr(f"y ~ {term}", full, marginal="poisson").fit()
    assert_allclose(weighted.params, written.params, atol=1e-5)


def test_parameter_uncertainty_owes_nothing_to_the_origin_of_a_slope():
    data, new = subjects(10, 5), pd.DataFrame({"id": range(10), "t": 8})

    def spread(origin):
        results = gaussian(f"y ~ t + (I(t + {origin}) | id)", data).fit()
        return results.predict_conditional(new, parameter_uncertainty=True).var().mean()

    assert spread(2000) == pytest.approx(spread(0), rel=0.02)


def reports(results, unit=1.0):
    """The tables of a report, with what is measured per unit of x taken back to one unit."""
    contrast = results.marginal_means("arm").contrast().summary_frame()
    trends = results.marginal_means("arm", slope="x").summary_frame()
    effects = results.get_margeff().summary_frame().loc["x"].to_numpy()
    return {
        "type 2": results.anova(),
        "type 3": results.anova(3),
        "terms": results.wald_test_terms().table.loc[["x", "I(x ** 2)"]],
        "means": results.marginal_means("arm").summary_frame().sort_index(),
        "contrast": abs(contrast[["statistic", "df"]]),
        "trends": trends.sort_index()[["estimate", "std err"]] * unit,
        "effects": np.atleast_2d(effects)[:, :2] * unit,
        "components": results.variance_components()[["estimate", "std err"]],
        "levels": results.predicted_effects("id"),
        "converged": results.converged,
    }


@settings(max_examples=2)
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("margin", ["gaussian", "ordinal", "negbin"])
@given(st.integers(0, 99), st.sampled_from([(300, 1.0), (-50, 1e3), (20, 1e-4)]))
def test_the_reports_owe_nothing_to_origins_units_or_coding(margin, reml, seed, change):
    data, (origin, unit) = example(margin, "exchangeable", 30, 5, seed)[0], change
    data["arm"] = np.where(data["id"] % 2, "b", "a")

    def fit(rows, coding):
        formula = f"y ~ C(arm, {coding}) * x + I(x**2) + (1 | id)"
        return gcmr.gcmr(formula, rows, marginal=MARGINS[margin].marginal).fit(reml=reml)

    moved = fit(data.assign(x=unit * (data["x"] + origin)), "Treatment('b')")
    assert_same(reports(fit(data, "Sum")), reports(moved, unit))


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"cov_type": "cluster"}])
@pytest.mark.parametrize(
    ("margin", "column", "origin"),
    [("ordinal", "x", 2e4), ("binary", "x", 1e6), ("gaussian", "y", 1e9), ("t", "y", 1e9)],
)
def test_a_column_far_from_zero(margin, column, origin, options):
    data = example(margin, "exchangeable", 40, 6)[0]

    def found(rows):
        results = gcmr.gcmr("y ~ x + (1 | id)", rows, marginal=MARGINS[margin].marginal)
        results = results.fit(**options)
        own = ["x", "corr.id"]
        figures = [results.params[own], results.bse[own], results.df_satterthwaite[own]]
        return {"figures": figures, "fit": [results.llf, results.converged]}

    assert_same(found(data), found(data.assign(**{column: data[column] + origin})))


def test_random_slopes_by_level_owe_nothing_to_the_origin():
    data = subjects(60).assign(arm=lambda rows: rows["id"] % 2)
    data["y"] += data["arm"] * np.random.default_rng(1).normal(size=60)[data["id"]] * data["t"]
    by_arm = (Shared("id", slopes="t") + Independence()).by("arm")
    fits = [
        gaussian("y ~ t * arm", data.assign(t=data["t"] + origin), correlation=by_arm).fit()
        for origin in (0, 2000)
    ]
    # This is lme4's model with a random intercept and slope for each arm, and one residual.
    same = gaussian("y ~ t * arm + (0 + a + a:t | id) + (0 + b + b:t | id)",
                    data.assign(a=data["arm"], b=1 - data["arm"])).fit()  # fmt: skip
    for results in fits:
        assert_allclose([results.llf, results.bse["t:arm"]], [same.llf, same.bse["t:arm"]], 1e-3)
    variances = fits[0].variance_components()["estimate"].xs("variance", level="quantity")
    theirs = same.variance_components()["estimate"].xs("variance", level="quantity")
    assert_allclose(variances["id[1]"], theirs.iloc[:2], rtol=5e-3)
    assert_allclose(variances[["Residual[0]", "Residual[1]"]], theirs.iloc[-1], rtol=5e-3)
    effects = fits[0].predicted_effects("id", "response").loc[1]
    assert_allclose(effects, same.predicted_effects("id", "response").loc[1][:2], atol=5e-3)


def test_a_dispersion_part_keeps_the_variance_of_random_slopes():
    data = subjects().assign(arm=lambda rows: rows["id"] % 2)
    small, large = (gaussian(f"y ~ t + (t | id){end}", data).fit() for end in ("", " | arm"))
    assert 0 <= large.llf - small.llf < 3
    new = {"t": [0, 5], "arm": 0}
    assert_allclose(large.predict(new, "var"), small.predict(new, "var"), rtol=0.2)


def test_zip_is_the_sibling_of_zinb():
    data = example("zinb", "independence", 50)[0]
    short, long = (
        gcmr.gcmr("y ~ x", data, marginal=each, zero="x").fit().params
        for each in ("zip", gcmr.marginals.ZeroInflated("poisson"))
    )
    pd.testing.assert_series_equal(short, long)


@pytest.mark.parametrize("origin", [8, -8])
def test_the_origin_of_an_ordinal_scale(origin):
    data = subjects(50)
    data["grade"] = np.digitize((data["y"] - data["x"]) * np.exp(data["x"] / 2), [-1, 0, 1])

    def found(origin):
        moved = data.assign(x=data["x"] + origin)
        results = gcmr.gcmr("grade ~ x + (1 | id) | x", moved, marginal="ordinal").fit()
        own = ["disp.x", "corr.id"]
        figures = [results.params[own], results.bse[own]]
        return {"figures": figures, "prediction": results.get_prediction(moved[:2]).summary_frame()}

    assert_same(found(0), found(origin))
    with pytest.raises(ValueError, match=r"far from zero.*center\(x\)"):
        found(2000)


def test_a_profile_far_from_zero_and_a_power_in_large_units():
    data = example("gamma", "exchangeable", 40, 6)[0]

    def fit(marginal, **columns):
        return gcmr.gcmr("y ~ x + (1 | id)", data.assign(**columns), marginal=marginal).fit()

    tweedie, powered = gcmr.marginals.Tweedie(1.5), gcmr.marginals.Gaussian("log", power=None)
    ends = [fit(tweedie, x=data["x"] + origin).profile("x").conf_int() for origin in (0, 1e5)]
    assert_allclose(*ends, rtol=2e-3)
    errors = [fit(powered, y=data["y"] * unit).bse[["x", "power"]] for unit in (1, 1e9)]
    assert_allclose(*errors, rtol=5e-3)
