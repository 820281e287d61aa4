"""Sandwiches that are corrected for leverage, and the tests that follow them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import gaussian
from numpy.testing import assert_allclose
from scipy import linalg, stats
from zoo import example

import gcmr
from gcmr._inference import leverage
from gcmr.exceptions import BoundaryWarning, NotApplicableError


def clustered(sizes, seed=0):
    random, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "x": random.standard_normal(len(ids))})
    level, slope = random.standard_normal((2, len(sizes)))[:, ids]
    return data.assign(y=level + (0.3 + slope) * data["x"] + random.standard_normal(len(ids)))


def bell_mccaffrey(exog, residuals, ids):
    """The errors of least squares and their degrees of freedom, from the whole hat matrix."""
    solver = np.linalg.pinv(exog)
    rest, columns = np.eye(len(exog)) - exog @ solver, []
    for rows in (ids == each for each in np.unique(ids)):
        adjusted = linalg.fractional_matrix_power(rest[np.ix_(rows, rows)], -0.5).real
        columns.append(solver[:, rows] @ adjusted @ rest[rows])
    columns = np.transpose(columns, (1, 0, 2))  # (coefficients, clusters, rows)
    grams = columns @ columns.transpose(0, 2, 1)
    df = np.trace(grams, axis1=1, axis2=2) ** 2 / np.sum(grams**2, axis=(1, 2))
    return np.linalg.norm(columns @ residuals, axis=1), df


@pytest.mark.parametrize("sizes", [[2, 30, 5, 9, 14, 3, 7, 20, 4, 11], [1, 2, 3] * 20, [3] * 250])
def test_cluster_errors_are_bell_and_mccaffreys(sizes):
    data = clustered(sizes)
    results = gaussian("y ~ arm + x", data, groups="id").fit(cov_type="cluster")
    errors, df = bell_mccaffrey(results.model.exog, results.resid.to_numpy(), data["id"].to_numpy())
    assert_allclose(results.bse[:3], errors, rtol=1e-4)
    assert_allclose(results.df_satterthwaite[:3], df, rtol=1e-4 if len(sizes) < 50 else 0.03)


def test_pooling_the_slight_leverages_changes_little(monkeypatch):
    model = gaussian("y ~ arm + x", clustered([1, 2, 3, 9] * 20), groups="id")
    whole = model.fit(cov_type="cluster")
    monkeypatch.setattr(leverage, "_MOST_KEPT", 30 * 3**2)
    pooled = model.fit(cov_type="cluster")
    assert_allclose(pooled.bse, whole.bse)
    assert_allclose(*(np.diff(each.conf_int()) for each in (pooled, whole)), rtol=0.02)


@pytest.mark.parametrize("terms", ["", " + (1 | id)"])
def test_a_balanced_trial_has_the_t_interval_of_the_clusters_means(terms):
    data = clustered([15] * 6)
    results = gaussian(f"y ~ arm{terms}", data, groups="id").fit(cov_type="cluster")
    exact = smf.ols("y ~ arm", data.groupby("id").mean()).fit()
    assert_allclose(results.conf_int().loc["arm"], exact.conf_int().loc["arm"], rtol=1e-4)
    tables = results.t_test("arm = 0").pvalue, results.f_test("arm = 0").pvalue
    tables += results.anova().loc["arm", "pvalue"], results.get_margeff().pvalues[0]
    means = results.marginal_means("arm", at={"arm": [0, 1]}).contrast().summary_frame()
    assert_allclose([*tables, means["pvalue"].item()], exact.pvalues["arm"], rtol=1e-4)


def test_degrees_of_freedom_owe_nothing_to_the_coding():
    data = clustered([2, 30, 5, 9, 14, 3, 7, 20, 4, 11])
    first, second = (
        gaussian(formula, data, groups="id").fit(cov_type="cluster")
        for formula in ("y ~ arm + x", "y ~ 0 + C(arm) + I(100 + 7 * x)")
    )
    assert_allclose(second.t_test([-1, 1, 0, 0]).df_denom, first.df_satterthwaite["arm"])


def test_independent_rows_have_hc2():
    data = clustered([4] * 12)
    results = gaussian("y ~ arm + x", data).fit(cov_type="sandwich")
    assert results.cov_type == "HC2"
    assert_allclose(
        results.bse[:3], smf.ols("y ~ arm + x", data).fit(cov_type="HC2").bse, rtol=1e-4
    )
    with pytest.raises(NotApplicableError, match='"sandwich"'):
        results.model.fit(cov_type="spatial HAC")


def test_fixed_effects_of_the_clusters_keep_the_models_variance():
    model = gaussian("y ~ 0 + C(id) + center(x)", clustered([8] * 12), groups="id")
    robust, plain = model.fit(cov_type="cluster"), model.fit(cov_type="nonrobust")
    assert np.all(robust.bse[:12] > 0.99 * plain.bse[:12])
    assert robust.bse["center(x)"] > 1.3 * plain.bse["center(x)"]


def test_crossed_effects_give_each_factors_covariate_its_own_levels():
    random, (ids, items) = np.random.default_rng(0), np.divmod(np.arange(60 * 8), 8)
    data = pd.DataFrame({"id": ids, "item": items, "arm": ids % 2, "hard": items % 2})
    data["y"] = (
        random.normal(size=60)[ids] + random.normal(size=8)[items] + random.normal(0, 0.3, 480)
    )
    results = gaussian("y ~ arm + hard + (1 | id) + (1 | item)", data).fit(cov_type="cluster")
    for name, factor in ("arm", "id"), ("hard", "item"):
        exact = smf.ols(f"y ~ {name}", data.groupby(factor).mean()).fit()
        assert results.bse[name] == pytest.approx(exact.bse[name], rel=0.02)
        assert results.df_satterthwaite[name] == pytest.approx(exact.df_resid, rel=0.1)


def test_joint_tests_of_few_clusters_keep_their_size():
    def pvalue(seed):
        data = clustered([6] * 12, seed).assign(arm=lambda rows: rows["id"] % 4)
        results = gaussian("y ~ C(arm)", data, groups="id").fit(cov_type="cluster")
        return results.anova().loc["C(arm)", "pvalue"]

    assert 0.03 < np.mean([pvalue(seed) < 0.1 for seed in range(150)]) < 0.15


@pytest.fixture(scope="module")
def overdispersed():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=3000), "g": random.choice(list("abc"), 3000)})
    return data.assign(y=random.negative_binomial(1, 1 / 6, 3000))


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
def test_likelihood_ratios_and_profiles_agree_with_the_robust_wald_tests(overdispersed, cov_type):
    def fit(formula):
        return gcmr.gcmr(formula, overdispersed, marginal="poisson").fit(cov_type=cov_type)

    results = fit("y ~ 0 + g + x")
    wald = fit("y ~ g + x").anova()["pvalue"]
    assert_allclose(fit("y ~ g + x").anova(test="lr")["pvalue"], wald, atol=0.02)
    for formula, term in ("y ~ x", "g"), ("y ~ g", "x"):
        assert results.compare_lr_test(fit(formula))[1] == pytest.approx(wald[term], abs=0.02)
    assert results.llr_pvalue == pytest.approx(results.compare_lr_test(fit("y ~ 1"))[1], abs=1e-4)
    assert_allclose(results.profile("x").conf_int(), results.conf_int().loc["x"], atol=1e-3)


def test_in_a_small_linear_model_ratios_and_profiles_are_exact():
    data = clustered([3] * 5)
    results, exact = gaussian("y ~ arm + x", data).fit(), smf.ols("y ~ arm + x", data).fit()
    assert results.cov_type == "small-sample"
    assert_allclose(results.conf_int()[:3], exact.conf_int(), rtol=1e-3)
    assert_allclose(results.profile("x").conf_int(), exact.conf_int().loc["x"], rtol=2e-3)
    assert results.llr_pvalue == pytest.approx(exact.f_pvalue, rel=2e-3)


def test_one_parameter_on_its_boundary_has_the_even_mixture():
    data = example("gaussian", "exchangeable", 40, 2, seed=3)[0]
    small, large = (
        gaussian(f"y ~ x{terms}", data).fit(cov_type="nonrobust") for terms in ("", " + (1 | id)")
    )
    with pytest.warns(BoundaryWarning, match="even mixture"):
        statistic, pvalue, _ = large.compare_lr_test(small)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_intervals_stay_within_a_parameters_range():
    results = gaussian("y ~ 1 + (1 | id)", clustered([15] * 4)).fit()
    assert results.params["corr.id"] < 1.96 * results.bse["corr.id"]
    assert results.conf_int().loc["corr.id", 0] == 0
    assert str(results.summary()).split("\ncorr.id")[1].split()[5] == "0.000"


def test_a_rare_level_among_many_has_few_degrees_of_freedom():
    levels = np.repeat(np.arange(200), np.where(np.arange(200) < 20, 4, 30))
    data = {"f": levels, "y": np.random.default_rng(0).standard_normal(len(levels))}
    df = gaussian("y ~ 0 + C(f)", data).fit(cov_type="sandwich").df_satterthwaite
    assert_allclose(df[:200], np.bincount(levels) - 1, rtol=1e-6)
