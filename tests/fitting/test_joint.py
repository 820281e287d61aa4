"""Several responses at once."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from truths import assert_gradient, mixed_log_probability
from zoo import DEPENDENCES, MARGINS, example, true_bounds

import gcmr
from gcmr import marginals as mg

RHO = 0.5


def table(first, second, dependence="independence", n_groups=30, size=6, seed=0, gaps=True):
    data, dependence = (
        example("gaussian", dependence, n_groups, size, seed)[0],
        DEPENDENCES[dependence],
    )
    random = np.random.default_rng(seed)
    between = np.linalg.cholesky([[1, RHO], [RHO, 1]])
    z = np.vstack(
        [
            np.linalg.cholesky(dependence.matrix(rows))
            @ random.standard_normal((len(rows), 2))
            @ between.T
            for _, rows in data.groupby("id")
        ]
    )
    for name, margin, own in zip("uv", (first, second), z.T, strict=True):
        values = MARGINS[margin].distribution(data["x"].to_numpy()).ppf(special.ndtr(own))
        data[name] = np.where(gaps & (random.random(len(data)) < 0.15), np.nan, values)
    return data


def model_of(first, second, dependence, data, **keywords):
    own = DEPENDENCES[dependence]
    marginals = [MARGINS[first].marginal, MARGINS[second].marginal]
    model = gcmr.joint(
        ["u ~ x", "v ~ x"], data, marginals, own.make(data), **own.keywords, **keywords
    )
    return model, np.array(
        [*MARGINS[first].params, *MARGINS[second].params, RHO, *own.params], float
    )


def dense_matrix(dependence, rows):
    """Of u and then v in each row."""
    return np.kron([[1, RHO], [RHO, 1]], DEPENDENCES[dependence].matrix(rows))


def dense_loglike(first, second, dependence, data):
    total = 0.0
    for _, rows in data.groupby("id"):
        seen = rows[["u", "v"]].notna().to_numpy().T.ravel()
        ends = [
            true_bounds(MARGINS[margin], rows.assign(y=rows[name].fillna(1)))
            for name, margin in zip("uv", (first, second), strict=True)
        ]
        lower, upper, jacobian = np.hstack(ends)[:, seen]
        total += jacobian.sum() + mixed_log_probability(
            dense_matrix(dependence, rows)[seen][:, seen], lower, upper
        )
    return total


@pytest.mark.parametrize("dependence", [name for name in DEPENDENCES if name != "vecchia"])
def test_every_correlation_between_the_rows_in_value_and_gradient(dependence):
    data = table("gaussian", "gamma", dependence, 3, 30)
    model, truth = model_of("gaussian", "gamma", dependence, data)
    assert model.loglike(truth) == pytest.approx(
        dense_loglike("gaussian", "gamma", dependence, data)
    )
    assert model.loglikeobs(truth).sum() == pytest.approx(model.loglike(truth))
    assert_gradient(model, truth, 1e-5)


@pytest.mark.parametrize("dependence", ["ar1", "exchangeable", "exponential"])
def test_mixed_types_have_scipys_normal_probability(dependence):
    data = table("poisson", "tweedie", dependence, 8, 2)
    model, truth = model_of("poisson", "tweedie", dependence, data, n_draws=4096)
    assert model.loglike(truth) == pytest.approx(
        dense_loglike("poisson", "tweedie", dependence, data), abs=5e-4
    )
    assert_gradient(model, truth)


@pytest.mark.parametrize(
    ("dependence", "size", "form", "tolerance"),
    [
        ("line", 400, "chain", 1e-7),
        ("car", 400, "sparse", 1e-7),
        ("vecchia", 400, "neighbours", 0.5),
    ],
)
def test_large_units_keep_their_cheap_form(dependence, size, form, tolerance):
    data = table("gaussian", "gamma", dependence, 1, size)
    model, truth = model_of("gaussian", "gamma", dependence, data)
    assert model._specification.objective().plan.name == form
    assert model.loglike(truth) == pytest.approx(
        dense_loglike("gaussian", "gamma", dependence, data), abs=tolerance
    )
    assert_gradient(model, truth)
    prediction = model.fit().predict_conditional(
        data[data["u"].isna()], response="u", parameter_uncertainty=False
    )
    assert (prediction.var() < 1.3**2).all()
    assert_allclose(prediction.sample(2000, rng=0).var(axis=1), prediction.var(), rtol=0.2)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.DriftWarning")  # v depends on x
def test_seemingly_unrelated_regression():
    data = table("gaussian", "gaussian", gaps=False)
    results = gcmr.joint(["u ~ x", "v ~ when"], data, ["gaussian"] * 2).fit()
    ones, y = np.ones(len(data)), data[["u", "v"]].to_numpy().T
    design = np.zeros((2, len(data), 4))
    design[0, :, :2], design[1, :, 2:] = np.c_[ones, data["x"]], np.c_[ones, data["when"]]
    cov = np.eye(2)
    for _ in range(50):
        weighted = np.einsum("ab,bnk->ank", np.linalg.inv(cov), design)
        beta = np.linalg.solve(
            np.einsum("ank,anl->kl", weighted, design), np.einsum("ank,an->k", weighted, y)
        )
        cov = (y - design @ beta) @ (y - design @ beta).T / len(data)
    assert list(results.params.index) == [
        "u.Intercept",
        "u.x",
        "u.sigma",
        "v.Intercept",
        "v.when",
        "v.sigma",
        "corr.u.v",
    ]
    assert_allclose(results.params.iloc[[0, 1, 3, 4]], beta, atol=1e-5)
    assert results.llf == pytest.approx(
        stats.multivariate_normal(cov=cov).logpdf((y - design @ beta).T).sum()
    )


def test_bivariate_probit():
    data = table("binary", "binary", n_groups=50, gaps=False)
    results = gcmr.joint(["u ~ x", "v ~ x"], data, [mg.Binomial("probit")] * 2).fit()
    signs, (nodes, weights) = 2 * data[["u", "v"]].to_numpy().T - 1, special.roots_legendre(30)

    def cost(params):
        a, b = signs * (params[[0, 2], None] + params[[1, 3], None] * data["x"].to_numpy())
        rho = signs.prod(axis=0) * params[4]
        r = rho * (nodes[:, None] + 1) / 2  # Plackett's identity
        density = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 - 2 * r**2)) / (
            2 * np.pi * np.sqrt(1 - r**2)
        )
        return -np.log(special.ndtr(a) * special.ndtr(b) + rho / 2 * (weights @ density)).sum()

    best = optimize.minimize(
        cost, results.params.to_numpy() * 0.9, bounds=[(-2, 2)] * 4 + [(0, 0.9)], tol=1e-12
    )
    assert_allclose(results.params, best.x, atol=1e-3)
    assert results.llf == pytest.approx(-best.fun, abs=0.01)


def test_without_correlation_it_is_the_separate_fits():
    data = table("zinb", "weibull").assign(seen=lambda rows: 1 * (rows.index % 5 > 0), e=2.0)
    keywords = {"zero": {"u": "x"}, "status": {"v": "seen"}, "exposure": {"u": "e"}}
    model = gcmr.joint(["u ~ x", "v ~ x | x"], data, ["zinb", "weibull"], **keywords)
    ours = model.fit(fixed={"corr.u.v": 0})
    u = gcmr.gcmr("u ~ x", data, marginal="zinb", zero="x", exposure="e").fit()
    v = gcmr.gcmr("v ~ x | x", data, marginal="weibull", status="seen").fit()
    assert ours.llf == pytest.approx(u.llf + v.llf)
    assert_allclose(ours.params[:-1], [*u.params, *v.params], atol=1e-4)
    assert_allclose(ours.bse[:-1], [*u.bse, *v.bse], rtol=2e-3)
    assert_allclose(ours.predict(data), np.c_[u.predict(data), v.predict(data)], rtol=1e-4)
    pd.testing.assert_series_equal(
        ours.resid["v"].dropna(), v.resid.dropna(), check_names=False, atol=1e-3
    )
    assert_allclose(
        ours.get_margeff(response="u").margeff_se, u.get_margeff().margeff_se, rtol=2e-3
    )
    assert_allclose(
        ours.get_prediction(data, response="v").se, v.get_prediction(data).se, rtol=2e-3
    )
    assert ours.llnull == pytest.approx(u.llnull + v.llnull)
    assert gcmr.compare(ours, model.fit())["pvalue"].iloc[1] < 1e-3


def test_one_response_is_predicted_from_the_others_and_the_past():
    data = table("gaussian", "gaussian", "ar1", 20, 6)
    past, new = data[data["t"] < 5], data[data["t"] == 5]
    model, truth = model_of("gaussian", "gaussian", "ar1", past)
    results = model.fit(fixed=dict(zip(model.param_names[1:], truth[1:], strict=True)))
    means = results.predict(data).to_numpy()

    def expected(index, known):
        rows = data[data["id"] == data.loc[index, "id"]]
        residuals = (known.reindex(rows.index)[["u", "v"]].to_numpy() - means[rows.index]).T.ravel()
        own, matrix = rows.index.get_loc(index), dense_matrix("ar1", rows)
        seen = ~np.isnan(residuals) & (np.arange(12) != own)
        weights = np.linalg.solve(matrix[seen][:, seen], matrix[seen, own])
        return means[index, 0] + weights @ residuals[seen], 1.3**2 * (
            1 - weights @ matrix[seen, own]
        )

    gaps, left_out = past[past["u"].isna()], results.leave_one_out("u")
    for prediction, known in [
        (results.predict_conditional(new, response="u"), data),
        (results.predict_conditional(new.drop(columns=["u", "v"]), response="u"), past),
        (results.predict_conditional(gaps, response="u"), past),
        (left_out, past),
    ]:
        found = pd.concat([prediction.mean(), prediction.var()], axis=1)
        assert_allclose(found, [expected(index, known) for index in found.index], atol=1e-7)
    with pytest.raises(ValueError, match="response="):
        results.predict_conditional(new)


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_the_results_work_as_any_others(copula):
    data = table("poisson", "ordinal", "ar1", 25, 3).assign(w=lambda rows: 1 + rows["id"] % 2)
    model, truth = model_of(
        "poisson", "ordinal", "ar1", data, copula=copula, freq_weights="w", likelihood="ep"
    )
    fixed = {"copula.df": 6} if copula == "t" else {}
    results = model.fit(fixed=fixed)
    assert (abs(results.params[: len(truth)] - truth) < 4 * results.bse[: len(truth)]).all()
    text = str(results.summary())
    assert all(f"\n{title} " in text for title in ("u", "v", "Between responses", "Between rows"))
    assert results.wald_test("u.x = v.x").pvalue == pytest.approx(
        results.t_test("u.x - v.x").pvalue
    )
    assert list(results.wald_test_terms().table.index) == ["u.Intercept", "u.x", "v.x"]
    used = data[["u", "v"]].dropna(how="all")
    for frame in results.fittedvalues, results.quantile_residuals(), results.simulate():
        pd.testing.assert_frame_equal(frame.isna(), used.isna())
    assert results.simulate(3, rng=0)["v"].shape == (len(used), 3)
    assert results.correlation_matrix(0, "response").shape == (used[:3].count().sum(),) * 2
    assert len(results.plot_diagnostics().axes) == 9
    again = pickle.loads(pickle.dumps(results))
    assert_allclose(again.leave_one_out("v").mean(), results.leave_one_out("v").mean())
    again.remove_data()
    assert str(pickle.loads(pickle.dumps(again)).summary()) == text
    assert_allclose(again.predict(data), results.predict(data))
    if copula == "gaussian":
        low, high = results.profile("corr.u.v").conf_int()
        assert_allclose([low, high], results.conf_int().loc["corr.u.v"], atol=0.06)
        for cov_type in "cluster", "bias_reduced", "HC0":
            assert_allclose(model.fit(cov_type=cov_type).bse, results.bse, rtol=0.45)
        assert_allclose(results.bootstrap(25, rng=0).bse, results.bse, rtol=0.6)


@pytest.mark.parametrize(
    ("formulas", "keywords", "message"),
    [
        (["u ~ x", "v ~ x"], {"marginals": ["gaussian"]}, "2 formulas, for 'u', 'v', but 1"),
        (["u ~ x", "u ~ 1"], {}, "'u' is named twice"),
        (["u ~ x", "apart ~ x"], {}, "'u' and 'apart' are never seen together"),
        (["u ~ x", "v ~ x"], {"offset": {"w": "x"}}, "names 'w'"),
        (["u ~ x + (1 | id)", "v ~ x"], {}, "different terms"),
        (["u ~ x"], {}, "two or more"),
    ],
)
def test_refusals(formulas, keywords, message):
    data = table("gaussian", "gaussian").assign(
        apart=lambda rows: rows["y"].where(rows["u"].isna())
    )
    with pytest.raises(ValueError, match=message):
        gcmr.joint(formulas, data, **{"marginals": ["gaussian"] * 2, **keywords})
