"""Default fits against maxima found without gcmr, and the honesty of the Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, MAXIMA, errors
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from truths import ar1_filter, exchangeable_log_probability, latent_bounds, newton_maximum
from zoo import example

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Matern
from gcmr.exceptions import AccuracyWarning


@pytest.mark.parametrize("name", CASES)
def test_default_fit(name, fitted):
    results = fitted(name)
    shift, spread, llf = errors(name, results.params, results.bse, results.llf)
    assert results.converged
    assert shift < 0.03
    assert spread < 0.03
    assert llf < (0.25 if name.endswith("series") else 0.05 if results.llf_mcse else 1e-3)
    assert results.llf == pytest.approx(results.model.loglike(results.params), abs=1e-6)


@pytest.mark.parametrize("name", ["count_series", "binary_series"])
def test_recorded_maxima_of_the_series_are_those_of_quadrature(name):
    data, known = CASES[name].data(), MAXIMA[name]

    def loglike(params):
        eta = params[0] + params[1] * data["x"].to_numpy()
        twin = (
            stats.poisson(np.exp(eta))
            if name == "count_series"
            else stats.bernoulli(special.expit(eta))
        )
        return ar1_filter(*latent_bounds(twin, data["y"].to_numpy()), params[2], n_nodes=40)[
            0
        ].sum()

    # One Newton step, which is nil only at the maximum.
    start, scale = np.array(known["params"]), np.array(known["bse"])
    params, bse = newton_maximum(loglike, start, scale, n_steps=1)
    assert max(errors(name, params, bse, loglike(params))) < 2e-3


def test_gaps_are_integrated_out():
    data, _, truth = example("poisson", "ar1", 1, 120)
    kept = data[np.random.default_rng(0).random(120) < 0.6]
    bounds = latent_bounds(
        stats.poisson(np.exp(truth[0] + truth[1] * kept["x"])), kept["y"].to_numpy()
    )
    expected = ar1_filter(*bounds, truth[2], np.diff(kept["t"], prepend=0))[0].sum()
    by_time = gcmr.gcmr("y ~ x", kept, marginal="poisson", correlation=ARMA(1, 0), time="t")
    by_nan = gcmr.gcmr(
        "y ~ x", data.assign(x=kept["x"]), marginal="poisson", correlation=ARMA(1, 0)
    )
    assert by_time.loglike(truth) == pytest.approx(expected, abs=2e-3)
    assert by_nan.loglike(truth) == by_time.loglike(truth)


@pytest.mark.parametrize("size", [5, 300])
def test_exchangeable_is_exact(size):
    data, model, truth = example("binary", "exchangeable", 3, size)
    lower, upper = latent_bounds(
        stats.bernoulli(special.expit(truth[0] + truth[1] * data["x"])), data["y"].to_numpy()
    )
    groups = data.groupby("id").indices.values()
    expected = sum(
        exchangeable_log_probability(lower[rows], upper[rows], truth[2]) for rows in groups
    )
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-8)


def binary_series(n, phi):
    noise = np.random.default_rng(3).standard_normal(n + 500)
    return pd.DataFrame({"y": signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise)[500:] > 0.3})


@pytest.mark.parametrize(("n", "phi"), [(100, 0.8), (1000, 0.8), (8000, 0.8), (3000, 0.98)])
@pytest.mark.filterwarnings("ignore:The Monte Carlo error")
def test_llf_mcse_is_the_error_over_seeds(n, phi):
    data, fixed = binary_series(n, phi), {"Intercept": -0.5, "ar.L1": phi}
    exact = ar1_filter(
        *latent_bounds(stats.bernoulli(special.expit(-0.5)), data["y"].to_numpy(float)),
        phi,
        n_nodes=90,
    )[0].sum()
    found = []
    for seed in range(20):
        model = gcmr.gcmr(
            "y ~ 1", data, marginal="binomial", correlation=ARMA(1, 0), rng=seed, n_draws=256
        )
        results = model.fit(fixed=fixed, cov_type="nonrobust")
        found.append((results.llf - exact, results.llf_mcse))
    error, claimed = np.sqrt(np.mean(np.square(found), axis=0))
    assert 0.5 < claimed / error < 2


def test_params_mcse_is_the_spread_over_seeds():
    fits = [
        example("binary", "exponential", 1, 80, rng=seed, n_draws=128)[1].fit(cov_type="nonrobust")
        for seed in range(24)
    ]
    ratio = fits[0].params_mcse / np.std([fit.params for fit in fits], axis=0, ddof=1)
    assert np.all((ratio > 0.5) & (ratio < 2))
    assert 0.5 < fits[0].llf_mcse / np.std([fit.llf for fit in fits], ddof=1) < 2


def test_draws_are_raised_by_default_and_too_few_are_reported():
    keywords = {"marginal": "binomial", "correlation": ARMA(1, 0)}
    model = gcmr.gcmr("y ~ 1", binary_series(450, 0.97), **keywords)
    results = model.fit(cov_type="nonrobust")
    assert results.n_draws == model.n_draws > 256
    assert results.llf == pytest.approx(model.loglike(results.params), abs=1e-6)
    with pytest.warns(AccuracyWarning, match="Raise n_draws"):
        gcmr.gcmr("y ~ 1", binary_series(450, 0.97), n_draws=64, **keywords).fit(
            cov_type="nonrobust"
        )


def test_vecchia_is_close_to_the_dense_fit_and_equal_with_all_neighbours():
    data, dense, truth = example("poisson", "matern15", 1, 400)

    def vecchia(neighbors):
        return gcmr.gcmr(
            "y ~ x",
            data,
            marginal="poisson",
            correlation=Matern(["east", "north"], 1.5, True, neighbors=neighbors),
        )

    assert vecchia(399).loglike(truth) == pytest.approx(dense.loglike(truth), abs=1e-8)
    exact, model = dense.fit(), vecchia(20)
    results = model.fit()
    assert_allclose((results.params - exact.params) / exact.bse, 0, atol=0.1)
    assert model.loglikeobs(truth).sum() == pytest.approx(model.loglike(truth), abs=1e-8)
    new = data.iloc[:40].assign(east=data["east"] + 0.3)
    assert_allclose(
        results.predict_conditional(new, parameter_uncertainty=False).mean(),
        exact.predict_conditional(new, parameter_uncertainty=False).mean(),
        rtol=0.02,
    )
    latent = np.corrcoef(
        gcmr.gcmr("x ~ 1", data, marginal="gaussian", correlation=model.correlation).simulate(
            [0, 1, *truth[2:]], 10_000, rng=0
        )
    )
    assert_allclose(
        latent,
        exact.model.fit(
            fixed=dict(zip(dense.param_names, truth, strict=True))
        ).correlation_matrix(),
        atol=0.05,
    )


@pytest.mark.parametrize(
    ("correlation", "params"),
    [(ARMA(2, 1), [0.5, 0.2, 0.3]), (Exchangeable(), [0.3]), (Matern("t"), [2.0])],
)
def test_chains_form_no_square_matrix(correlation, params):
    data = binary_series(60_000, 0.5).assign(t=np.arange(60_000))
    model = gcmr.gcmr(
        "y ~ 1", data, marginal="binomial", correlation=correlation, memory_limit=0.01, n_draws=64
    )
    assert np.isfinite(model.score([-0.5, *params])).all()


def test_a_dense_problem_too_large_is_refused_at_once():
    data = pd.DataFrame(
        np.random.default_rng(0).random((100_000, 3)), columns=["y", "east", "north"]
    )
    with pytest.raises(
        MemoryError, match=r"100000 rows needs about 1\.19e\+03 GiB.*neighbors=30.*memory_limit="
    ):
        gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=Matern(["east", "north"]))
    with pytest.raises(MemoryError):
        gcmr.gcmr(
            "y ~ 1",
            data[:500],
            marginal="gaussian",
            correlation=Matern(["east", "north"]),
            memory_limit=0.01,
        )
