"""Tests of terms, Kenward-Roger, and the tables of coefficients and variances."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Unstructured
from gcmr.exceptions import AccuracyWarning, BoundaryWarning, NotApplicableError

TRIAL = pd.read_csv(Path(__file__).parents[1] / "data" / "trial.csv")
OATS, SPLIT_PLOT = gcmr.datasets.load("oats"), "yield ~ variety * C(nitro) + (1 | block / variety)"
ADJUSTED = {"reml": True, "cov_type": "kenward-roger"}


def fit(formula, marginal="gaussian", data=TRIAL, options=None, **keywords):
    return gcmr.gcmr(formula, data, marginal=marginal, **keywords).fit(**(options or {}))


@pytest.fixture(scope="module", params=[{"reml": True}, ADJUSTED])
def two_codings(request):
    other = TRIAL.assign(
        arm=pd.Categorical(TRIAL["arm"], ["placebo", "high", "low"]), site=TRIAL["site"] == "east"
    )
    return [
        fit(f"score ~ {side} + (1 | id)", data=data, options=request.param)
        for side, data in (
            ("arm * C(visit) * site + arm * age", TRIAL),
            ("C(arm, Helmert) * C(visit, Sum) * site + C(arm, Helmert) * I(age + 2000)", other),
        )
    ]


@pytest.mark.parametrize(("typ", "test"), [(2, "wald"), (3, "wald"), (2, "lr"), (3, "lr")])
def test_the_coding_changes_nothing(typ, test, two_codings):
    first, second = (results.anova(typ, test) for results in two_codings)
    assert_allclose(first, second, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("typ", [2, 3])
def test_independent_rows_have_statsmodels_table(typ):
    formula = "score ~ C(arm, Sum) * C(site, Sum) * center(age)"
    theirs = sm.stats.anova_lm(smf.ols(formula, TRIAL).fit(), typ=typ)
    ours = fit(formula, options={"reml": True}).anova(typ)
    assert_allclose(
        ours[["F", "df", "pvalue"]], theirs.loc[ours.index, ["F", "df", "PR(>F)"]], 1e-4
    )
    assert_allclose(ours["df_denom"], theirs.loc["Residual", "df"], rtol=1e-4)


def test_likelihood_ratios_are_those_of_separate_fits():
    def of(mean, zero="site", **options):
        keywords = {"correlation": Exchangeable(), "groups": "id", "zero": zero}
        return fit(
            f"events ~ {mean}", gcmr.marginals.Hurdle("poisson"), options=options, **keywords
        )

    fixed = {"fixed": {"age": 0.02}}
    whole, additive = of("arm * site + age", **fixed), of("arm + site + age", **fixed)
    expected = {
        "arm": additive.llf - of("site + age", **fixed).llf,
        "site": additive.llf - of("arm + age", **fixed).llf,
        "arm:site": whole.llf - additive.llf,
        "zero.site": whole.llf - of("arm * site + age", "1", **fixed).llf,
    }
    table = whole.anova(test="lr")
    assert (table["chi2"] / 2).to_dict() == pytest.approx(expected, abs=1e-4)
    assert list(table["df"]) == [2, 1, 2, 1]


@pytest.mark.parametrize("options", [{"reml": True}, ADJUSTED])
def test_a_balanced_split_plot_has_yates_table(options):
    table = fit(SPLIT_PLOT, data=OATS, options=options).anova()
    expected = [[1.4853, 2, 10], [37.686, 3, 45], [0.30282, 6, 45]]
    assert_allclose(table[["F", "df", "df_denom"]], expected, rtol=1e-4)


def test_kenward_roger_gives_hotellings_test():
    """Section 5 of Kenward and Roger (1997): it is exact for complete rows and any covariance."""
    data = TRIAL[TRIAL.groupby("id")["visit"].transform("size") == 4]
    keywords = {"correlation": Unstructured(), "groups": "id", "time": "visit"}
    results = fit("score ~ C(visit) | C(visit)", data=data, options=ADJUSTED, **keywords)
    changes = np.diff(data["score"].to_numpy().reshape(-1, 4))
    n, mean = len(changes), changes.mean(axis=0)
    statistic = n * mean @ np.linalg.solve(np.cov(changes.T), mean) * (n - 3) / (3 * (n - 1))
    assert_allclose(
        results.anova().iloc[0], [statistic, 3, n - 3, stats.f.sf(statistic, 3, n - 3)], 1e-3
    )
    assert results.wald_test(np.eye(len(results.params))[1:4]).fvalue == pytest.approx(
        statistic, rel=1e-3
    )
    assert "Kenward and Roger" in str(results.summary())


def test_kenward_roger_counts_frequency_weights():
    data = TRIAL.assign(w=1 + TRIAL["id"] % 2)
    copies = pd.concat([data, data[data["w"] == 2].assign(id=lambda rows: -rows["id"])])
    keywords = {"options": ADJUSTED, "correlation": ARMA(1, 0), "groups": "id"}
    weighted = fit("score ~ arm * visit", data=data, freq_weights="w", **keywords)
    assert_allclose(
        weighted.anova(), fit("score ~ arm * visit", data=copies, **keywords).anova(), 1e-4
    )


@pytest.mark.parametrize(("marginal", "reml"), [("gaussian", False), ("poisson", True)])
def test_kenward_roger_is_refused_before_the_fit(marginal, reml):
    with pytest.raises(NotApplicableError, match="reml=True, with a Gaussian"):
        fit("events ~ arm + (1 | id)", marginal, options={**ADJUSTED, "reml": reml})


def test_a_term_with_no_covariance_has_no_wald_test():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site", "bias_reduced": False}}
    with pytest.warns(AccuracyWarning, match="'arm' has no Wald test"):
        assert fit("score ~ arm + age", options=options).anova()["chi2"].count() == 1


def test_a_survey_has_the_degrees_of_freedom_of_its_design():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id", "strata": "site"}}
    results = fit("events ~ arm + age", "poisson", options=options, sampling_weights="days")
    assert list(results.anova()["df_denom"]) == [46, 46]
    assert list(results.marginal_means("arm").summary_frame()["df"]) == [46] * 3
    with pytest.raises(NotApplicableError, match="pseudo-likelihood"):
        results.anova(test="lr")


def test_the_inherited_tests_do_not_turn_on_the_coding():
    results = fit(SPLIT_PLOT, data=OATS, options={"reml": True})
    expected = results.anova(3)
    pairs = results.marginal_means("variety").contrast(adjust=None).summary_frame()
    ours = results.t_test_pairwise("variety").result_frame
    assert_allclose(ours[["coef", "std err"]], pairs[["estimate", "std err"]])
    bare = pickle.loads(pickle.dumps(results))
    bare.remove_data()
    for each in results, pickle.loads(pickle.dumps(bare)):
        table = each.wald_test_terms().table.iloc[1:]
        assert_allclose(table[["statistic", "pvalue"]], expected[["F", "pvalue"]], rtol=1e-6)


def test_coefficients_as_ratios():
    results = fit("events ~ arm + (1 | id)", "negbin")
    plain, ratios = results.coef_table(alpha=0.1), results.coef_table(True, 0.1)
    assert_allclose(
        plain[["estimate", "std err", "pvalue"]].T, [results.params, results.bse, results.pvalues]
    )
    assert_allclose(ratios[["lower", "upper"]][:3], np.exp(results.conf_int(0.1)[:3]))
    assert ratios[3:].equals(plain[3:])
    assert "arm[T.low]" in ratios.to_latex()
    with pytest.raises(ValueError, match="identity link"):
        fit("score ~ arm").coef_table(exponentiate=True)


def test_variance_components_are_mixedlms():
    results = fit("score ~ visit + (visit | id)", options={"reml": True})
    theirs = smf.mixedlm("score ~ visit", TRIAL, "~ visit", groups="id").fit()
    table, cov = results.variance_components(), theirs.cov_re.to_numpy()
    variances = table.xs("variance", level="quantity")
    assert_allclose(variances["estimate"], [*cov.diagonal(), theirs.scale], rtol=2e-3)
    assert_allclose(
        table.xs("sd", level="quantity").drop(columns="std err") ** 2,
        variances.drop(columns="std err"),
    )
    found = table.loc[("id", "Intercept, visit", "correlation")]
    assert found["estimate"] == pytest.approx(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]), abs=2e-3)
    assert found["std err"] == pytest.approx(results.bse.iloc[-1], rel=1e-4)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_a_term_that_vanishes_keeps_intervals():
    data = TRIAL.assign(events=TRIAL.groupby("id").cumcount() % 2)
    with pytest.warns(BoundaryWarning):
        results = fit("events ~ age + (1 | id)", "binomial", data)
    row = results.variance_components().loc[("id", "Intercept", "variance")]
    assert_allclose(row[["lower", "upper"]], results.variance_shares().iloc[0, 2:], atol=1e-4)
    effects = results.predicted_effects("id")
    assert (effects["std err"] < 1e-3).all()
    assert (effects["upper"] - effects["lower"] > 0.1).all()


def test_the_intervals_of_effects_allow_for_the_estimates():
    """In large groups an effect is known but for the intercept."""
    random, ids = np.random.default_rng(0), np.arange(8000) // 400
    data = {"y": random.standard_normal(20)[ids] + 0.1 * random.standard_normal(8000), "id": ids}
    results = fit("y ~ 1 + (1 | id)", data=data, options={"cov_type": "nonrobust"})
    known, wider = (
        results.predicted_effects("id", "response", parameter_uncertainty=flag)
        for flag in (False, True)
    )
    assert_allclose(known["upper"] - known["estimate"], 1.959964 * known["std err"])
    assert_allclose(wider["upper"] - wider["estimate"], 1.96 * results.bse["Intercept"], rtol=0.01)
