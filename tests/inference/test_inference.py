"""Intervals, sandwiches, tests and comparisons."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import CASES
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from truths import ar1_filter, central_gradient, latent_bounds
from zoo import example

import gcmr
from gcmr.correlations import ARMA, Matern
from gcmr.exceptions import BoundaryWarning, NotApplicableError


def exact_terms(data, params):
    twin = stats.poisson(np.exp(params[0] + params[1] * data["x"].to_numpy()))
    return ar1_filter(*latent_bounds(twin, data["y"].to_numpy()), params[2], n_nodes=40)[0]


@pytest.mark.parametrize("name", ["Intercept", "x", "ar.L1"])
def test_profile_ends_are_at_the_cutoff_of_the_exact_likelihood(name):
    data = CASES["count_series"].data()[:200]
    results = CASES["count_series"].model(data).fit()

    def best(held=np.nan):
        def cost(x):
            params = (results.params + x * results.bse).mask(
                (results.params.index == name) & ~np.isnan(held), held
            )
            return -exact_terms(data, params.to_numpy()).sum()

        return -optimize.minimize(
            cost, np.zeros(3), method="SLSQP", bounds=[(-3, 3)] * 3, tol=1e-5
        ).fun

    top = best()
    assert_allclose(
        [2 * (top - best(end)) for end in results.profile(name).conf_int()],
        stats.chi2.isf(0.05, 1),
        atol=0.06,
    )


def test_predictive_terms_and_scores_are_those_of_quadrature(fitted):
    data, results = CASES["count_series"].data(), fitted("count_series")
    params = results.params.to_numpy()
    assert_allclose(results.model.loglikeobs(params), exact_terms(data, params), atol=0.03)
    exact = central_gradient(lambda at: exact_terms(data, at), params, 1e-3)
    assert_allclose(results.bsejac, np.sqrt(np.linalg.inv(exact.T @ exact).diagonal()), rtol=0.01)
    bread = results.cov_params().to_numpy()
    assert_allclose(
        results.bsejhj, np.sqrt((bread @ exact.T @ exact @ bread).diagonal()), rtol=0.01
    )


def test_score_obs_is_the_gradient_of_loglikeobs():
    _, model, truth = example("binary", "arma21", 2, 20)
    assert_allclose(
        model.score_obs(truth), central_gradient(model.loglikeobs, truth, 1e-3), atol=1e-5
    )


def test_lansing_profiles(fitted):
    results = fitted("lansing_negbin")
    assert_allclose(results.profile("hickory").conf_int(0.01), (-0.211, -0.018), atol=0.002)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        low, high = results.profile("dispersion").conf_int(0.01)
    assert low == pytest.approx(0.549, abs=0.005)
    assert high > 20


def test_a_profile_that_reaches_the_boundary_says_so():
    data = example("poisson", "exponential", 1, 80, seed=1)[0]
    results = gcmr.gcmr(
        "y ~ x", data, marginal="poisson", correlation=Matern(["east", "north"], nugget=True)
    ).fit()
    profile = results.profile("corr.nugget")
    with pytest.warns(BoundaryWarning, match="lower end.*boundary"):
        low, high = profile.conf_int()
    assert (low, profile.at_boundary()) == (0, (True, False))
    assert 2 * (results.llf - results.model.fit(fixed={"corr.nugget": high}).llf) == pytest.approx(
        3.841, abs=0.01
    )
    assert profile.frame["lr_statistic"].max() > 6.6
    assert profile.plot().axes[0].get_xlabel() == "corr.nugget"


@pytest.mark.parametrize(
    ("dependence", "size"), [("arma21", 300), ("unstructured", 4), ("toeplitz", 8)]
)
def test_every_parameter_has_a_profile(dependence, size):
    _, model, _ = example("ordinal", dependence, 300 // size, size, likelihood="ep")
    results = model.fit()
    for name, ends in results.conf_int(method="profile").iterrows():
        assert_allclose(
            [2 * (results.llf - model.fit(fixed={name: end}).llf) for end in ends], 3.841, atol=0.01
        )


def test_transformed_intervals(fitted):
    results = fitted("lansing_zip")
    ends, (value, error) = results.conf_int(0.1, "transformed"), (results.params, results.bse)
    reach = special.ndtri([0.05, 0.95])
    assert_allclose(ends.loc["hickory"], results.conf_int(0.1).loc["hickory"])
    assert_allclose(
        ends.loc["corr.range"],
        value["corr.range"] * np.exp(reach * error["corr.range"] / value["corr.range"]),
    )
    t = value["corr.nugget"]
    assert_allclose(
        ends.loc["corr.nugget"],
        special.expit(special.logit(t) + reach * error["corr.nugget"] / t / (1 - t)),
    )


def test_cluster_errors_of_the_epilepsy_trial():
    model = CASES["epilepsy_independent"].model()
    results = model.fit(cov_type="cluster", cov_kwds={"use_correction": False})
    assert_allclose(results.bse, [0.15736, 0.11593, 0.1937, 0.17106, 0.09428], rtol=1e-3)
    assert_allclose(
        model.fit(cov_type="cluster", cov_kwds={"bias_reduced": False}).bse / results.bse,
        np.sqrt(58 / 57 * 289 / 285),
    )
    assert results.cov_type == "robust"


def test_clusters_follow_the_subset_and_may_split_groups():
    data = gcmr.datasets.load("epilepsy")
    data.loc[7, "counts"] = np.nan
    model = CASES["epilepsy_ar1"].model(data, subset=data["id"] != 49)
    plain = {"bias_reduced": False}
    results = model.fit(cov_type="cluster", cov_kwds=plain)
    for groups in "id", data["id"], data["id"].to_numpy(), data["id"][results.resid.index]:
        assert_allclose(
            model.fit(cov_type="cluster", cov_kwds=plain | {"groups": groups}).bse, results.bse
        )
    scores = (
        pd.DataFrame(results.score_obsv).groupby(data["id"][results.resid.index].to_numpy()).sum()
    )
    bread = results.normalized_cov_params
    assert_allclose(
        results.cov_params(),
        bread @ (scores.T @ scores).to_numpy() @ bread.to_numpy() * 58 / 57 * 288 / 283,
        rtol=1e-4,
    )
    by_row = model.fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(295), "use_correction": False}
    )
    assert_allclose(by_row.bse, model.fit(cov_type="HC0").bse)


def test_one_cluster_is_refused():
    with pytest.raises(ValueError, match="more than one group"):
        CASES["polio"].model().fit(cov_type="cluster")


def test_fixed_parameters(fitted):
    free = fitted("epilepsy_ar1")
    results = free.model.fit(fixed={"ar.L1": 0, "trt": 0}, cov_type="nonrobust")
    without = gcmr.gcmr(
        "counts ~ offset(log(time)) + visit + visit:trt",
        CASES["epilepsy_ar1"].data(),
        marginal="negbin",
    ).fit(cov_type="nonrobust")
    assert_allclose(
        [results.llf, results.aic, results.bic, results.llr],
        [without.llf, without.aic, without.bic, without.llr],
        atol=1e-4,
    )
    assert_allclose(results.bse.dropna(), without.bse, rtol=2e-3)
    assert results.bse[["trt", "ar.L1"]].isna().all()
    assert results.wald_test("visit = 0").statistic == pytest.approx(results.tvalues["visit"] ** 2)
    with pytest.raises(ValueError, match="'trt' is fixed"):
        results.wald_test("trt = 0")
    statistic, pvalue, df = free.compare_lr_test(results)
    assert_allclose(
        [statistic, pvalue, df], [2 * (free.llf - results.llf), stats.chi2.sf(statistic, 2), 2]
    )


def test_every_name_works_in_a_constraint():
    data = example("negbin", "ar1")[0].assign(
        **{
            "a b": lambda d: d["when"],
            "2nd": lambda d: d["east"],
            "dispersion": lambda d: d["north"],
        }
    )
    formula = "y ~ C(a, Treatment(1)):x + `a b` + `2nd` + I(x - when * t) + dispersion"
    results = gcmr.gcmr(formula, data, marginal="negbin", correlation=ARMA(1, 0), groups="id").fit()
    assert {"dispersion", "disp.dispersion"} < set(results.params.index)
    for name, value in results.params.items():
        assert results.t_test(f"2 * {name} = 1").tvalue.item() == pytest.approx(
            (value - 0.5) / results.bse[name]
        )
        assert results.f_test(f"`{name}` = 0").fvalue == pytest.approx(results.tvalues[name] ** 2)
    with pytest.raises(ValueError, match="parameters are Intercept"):
        results.wald_test("nothing = 0")


def test_terms_and_pairs_match_statsmodels():
    data = example("poisson", "independence")[0]
    ours = gcmr.gcmr("y ~ C(b, Sum) + x", data, marginal="poisson").fit()
    theirs = smf.poisson("y ~ C(b, Sum) + x", data).fit(disp=False)
    assert_allclose(
        ours.wald_test_terms().table,
        theirs.wald_test_terms(scalar=True).table.astype(float),
        rtol=1e-3,
    )
    columns = ["coef", "std err", "pvalue-hs"]
    pairs = [fit.t_test_pairwise("C(b, Sum)").result_frame[columns] for fit in (ours, theirs)]
    pd.testing.assert_frame_equal(*pairs, rtol=1e-4)


def test_terms_cover_the_dispersion_part():
    results = gcmr.gcmr(
        "y ~ x + C(b) | C(b)", example("gaussian", "ar1")[0], marginal="gaussian"
    ).fit()
    table = results.wald_test_terms(skip_single=True, combine_terms=["C(b)"]).table
    assert table["df_constraint"].tolist() == [2, 2, 4]
    assert table.loc["disp.C(b)", "statistic"] == pytest.approx(
        results.wald_test("disp.C(b)[T.1] = 0, disp.C(b)[T.2] = 0").statistic
    )
    assert (
        results.t_test_pairwise("disp.C(b)").result_frame["coef"].iloc[0]
        == results.params["disp.C(b)[T.1]"]
    )
    null = gcmr.gcmr("y ~ 1 | C(b)", example("gaussian", "ar1")[0], marginal="gaussian").fit()
    assert_allclose([results.llr, results.llr_pvalue], results.compare_lr_test(null)[:2], rtol=1e-6)


def test_inherited_methods_that_do_not_apply_say_why(fitted):
    results = fitted("rats")
    for call in (
        results.get_nlfun,
        results.model.hessian_factor,
        results.model.expandparams,
        results.model.reduceparams,
    ):
        with pytest.raises(NotApplicableError):
            call(results.params)
    assert_allclose(np.linalg.inv(-results.hessv), results.cov_params(), rtol=2e-3)
    assert_allclose(results.model.information(results.params), -results.hessv)
    assert results.cov_params(column="rx") == pytest.approx(results.bse["rx"] ** 2)
    assert (
        results.model.loglike(results.model.start_params)
        < results.llf
        == pytest.approx(-results.model.nloglike(results.params))
    )
