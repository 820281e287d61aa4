"""What the results' methods make of a curve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import gcmr
from gcmr.correlations import ARMA
from gcmr.exceptions import BoundaryWarning, NotApplicableError

RANDOM = np.random.default_rng(3)
DATA = pd.DataFrame({"id": np.arange(240) // 6, "x": RANDOM.uniform(0, 6, 240)})
DATA = DATA.assign(g=np.array(["a", "b"])[DATA["id"] % 2], w=RANDOM.normal(size=240))
LATENT = 0.6 * RANDOM.normal(size=40)[DATA["id"]] + 0.8 * RANDOM.normal(size=240)
MEANS = np.exp(1.5 + 0.6 * np.sin(DATA["x"]) * (DATA["g"] == "a") + 0.2 * DATA["w"])
DATA = DATA.assign(y=stats.poisson.ppf(special.ndtr(LATENT), MEANS))
DATA = DATA.assign(v=np.cos(DATA["x"]) + 0.5 * LATENT + RANDOM.normal(0, 0.5, 240))


def fit(mean, **options):
    return gcmr.gcmr(f"y ~ {mean} + (1 | id)", DATA, marginal="poisson").fit(
        estimator="ml", **options
    )


@pytest.fixture(scope="module")
def results():
    return fit("g + w + s(x, by=g)")


def test_each_level_has_its_own_smoothness(results):
    table = results.smooth_terms()
    assert table.index.tolist() == ["s(x, by=g)[a]", "s(x, by=g)[b]"]
    assert table["edf"].iloc[0] > 3 > table["edf"].iloc[1]
    assert table["pvalue"].iloc[0] < 1e-6 < 0.01 < table["pvalue"].iloc[1]
    assert_allclose(results.df_modelwc, table["edf"].sum() + 4)
    assert_allclose(results.bic, -2 * results.llf + results.df_modelwc * np.log(240))


def test_reports_show_curves_and_not_coefficients(results):
    for text in str(results.summary()), str(results.summary2()):
        assert "s(x, by=g)[a] " in text
        assert "linear]" not in text
    assert results.coef_table().index.tolist() == ["Intercept", "g[T.b]", "w", "corr.id"]
    assert results.get_margeff().summary_frame().index.tolist() == ["g[T.b]", "w"]


@pytest.mark.parametrize("by", ["g", "C(code)"])
def test_marginal_means_follow_the_curve(by):
    data = DATA.assign(code=DATA["id"] % 2)
    results = gcmr.gcmr(f"y ~ s(x, by={by})", data, marginal="poisson").fit()
    means = results.marginal_means("x", by=by.strip("C()"), at={"x": [1.5, 4.5]}).summary_frame()
    expected = results.get_prediction(means.index.to_frame(index=False))
    assert_allclose(means["estimate"], expected.predicted)
    assert_allclose(means["std err"], expected.se, rtol=1e-5)


def test_anova_and_compare_agree(results):
    wald, ratios = results.anova(), results.anova(test="lr")
    assert wald.loc["s(x, by=g)", "df"] == results.smooth_terms()["df"].sum()
    assert_allclose(wald.loc["w", "chi2"], results.tvalues["w"] ** 2)
    without = gcmr.compare(fit("g + s(x, by=g)"), results).iloc[1]
    assert_allclose(ratios.loc["w"], without[["lr_statistic", "df", "pvalue"]], atol=0.02)
    with pytest.warns(BoundaryWarning, match="roughness of s"):
        statistic, _, df = results.compare_lr_test(fit("g + w"))
    assert_allclose(ratios.loc["s(x, by=g)"][:2], [statistic, df], atol=0.02)
    assert df == 4
    with pytest.warns(BoundaryWarning):
        assert_allclose(results.llr, results.compare_lr_test(fit("1"))[0], atol=0.01)


def test_a_smooth_is_not_nested_in_fixed_columns_nor_they_in_it():
    smooth = fit("s(x, k=5)")
    for other in "cr(x, df=7, constraints='center')", "I(x**2)":
        assert np.isnan(gcmr.compare(smooth, fit(other))["pvalue"].iloc[1])


def test_a_saved_fit_keeps_its_curves(results):
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.profile("w").conf_int(), results.profile("w").conf_int())
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert_allclose(loaded.smooth_terms(), results.smooth_terms())
    assert_allclose(loaded.predict(DATA[:5]), results.fittedvalues[:5])
    assert len(loaded.plot_smooths("s(x, by=g)[b]").axes) == 1


def test_profiles_refits_and_sandwiches_agree_with_the_errors(results):
    ends, error = results.conf_int().loc["w"], results.bse["w"]
    assert_allclose(results.profile("w").conf_int(), ends, atol=0.1 * error)
    assert_allclose(results.bootstrap(14, rng=0, progress=False).bse["w"], error, rtol=0.5)
    errors = results.get_prediction(which="linear").se
    for kind in "cluster", "opg", "bias_reduced":
        other = fit("g + w + s(x, by=g)", cov_type=kind).get_prediction(which="linear").se
        assert_allclose(np.mean(other / errors), 1, atol=0.2)


def test_the_plot_has_the_curve_its_band_and_partial_residuals():
    results = gcmr.gcmr("y ~ s(x)", DATA, marginal="poisson").fit()
    (ax,) = results.plot_smooths().axes
    (x, points), (grid, curve) = (line.get_data() for line in ax.lines[1:])
    at = results.predict({"x": grid}, which="linear") - results.params["Intercept"]
    assert_allclose(curve, at, atol=1e-9)
    own = np.log(results.fittedvalues) - results.params["Intercept"]
    assert_allclose(points, own + DATA["y"] / results.fittedvalues - 1, atol=1e-6)
    assert_allclose(x, DATA["x"])
    with pytest.raises(ValueError, match=r"s\(x\)"):
        results.plot_smooths("s(z)")


def test_forecasts_and_the_choice_of_order():
    data = DATA.assign(t=range(240)).assign(v=lambda table: table["v"] + np.sin(table["t"] / 40))
    chosen = gcmr.select_arma_order("v ~ s(t)", data, 1, 0, marginal="gaussian", progress=False)
    results = gcmr.gcmr(
        "v ~ s(t)", data, marginal="gaussian", correlation=ARMA(1, 0), time="t"
    ).fit()
    assert_allclose(chosen.table.loc[(1, 0), "aic"], results.aic, atol=0.01)
    new = pd.DataFrame({"t": [240, 270]})
    plain = results.predict_conditional(new, parameter_uncertainty=False)
    carried = results.params["ar.L1"] ** np.array([1, 31]) * results.resid.iloc[-1]
    assert_allclose(plain.mean(), results.predict(new) + carried, atol=1e-6)
    wider = results.predict_conditional(new, parameter_uncertainty=True)
    extra = results.get_prediction(new).se[1] ** 2
    assert_allclose(wider.var().iloc[1], plain.var().iloc[1] + extra, rtol=0.15)


def test_each_response_of_a_joint_fit_has_its_curves():
    model = gcmr.joint(["y ~ w + s(x)", "v ~ s(x)"], DATA, ["poisson", "gaussian"])
    results = model.fit(reml=True)
    assert results.smooth_terms().index.tolist() == ["y.s(x)", "v.s(x)"]
    assert abs(results.predict(DATA)["v"] - np.cos(DATA["x"])).mean() < 0.15
    assert len(results.plot_smooths().axes) == 2
    assert results.anova().loc["v.s(x)", "pvalue"] < 1e-9


def test_refusals():
    with pytest.raises(NotApplicableError, match="cr\\(x"):
        gcmr.gcmr("y ~ s(x) + (1 | id)", DATA, marginal="poisson", likelihood="pairwise")
    with pytest.raises(NotApplicableError, match="takes no smooths"):
        gcmr.gcmr("v ~ s(x)", DATA, marginal="gaussian").fit(reml=True, cov_type="kenward-roger")
    with pytest.raises(ValueError, match="cannot be fixed"):
        fit("s(x)", fixed={"s(x)[1]": 0})
    with pytest.raises(ValueError, match="no single slope"):
        fit("s(x)").get_margeff()


def test_a_flat_curve_keeps_a_band():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.arange(120) % 12, "y": random.standard_normal(120)})
    model = gcmr.gcmr("y ~ s(x, period=12)", data, marginal="gaussian")
    results, averaged = model.fit(cov_type="nonrobust"), model.fit(cov_type="unconditional")

    def height(results, **keywords):
        return np.ptp(
            results.plot_smooths(**keywords).axes[0].collections[0].get_paths()[0].vertices[:, 1]
        )

    assert height(results, unconditional=False) < 0.01 < 0.2 < height(results)
    assert height(averaged) == pytest.approx(height(results))
