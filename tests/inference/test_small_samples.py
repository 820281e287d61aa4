"""REML, parameter uncertainty and leaving one out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from zoo import DEPENDENCES, MARGINS, example, model_of

import gcmr
from gcmr import correlations as cr
from gcmr.exceptions import BoundaryWarning, NotApplicableError


def clusters(seed=0):
    data = example("gaussian", "exchangeable", 9, 6, seed)[0]
    return data.assign(arm=data["id"] % 3, visit=data["t"] % 2)


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")
def test_gaussian_reml_is_mixedlms():
    data = clusters().sample(frac=0.8, random_state=0)
    ours = gcmr.gcmr("y ~ x + C(arm) + (1 | id)", data, marginal="gaussian").fit(reml=True)
    theirs = smf.mixedlm("y ~ x + C(arm)", data, groups="id").fit(gtol=1e-9)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(ours.params[theirs.fe_params.index], theirs.fe_params, atol=1e-5)
    assert_allclose(ours.bse[theirs.fe_params.index], theirs.bse_fe, rtol=0.01)
    assert ours.params["sigma"] ** 2 * (1 - ours.params["corr.id"]) == pytest.approx(
        theirs.scale, rel=1e-4
    )


def test_independent_gaussian_rows_give_ols():
    data = clusters()
    ours, theirs = (
        gcmr.gcmr("y ~ x + C(arm)", data, marginal="gaussian").fit(reml=True),
        smf.ols("y ~ x + C(arm)", data).fit(),
    )
    names = theirs.params.index
    assert_allclose(ours.conf_int().loc[names], theirs.conf_int(), rtol=1e-4)
    assert_allclose(ours.pvalues[names], theirs.pvalues, rtol=2e-3)
    assert_allclose(
        ours.get_prediction(data).conf_int(), theirs.get_prediction(data).conf_int(), atol=1e-4
    )
    # Given flat priors, the predictive distribution is the one of the classical interval.
    new = pd.DataFrame({"x": [0, 8], "arm": 0})
    frame = ours.predict_conditional(new, parameter_uncertainty=True).summary_frame()
    assert_allclose(
        frame[["lower", "upper"]], theirs.get_prediction(new).conf_int(obs=True), atol=0.1
    )


def test_a_balanced_design_has_the_exact_degrees_of_freedom():
    data = clusters()
    results = gcmr.gcmr(
        "y ~ C(arm) + visit", data, marginal="gaussian", correlation=cr.Exchangeable(), groups="id"
    ).fit(reml=True)
    assert_allclose(
        results.df_satterthwaite[["C(arm)[T.1]", "visit", "sigma"]], [6, 44, np.inf], rtol=1e-4
    )
    means = smf.ols("y ~ C(arm)", data.groupby("id").mean()).fit()
    arm = results.wald_test_terms().table.loc["C(arm)"]
    assert_allclose(
        arm[["statistic", "pvalue", "df_denom"]], [means.fvalue, means.f_pvalue, 6], rtol=1e-4
    )
    tests = results.t_test(["C(arm)[T.1]", "visit"])
    assert_allclose(tests.pvalue, results.pvalues[["C(arm)[T.1]", "visit"]])
    assert_allclose(tests.conf_int(), results.conf_int().loc[["C(arm)[T.1]", "visit"]])
    assert results.f_test("C(arm)[T.1] = 0").pvalue == pytest.approx(
        means.pvalues.iloc[1], rel=1e-3
    )
    assert len(results.t_test_pairwise("C(arm)").result_frame) == 3
    assert "P>|t|" in str(tests) + str(pickle.loads(pickle.dumps(results)).summary())


def laplace(model, results, rest):
    """From the public likelihood, with ``rest`` the parameters that are not integrated."""
    found = model.fit(fixed=dict(rest))
    own = ~found.params.index.isin(rest.index)
    return (
        found.llf
        - 0.5 * np.linalg.slogdet(-model.hessian(found.params)[own][:, own] / (2 * np.pi))[1]
    )


@pytest.mark.parametrize(
    ("margin", "dependence"),
    [
        ("binary", "exchangeable"),
        ("gamma", "ar1"),
        ("ordinal", "exchangeable"),
        ("zinb", "exchangeable"),
    ],
)
def test_reml_maximises_laplaces_approximation(margin, dependence):
    _, model, _ = example(margin, dependence, 12, 8)
    results = model.fit(reml=True)
    is_rest = np.isinf(results.df_satterthwaite)
    rest, errors = results.params[is_rest], results.bse[is_rest]
    assert results.converged
    assert results.llf == pytest.approx(laplace(model, results, rest), abs=2e-4)
    for step in 0.1 * np.diag(errors):
        assert laplace(model, results, rest + step) == pytest.approx(
            laplace(model, results, rest - step), abs=3e-3
        )


@pytest.mark.parametrize(
    ("margin", "dependence"),
    [
        *((name, "exchangeable") for name in MARGINS if not name.startswith("own")),
        *(("gaussian", name) for name in ("arma21", "vecchia", "car", "slopes", "own")),
        ("poisson", "ar1"),
    ],
)
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
def test_every_marginal_and_form_takes_all_three(margin, dependence, monkeypatch):
    monkeypatch.setattr("gcmr._prediction.posterior._DRAWS", 16)
    data, model, _ = example(margin, dependence, 16, 6, seed=3)
    plain, results = model.fit(), model.fit(reml=True)
    assert results.converged
    assert abs(results.params["x"] - plain.params["x"]) < 0.5 * plain.bse["x"]
    assert 0.9 < results.bse["x"] / plain.bse["x"] < 1.3
    new = data[:6].assign(id=99)[:2]
    known, mixed = (
        plain.predict_conditional(new, parameter_uncertainty=flag) for flag in (False, True)
    )
    assert_allclose(mixed.cdf(new["y"]), known.cdf(new["y"]), atol=0.06)
    assert 0.8 < results.leave_one_out().cdf(data["y"]).mean() / 0.5 < 1.8


def test_reml_profiles_compares_and_refuses():
    data = clusters()

    def fit(formula, reml=True, **keywords):
        return gcmr.gcmr(formula, data, marginal="gaussian", **keywords).fit(reml=reml)

    results = fit("y ~ x + (1 | id)")
    high = results.profile("corr.id").conf_int()[1]
    assert 2 * (
        results.llf - results.model.fit(reml=True, fixed={"corr.id": high}).llf
    ) == pytest.approx(3.841, abs=0.01)
    assert_allclose(results.conf_int(method="profile")[:2], results.conf_int()[:2])
    with pytest.warns(BoundaryWarning):
        assert results.compare_lr_test(fit("y ~ x"))[1] < 0.05
    with pytest.raises(ValueError, match="different mean terms"):
        gcmr.compare(results, fit("y ~ visit + (1 | id)"))
    with pytest.raises(ValueError, match="same reml="):
        results.compare_lr_test(fit("y ~ x", reml=False))
    for refused in (
        lambda: results.llnull,
        lambda: results.profile("x"),
        lambda: fit("y ~ x + (1 | id)", likelihood="pairwise"),
    ):
        with pytest.raises(NotApplicableError):
            refused()


def test_a_summary_that_rests_on_few_plain_clusters_names_the_correction():
    model = example("gaussian", "exchangeable", 9)[1]
    assert "too small" in " ".join(str(model.fit(cov_type="robust").summary()).split())
    assert "too small" not in " ".join(str(model.fit(cov_type="cluster").summary()).split())


def test_parameter_uncertainty_is_the_posterior_predictive_distribution():
    data, model, _ = example("gaussian", "ar1", 1, 45)
    new = data[-1:].assign(t=50, x=1.5)
    mixed = model.fit().predict_conditional(new, parameter_uncertainty=True)
    both, y, logs, parts = pd.concat([data, new]), data["y"].to_numpy(), [], []
    design = np.c_[np.ones(46), both["x"]]
    for phi in np.sin(np.linspace(-0.5, 1.55, 300)):
        whitened = np.linalg.solve(
            root := np.linalg.cholesky(DEPENDENCES["ar1"].matrix(both, [phi])),
            np.c_[design, np.append(y, 0)],
        )
        x, z = whitened[:-1, :2], whitened[:-1, 2]
        beta, (squares,) = np.linalg.lstsq(x, z, rcond=None)[:2]
        logs.append(
            -np.log(root.diagonal()[:-1]).sum()
            - 0.5 * np.linalg.slogdet(x.T @ x)[1]
            - 21.5 * np.log(squares)
        )
        spread = np.sqrt(
            squares / 43 * (1 + whitened[-1, :2] @ np.linalg.solve(x.T @ x, whitened[-1, :2]))
        )
        parts.append(root[-1, -1] * np.array([whitened[-1, :2] @ beta - whitened[-1, 2], spread]))
    weights, twin = np.exp(logs - np.max(logs)), stats.t(43, *np.transpose(parts))
    for level in 0.025, 0.5, 0.975:
        expected = optimize.brentq(
            lambda v, q=level: np.average(twin.cdf(v), weights=weights) - q, -20, 20
        )
        assert mixed.cdf(expected).item() == pytest.approx(
            level, abs=0.04 * np.sqrt(level * (1 - level))
        )
    assert mixed.cdf(mixed.ppf(0.9)).item() == pytest.approx(0.9)
    assert mixed.sample(20_000, rng=0).to_numpy().var() == pytest.approx(
        mixed.var().item(), rel=0.05
    )
    assert_allclose(pickle.loads(pickle.dumps(mixed)).summary_frame(), mixed.summary_frame())


@pytest.mark.parametrize(
    ("margin", "dependence", "size", "tolerance"),
    [
        ("gamma", "arma21", 30, 1e-8),
        ("gamma", "car", 400, 1e-6),
        ("gamma", "vecchia", 300, 0.02),
        ("gamma", "independence", 30, 1e-8),
        ("poisson", "car", 300, 2e-3),
        ("binary", "ar1", 30, 5e-3),
        ("tweedie", "exchangeable", 10, 2e-3),
    ],
)
def test_leaving_one_out_is_predicting_it_from_the_others(margin, dependence, size, tolerance):
    data, model, truth = example(margin, dependence, 2, size, likelihood="ep")
    fixed = dict(zip(model.param_names, truth, strict=True))
    found = model.fit(fixed=fixed).leave_one_out().cdf(data["y"] * 0.9)
    for row in 0, 7, size + 3:
        others = model_of(
            MARGINS[margin],
            DEPENDENCES[dependence],
            data.assign(y=data["y"].drop(row)),
            likelihood="ep",
        )
        own = others.fit(fixed=fixed).predict_conditional(data.loc[[row]]).cdf(data["y"][row] * 0.9)
        assert found[row] == pytest.approx(own.item(), abs=tolerance)


def test_compare_adds_the_mean_scores():
    data, model, _ = example("poisson", "ar1")
    fits = gcmr.gcmr("y ~ x", data, marginal="poisson").fit(), model.fit()
    table, left_out = gcmr.compare(*fits, scores=True), fits[1].leave_one_out()
    # Leaving a row out of the estimates costs about the parameters over the rows (Stone 1977).
    assert len(data) * table["log_score"].iloc[0] + fits[0].llf == pytest.approx(2, abs=0.7)
    assert 1 < table["crps"].iloc[1] / left_out.crps(data["y"]).mean() < 1.03
    assert table["crps"].iloc[1] < table["crps"].iloc[0]
    assert_allclose(left_out.sample(4000, rng=0).mean(axis=1), left_out.mean(), atol=0.15)
    assert left_out.plot().axes[0].get_xlabel() == "Row"


def twelve_clusters():
    random, ids = np.random.default_rng(1), np.arange(240) // 20
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "x": random.standard_normal(240)})
    z, other = 0.6 * random.standard_normal(12)[ids] + random.standard_normal((2, 240))
    return data.assign(
        binary=z > 0,
        grade=np.digitize(z, [-0.7, 0, 0.7]),
        count=np.floor(np.exp(0.6 * other + 0.5)),
    )


@pytest.mark.parametrize(
    ("formula", "marginal"),
    [
        ("binary ~ arm + x + (1 | id)", "binomial"),
        ("grade ~ arm + x + (1 | id)", "ordinal"),
        ("count ~ arm + x + (1 | id)", "poisson"),
    ],
)
def test_a_discrete_response_has_the_clusters_degrees_of_freedom_between_them(formula, marginal):
    df = (
        gcmr.gcmr(formula, twelve_clusters(), marginal=marginal)
        .fit(reml=True, cov_type="nonrobust")
        .df_satterthwaite
    )
    assert df["arm"] == pytest.approx(12 - 2, rel=0.05)
    assert df["x"] > 100


def test_those_degrees_of_freedom_do_not_turn_on_the_spelling():
    data, keywords = twelve_clusters(), {"correlation": cr.Exchangeable(), "groups": "id"}
    first = gcmr.gcmr("binary ~ arm + x + (1 | id)", data, marginal="binomial").fit(reml=True)
    second = gcmr.gcmr(
        "binary ~ 0 + C(arm) + I(9 * x + arm)", data, marginal="binomial", **keywords
    )
    test = second.fit(reml=True).t_test([-1, 1, 1, 0])
    assert test.df_denom == pytest.approx(first.df_satterthwaite["arm"], rel=1e-3)
    joint = gcmr.joint(["binary ~ arm", "count ~ arm"], data, ["binomial", "poisson"], **keywords)
    assert_allclose(joint.fit(reml=True).df_satterthwaite.filter(like="arm"), 10, rtol=0.05)
