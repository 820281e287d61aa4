"""Hard fits end well, or say plainly that they did not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats
from truths import newton_maximum
from zoo import DEPENDENCES, MARGINS, draw, example, model_of

import gcmr
from gcmr._fitting import restricted
from gcmr.correlations import ARMA, Crossed, Exchangeable, Matern, Toeplitz
from gcmr.exceptions import BoundaryWarning, ConvergenceWarning, DomainError


def noise(n, phi=0.0, seed=0):
    draws = np.random.default_rng(seed).standard_normal(n)
    draws[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], draws)


def on_boundary(model, names):
    with pytest.warns(BoundaryWarning, match="boundary"):
        results = model.fit(cov_type="nonrobust")
    assert results.converged
    assert results.on_boundary == names == list(results.bse.index[results.bse.isna()])
    assert "boundary" in str(results.summary())
    return results


def assert_like(results, simpler):
    names = simpler.params.index
    assert results.llf == pytest.approx(simpler.llf, abs=2e-3)
    assert_allclose((results.params[names] - simpler.params) / simpler.bse, 0, atol=0.01)
    assert_allclose(results.bse[names], simpler.bse, rtol=0.01)


@pytest.mark.parametrize(
    ("marginal", "correlation"),
    [
        ("negbin", None),
        ("negbin", ARMA(1, 0)),
        (gcmr.marginals.NegativeBinomial(1), ARMA(1, 0)),
        (gcmr.marginals.ZeroInflatedPoisson(), None),
    ],
)
@pytest.mark.parametrize(
    ("formula", "name"), [("y ~ x", "dispersion"), ("y ~ x | 1", "disp.Intercept")]
)
def test_underdispersed_counts(marginal, correlation, formula, name):
    data = {"y": stats.binom.ppf(special.ndtr(noise(200, 0.4)), 8, 0.5), "x": noise(200, seed=1)}
    results = on_boundary(
        gcmr.gcmr(formula, data, marginal=marginal, correlation=correlation), [name]
    )
    assert_like(
        results,
        gcmr.gcmr("y ~ x", data, marginal="poisson", correlation=correlation).fit(
            cov_type="nonrobust"
        ),
    )


def test_a_nugget_that_runs_to_zero():
    data = example("poisson", "smoothness", 1, 120)[0]
    with_nugget, without = (
        gcmr.gcmr(
            "y ~ x", data, marginal="poisson", correlation=Matern(["east", "north"], nugget=flag)
        )
        for flag in (True, False)
    )
    assert_like(on_boundary(with_nugget, ["corr.nugget"]), without.fit())


def test_a_range_that_runs_to_zero():
    data = pd.DataFrame({"y": noise(100, -0.5), "east": np.arange(100), "north": 0})
    results = on_boundary(
        gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=Matern(["east", "north"])),
        ["corr.range"],
    )
    assert_like(results, gcmr.gcmr("y ~ 1", data, marginal="gaussian").fit())


def test_a_range_that_runs_to_infinity():
    data = example("gaussian", "exchangeable", 60, 6, seed=1)[0]
    data["y"] += (-1) ** (data["a"] + data["b"])  # neighbours are then the least alike
    model = gcmr.gcmr(
        "y ~ x",
        data,
        marginal="gaussian",
        correlation=Matern(["east", "north"], nugget=True),
        groups="id",
    )
    results = on_boundary(model, ["corr.range"])
    simpler = gcmr.gcmr(
        "y ~ x",
        data,
        marginal="gaussian",
        correlation=Exchangeable(),
        groups="id",
    ).fit()
    assert results.llf == pytest.approx(simpler.llf, abs=1e-5)
    assert results.bse["corr.nugget"] == pytest.approx(simpler.bse["corr.rho"], rel=1e-3)


@pytest.mark.parametrize("phi", [0.9995, -0.9995])
def test_gaussian_ar_near_a_unit_root(phi):
    y = noise(2000, phi)

    def cost(atanh):
        a = np.tanh(atanh)
        weights = np.r_[np.sqrt(1 - np.tanh(atanh) ** 2), np.full(1999, 1 - np.tanh(atanh))]
        whitened = np.r_[weights[0] * y[0], y[1:] - a * y[:-1]]
        residuals = whitened - weights * (weights @ whitened) / (weights @ weights)
        return 1000 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1) - np.log(weights[0])

    best = optimize.minimize_scalar(cost, bounds=(-7, 7), options={"xatol": 1e-9})
    results = gcmr.gcmr("y ~ 1", {"y": y}, marginal="gaussian", correlation=ARMA(1, 0)).fit()
    assert_allclose(
        [results.llf, results.params["ar.L1"]], [-best.fun, np.tanh(best.x)], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("phi", [0.99, -0.99])
def test_counts_near_a_unit_root(phi):
    model = gcmr.gcmr(
        "y ~ 1",
        {"y": stats.poisson.ppf(special.ndtr(noise(600, phi)), 6)},
        marginal="poisson",
        correlation=ARMA(1, 0),
    )
    results = model.fit()
    assert results.converged
    assert abs(results.params["ar.L1"] - phi) < 3 * results.bse["ar.L1"]


def test_an_overdifferenced_series_has_a_unit_moving_average():
    results = on_boundary(
        gcmr.gcmr("y ~ 1", {"y": np.diff(noise(200))}, marginal="gaussian", correlation=ARMA(0, 1)),
        ["ma.L1"],
    )
    assert results.params["ma.L1"] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("order", [(1, 1), (2, 2)])
def test_cancelling_roots(seed, order):
    data = {"y": np.random.default_rng(seed).poisson(4, 150)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = gcmr.gcmr("y ~ 1", data, marginal="poisson", correlation=ARMA(*order)).fit()
    assert results.converged
    assert results.llf >= gcmr.gcmr("y ~ 1", data, marginal="poisson").fit().llf
    assert np.isfinite(results.bse["Intercept"])
    assert results.bse.hasnans == any(warning.category is BoundaryWarning for warning in caught)


@pytest.mark.parametrize("correlation", [None, ARMA(1, 0)])
def test_separation(correlation):
    data = example("binary", "ar1", 1, 150)[0].assign(rare=lambda d: 1.0 * (d["t"] >= 140))
    data.loc[140:, "y"] = 0
    results = on_boundary(
        gcmr.gcmr("y ~ x + rare", data, marginal="binomial", correlation=correlation), ["rare"]
    )
    assert_like(
        results, gcmr.gcmr("y ~ x", data[:140], marginal="binomial", correlation=correlation).fit()
    )
    assert np.isnan(results.get_prediction().se).tolist() == [False] * 140 + [True] * 10
    with pytest.warns(BoundaryWarning, match="boundary.*separation"):
        assert (
            gcmr.gcmr("I(x > 0) ~ x", data, marginal="binomial", correlation=correlation)
            .fit()
            .bse.isna()
            .all()
        )


@pytest.mark.parametrize(
    ("marginal", "twin", "rest"),
    [
        ("poisson", stats.poisson, []),
        ("negbin", lambda mean: stats.nbinom(1e4, 1e4 / (1e4 + mean)), [1e-4]),
        ("negbin", lambda mean: stats.nbinom(2, 2 / (2 + mean)), [0.5]),
    ],
)
def test_counts_in_the_millions(marginal, twin, rest):
    x = noise(300, seed=1)
    data = {"y": twin(np.exp(16 + 0.3 * x)).ppf(special.ndtr(noise(300, 0.6))), "x": x}
    results = gcmr.gcmr("y ~ x", data, marginal=marginal, correlation=ARMA(1, 0)).fit()
    assert results.converged
    assert np.all(abs(results.params - [16, 0.3, *rest, 0.6]) < 3 * results.bse)
    assert results.quantile_residuals().std() == pytest.approx(1, abs=0.1)
    forecast = results.predict_conditional({"x": [0.0]})
    assert forecast.mean().item() == pytest.approx(
        forecast.sample(4000, rng=0).mean(axis=1).item(), abs=0.06 * forecast.var().item() ** 0.5
    )


def test_a_beta_response_next_to_one():
    data = example("beta", "ar1", 1, 100)[0]
    data.loc[50, "y"] = 1 - 1e-15
    model = gcmr.gcmr("y ~ x", data, marginal="beta", correlation=ARMA(1, 0))
    results = model.fit()
    assert results.converged
    assert_allclose(model.score(results.params) * results.bse, 0, atol=1e-4)


@pytest.mark.parametrize(
    "start",
    [
        [0, 0, 0, 0, 1, 0],
        [8, -5, 5, 5, 50, -0.99],
        [-9, 3, 3, 3, 1e-8, 0.999],
        [60, 0, 0, 0, 1e-3, 0.5],
    ],
)
def test_poor_starts(start, fitted):
    assert_like(
        CASES["epilepsy_ar1"].model().fit(start, cov_type="nonrobust"), fitted("epilepsy_ar1")
    )


@pytest.mark.parametrize("start", [[1, 0, 1e-5, 0.5], [1, 0, 1e4, 0.999999], [1, 0, 0.1, 0]])
def test_starts_where_the_likelihood_is_flat(start, fitted):
    assert_like(
        CASES["lansing_poisson"].model().fit(start, cov_type="nonrobust"), fitted("lansing_poisson")
    )


@pytest.mark.parametrize("method", ["newton", "lbfgs", "cg", "ncg", "nm", "powell"])
def test_every_optimiser(method, fitted):
    assert_like(CASES["rats"].model().fit(method=method), fitted("rats"))


def test_running_out_of_iterations_is_reported(capsys):
    with pytest.warns(ConvergenceWarning, match="did not converge.*maxiter"):
        results = CASES["polio"].model().fit(maxiter=1, disp=True)
    assert not results.converged
    assert "'converged': False" in capsys.readouterr().out
    assert "did not converge" in str(results.summary())


def test_some_of_a_block_fixed():
    _, model, _ = example("gaussian", "arma21", 1, 200)
    results = model.fit(fixed={"ar.L1": 1.3})
    assert results.converged
    assert_allclose((model.score(results.params) * results.bse).dropna(), 0, atol=1e-4)


def test_an_optimum_where_the_matrix_turns_singular():
    data = pd.DataFrame(
        {"a": np.tile([0, 0, 1, 1], 60), "b": np.tile([0, 1, 0, 1], 60), "id": np.arange(240) // 4}
    )
    # Each group follows one factor or the other, which takes correlations that add up to 1.
    factors, follows_a = np.random.default_rng(3).random((60, 2)) < 0.5, data["id"] % 2 == 0
    data["y"] = factors[data["id"], data["a"].where(follows_a, data["b"])]
    model = gcmr.gcmr(
        "y ~ 1", data, marginal="binomial", correlation=Crossed("a", "b"), groups="id"
    )
    results = on_boundary(model, ["corr.a", "corr.b"])
    assert 0 < np.linalg.eigvalsh(results.correlation_matrix(0))[0] < 1e-3
    assert results.llf > model.loglike([0, 0.4999, 0.4999])


def test_errors_where_an_unstructured_matrix_turns_singular():
    _, model, _ = example("binary", "unstructured", 17, 4, seed=4, likelihood="ep")
    results = on_boundary(model, model.param_names[2:])
    matrix = results.correlation_matrix(0).to_numpy()
    assert np.linalg.eigvalsh(matrix)[0] < 1e-4

    def given_first_two(matrix):
        explained = matrix[2:, :2] @ np.linalg.solve(matrix[:2, :2], matrix[:2, 2:])
        return explained[0, 1], np.sqrt(np.prod(1 - explained.diagonal()))

    centre, spread = given_first_two(matrix)
    partial = (matrix[2, 3] - centre) / spread

    def along_the_boundary(params):
        half = np.zeros((4, 4))
        half[np.triu_indices(4, 1)] = *params[2:], 0
        centre, spread = given_first_two(half + half.T + np.eye(4))
        return model.loglike([*params, centre + partial * spread])

    top, errors = newton_maximum(
        along_the_boundary, results.params[:-1].to_numpy(), np.full(7, 0.02)
    )
    assert_allclose((results.params[:-1] - top) / errors, 0, atol=0.01)
    assert_allclose(results.bse[:2], errors[:2], rtol=0.01)


def test_counts_with_the_most_negative_exchangeable_correlation():
    successes = np.random.default_rng(0).permuted(np.tile([1, 1, 0, 0, 0], (30, 1)), axis=1)
    data = {"y": successes.ravel(), "x": noise(150), "id": np.arange(150) // 5}
    model = gcmr.gcmr("y ~ x", data, marginal="binomial", correlation=Exchangeable(), groups="id")
    results = on_boundary(model, ["corr.rho"])
    assert results.params["corr.rho"] == pytest.approx(-1 / 4, abs=1e-4)
    held = model.fit(fixed={"corr.rho": results.params["corr.rho"]})
    assert_allclose(results.bse, held.bse, rtol=0.01)


@pytest.mark.parametrize(("marginal", "has_maximum"), [("gaussian", False), ("poisson", True)])
def test_exchangeable_with_the_groups_forgotten(marginal, has_maximum):
    data = example(marginal, "exchangeable")[0]
    model = gcmr.gcmr("y ~ x", data, marginal=marginal, correlation=Exchangeable())
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        results = model.fit()
    summary = " ".join(str(results.summary()).split())
    assert "Name the clusters with groups=" in summary
    assert results.converged == has_maximum == ("may have none" not in summary)
    assert results.bse.isna().all()
    assert model.fit(fixed={"corr.rho": 0.3}).converged


def test_toeplitz_cannot_follow_a_strong_autoregression():
    model = gcmr.gcmr(
        "y ~ 1", {"y": noise(300, 0.9) > 0}, marginal="binomial", correlation=Toeplitz(1)
    )
    assert on_boundary(model, ["corr.L1"]).params["corr.L1"] == pytest.approx(0.5, abs=2e-3)


def test_repeated_sites_with_a_nugget():
    data = example("gaussian", "matern15", 1, 60)[0]
    twice = pd.concat([data, data.assign(y=data["y"] + 0.5 * noise(60))], ignore_index=True)
    results = gcmr.gcmr(
        "y ~ x", twice, marginal="gaussian", correlation=Matern(["east", "north"], nugget=True)
    ).fit()
    assert results.correlation_matrix().iloc[0, 60] == pytest.approx(
        1 - results.params["corr.nugget"]
    )
    assert stats.multivariate_normal(
        results.fittedvalues, results.params["sigma"] ** 2 * results.correlation_matrix()
    ).logpdf(twice["y"]) == pytest.approx(results.llf)


@pytest.mark.parametrize("seed", [3, 11])
def test_unstructured_on_few_binary_groups_ends_on_a_singular_matrix_and_keeps_errors(seed):
    _, model, truth = example("binary", "unstructured", 10 + 5 * (seed % 3), seed=seed)
    with pytest.warns(BoundaryWarning, match="stops being positive definite"):
        results = model.fit(cov_type="nonrobust")
    assert results.converged
    assert results.llf > model.loglike(truth)
    assert results.bse.iloc[:2].between(0.05, 0.6).all()


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
@pytest.mark.parametrize("order", [2, 5])
def test_a_moving_average_of_a_trending_series_reaches_statsmodels_maximum(order):
    from statsmodels.tsa.arima.model import ARIMA

    months = np.arange(144)
    noise = np.random.default_rng(3).standard_normal(144)
    y = 0.01 * months + 0.15 * np.sin(2 * np.pi * months / 12) + 0.03 * noise
    results = gcmr.gcmr("y ~ 1", {"y": y}, marginal="gaussian", correlation=ARMA(0, order)).fit()
    with warnings.catch_warnings(action="ignore"):
        theirs = ARIMA(y, order=(0, 0, order)).fit()
    assert results.converged
    assert results.llf > theirs.llf - 0.05
    assert np.isfinite(results.bse["Intercept"])


def test_a_marginal_of_ones_own_with_no_variance():
    """Its coefficients were scaled by its shape, and so seemed to be at infinity."""
    margin, truth = MARGINS["own_hurdle"], np.array([1, -0.1, 0.9, 0.34, -0.2])
    data = draw(margin, DEPENDENCES["independence"], 4, 14, 0, truth)
    data["y"] *= 1e6
    model = model_of(margin, DEPENDENCES["independence"], data)
    results = model.fit()
    assert results.converged
    assert not results.on_boundary
    assert results.llf >= model.loglike(truth + np.log(1e6) * np.eye(5)[0])


def test_reml_says_what_to_do_where_the_coefficients_have_no_maximum(monkeypatch):
    root = restricted._root
    monkeypatch.setattr(restricted, "_root", lambda information: root(-information))
    with pytest.raises(DomainError, match=r"reml=True has no estimate.*Fit the plain model"):
        example("poisson", "ar1", 20, 4)[1].fit(reml=True)


@pytest.mark.parametrize(("marginal", "seed"), [("poisson", 23), ("binomial", 4)])
def test_a_crossed_level_and_slope_that_both_vanish_leave_the_fit_without_them(marginal, seed):
    random = np.random.default_rng(seed)
    subject, item = random.integers(0, [[30], [12]], (2, 200))
    x, own = random.standard_normal((2, 200))
    z = 0.6 * random.standard_normal(30)[subject] + 0.8 * own
    y = stats.poisson.ppf(special.ndtr(z), 2) if marginal == "poisson" else z > 0
    data = {"y": y, "x": x, "subject": subject, "item": item}
    with pytest.warns(BoundaryWarning, match="maximum on the boundary"):
        found = gcmr.gcmr("y ~ x + (1 | subject) + (x | item)", data, marginal=marginal).fit(
            cov_type="nonrobust"
        )
    without = gcmr.gcmr("y ~ x + (1 | subject)", data, marginal=marginal).fit(cov_type="nonrobust")
    assert found.converged
    assert found.llf == pytest.approx(without.llf, abs=1e-4 + 4 * found.llf_mcse)
    assert_allclose(found.bse[:3], without.bse, rtol=0.01)
