"""Where new rows stand, on what scale they are given, and how they are drawn together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr import correlations as cr


def held(formula, data, params, **keywords):
    model = gcmr.gcmr(formula, data, **{"marginal": "gaussian", **keywords})
    return model.fit(fixed=dict(zip(model.param_names, params, strict=True)))


@pytest.mark.parametrize("lacking", ["x", "y"])
@pytest.mark.parametrize("count", [1, 3])
def test_future_rows_are_not_the_dropped_ones(lacking, count):
    data = example("gaussian", "ar1", 1, 50)[0][["y", "x"]].copy()
    data.loc[0, lacking] = np.nan
    results = held("y ~ x", data, [1, 0.5, 1, 0.9], correlation=cr.ARMA(1, 0))
    found = results.predict_conditional(pd.DataFrame({"x": np.zeros(count), "y": np.nan}))
    last = data["y"].iloc[-1] - 1 - 0.5 * data["x"].iloc[-1]
    assert_allclose(found.mean(), 1 + last * 0.9 ** np.arange(1, count + 1))


def test_a_row_that_could_be_either_is_warned_of():
    data = example("gaussian", "ar1", 1, 50)[0][["y"]].copy()
    data.loc[0, "y"] = np.nan
    results = held("y ~ 1", data, [0, 1, 0.9], correlation=cr.ARMA(1, 0))
    with pytest.warns(UserWarning, match="row 0 are taken as the fitted table's own"):
        assert_allclose(results.predict_conditional(data[:1]).mean(), 0.9 * data["y"][1])


def test_ordinal_numbers_keep_their_scale():
    data, scores = example("ordinal", "ar1", 10, 4, 1)[0], np.array([1, 2, 5, 10])
    data["y"] = scores[data["y"]]
    results = gcmr.gcmr(
        "y ~ x", data, marginal="ordinal", correlation=cr.ARMA(1, 0), groups="id"
    ).fit()
    chances = results.predict().to_numpy()
    assert_allclose(results.fittedvalues, chances @ scores)
    assert_allclose(results.resid, data["y"] - chances @ scores)
    assert_allclose(results.predict(which="var"), chances @ scores**2 - (chances @ scores) ** 2)
    simulated = np.corrcoef(results.simulate(20_000, rng=0)[:4])
    assert_allclose(results.correlation_matrix(0, "response"), simulated, atol=0.02)
    prediction = results.predict_conditional({"id": [3], "x": 0.3})
    masses = prediction.pmf([scores]).to_numpy()[0]
    assert_allclose(prediction.summary_frame()["mean"], masses @ scores)
    spread = masses @ abs(np.subtract.outer(scores, scores)) @ masses
    assert_allclose(prediction.crps(5), masses @ abs(scores - 5) - spread / 2)


def total_variance(matrix, n_observed):
    cross = matrix[:n_observed, n_observed:].sum(axis=1)
    return matrix[n_observed:, n_observed:].sum() - cross @ np.linalg.solve(
        matrix[:n_observed, :n_observed], cross
    )


@pytest.mark.parametrize("kind", ["exchangeable", "series", "vecchia"])
def test_totals_have_the_variance_of_dense_algebra(kind):
    random, n, k = np.random.default_rng(0), 400, 300
    data = pd.DataFrame(random.random((n + k, 3)), columns=["y", "east", "north"])
    data["t"], data["id"] = random.permutation(n + k), 0
    if kind == "vecchia":  # the new sites lie mostly beyond the observed ones
        data.loc[n:, "east"] += 0.7
    points = data[["east", "north"]].to_numpy()
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    correlation, value, matrix = {
        "exchangeable": (cr.Exchangeable(), 0.3, 0.3 + 0.7 * np.eye(n + k)),
        "series": (
            cr.ARMA(1, 0),
            0.95,
            0.95 ** abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)),
        ),
        "vecchia": (cr.Matern(["east", "north"], neighbors=20), 0.2, np.exp(-apart / 0.2)),
    }[kind]
    results = held("y ~ 1", data[:n], [0.5, 1, value], correlation=correlation, time="t")
    prediction = results.predict_conditional(data[n:])
    draws = prediction.sample(3000, rng=0)
    assert draws.sum().var() == pytest.approx(total_variance(matrix, n), rel=0.1)
    assert_allclose(draws.var(axis=1), prediction.var(), rtol=0.15)


def test_joint_draws_of_counts_keep_each_rows_distribution():
    data, _, truth = example("poisson", "ar1", 1, 700)
    is_new = data["t"] % 100 < 2
    results = held(
        "y ~ x", data[~is_new], truth, marginal="poisson", correlation=cr.ARMA(1, 0), time="t"
    )
    prediction = results.predict_conditional(data[is_new])
    draws = prediction.sample(3000, rng=0)
    assert_allclose((draws <= 2).mean(axis=1), prediction.cdf(2), atol=0.035)
    assert np.corrcoef(draws[2:4])[0, 1] > 0.3


@pytest.mark.parametrize("size", [10, 5000, 10**6])
@pytest.mark.parametrize("marginal", ["negbin", "zinb", gcmr.marginals.Hurdle("negbin")])
def test_independent_counts_of_any_size_have_their_marginal_moments(marginal, size):
    random = np.random.default_rng(0)
    counts = np.ceil(random.gamma(3, size / 3, 400)) * (random.random(400) > 0.6)
    results = gcmr.gcmr("y ~ 1", {"y": counts}, marginal=marginal).fit()
    found, new = results.predict_conditional({"x": [0]}), {"x": [0]}
    expected = [results.predict(new), results.predict(new, "var")]
    assert_allclose([found.mean(), found.var()], expected, rtol=5e-4)
