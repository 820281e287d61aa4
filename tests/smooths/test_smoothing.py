"""Estimates with smooths, against dense algebra, and with every marginal and correlation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from truths import central_gradient, normal_log_density

import gcmr
from gcmr._fitting.penalty import Penalty
from gcmr._fitting.smoothing import _Search
from gcmr.correlations import ARMA
from gcmr.exceptions import BoundaryWarning


def series(family, n=160, phi=0.5, seed=0, height=0.8):
    random, t = np.random.default_rng(seed), np.arange(n)
    z = np.linalg.cholesky(phi ** abs(t - t[:, None])) @ random.standard_normal(n)
    data = pd.DataFrame({"t": t, "x": random.uniform(size=n), "id": t // 4})
    eta = 1 + height * (np.sin(6 * t / n) + np.cos(5 * data["x"]))
    y = eta + 0.7 * z if family == "gaussian" else stats.poisson.ppf(special.ndtr(z), np.exp(eta))
    return data.assign(y=y)


def columns_of(results):
    """The unpenalised columns, and each curve's penalised ones."""
    fit, exog = results._fit, results.model.exog
    is_plain = fit.estimate.weights[: exog.shape[1]] == 0
    return exog[:, is_plain], [exog[:, own] for own in fit.objective.curves]


def assert_same(results, fitted, criterion):
    errors = results.get_prediction(which="linear").se
    assert abs((results.predict(which="linear") - fitted) / errors).max() < 0.02
    assert_allclose(results._fit.estimate.integrated_llf, criterion, atol=0.01)


@pytest.mark.parametrize("reml", [False, True])
def test_a_gaussian_fit_is_the_linear_mixed_model(reml):
    data = series("gaussian")
    y, lags = data["y"].to_numpy(), abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    model = gcmr.gcmr("y ~ s(t) + s(x)", data, marginal="gaussian", correlation=ARMA(1, 0))
    results = model.fit(reml=reml)
    x, curves = columns_of(results)

    def solved(free):
        prior = sum(np.exp(log) * z @ z.T for log, z in zip(free[2:], curves, strict=True))
        cov = np.exp(2 * free[0]) * np.tanh(free[1]) ** lags + prior
        inverse = np.linalg.inv(cov)
        mean = x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        value = normal_log_density(y - mean, cov)
        value -= reml * 0.5 * np.linalg.slogdet(x.T @ inverse @ x / (2 * np.pi))[1]
        return -value, mean + prior @ inverse @ (y - mean)

    best = optimize.minimize(lambda free: solved(free)[0], [0, 0.5, -1, -1])
    assert_same(results, solved(best.x)[1], -best.fun)
    expected = np.array([np.exp(best.x[0]), np.tanh(best.x[1])])
    assert abs((results.params[-2:] - expected) / results.bse[-2:]).max() < 0.02
    assert_allclose(results.llf, model.loglike(results.params))


@pytest.mark.parametrize("reml", [False, True])
def test_counts_maximise_laplaces_approximation(reml):
    data = series("poisson", phi=0)
    results = gcmr.gcmr("y ~ s(t) + s(x)", data, marginal="poisson").fit(reml=reml)
    (x, curves), y = columns_of(results), data["y"].to_numpy()
    design, sizes = np.hstack([x, *curves]), [x.shape[1], *(z.shape[1] for z in curves)]

    def solved(logs):
        weights, b = np.repeat([0, *np.exp(logs)], sizes), np.eye(design.shape[1])[0] * 1.5
        for _ in range(15):
            mean = np.exp(design @ b)
            information = design.T @ (mean[:, None] * design) + np.diag(weights)
            b += np.linalg.solve(information, design.T @ (y - mean) - weights * b)
        own = slice(0 if reml else sizes[0], None)
        value = stats.poisson.logpmf(y, mean).sum()
        value += stats.norm.logpdf(b[sizes[0] :], 0, weights[sizes[0] :] ** -0.5).sum()
        value -= 0.5 * np.linalg.slogdet(information[own, own] / (2 * np.pi))[1]
        return -value, design @ b, len(b) - weights @ np.linalg.inv(information).diagonal()

    best = optimize.minimize(lambda logs: solved(logs)[0], [1, 1])
    assert_same(results, solved(best.x)[1], -best.fun)
    assert_allclose(results.aic, -2 * results.llf + 2 * solved(best.x)[2], atol=0.1)


def test_unconditional_errors_are_the_posterior_mean_square():
    data = series("gaussian", phi=0, height=0.2)
    model = gcmr.gcmr("y ~ s(t)", data, marginal="gaussian")
    results = model.fit(reml=True, fixed={"sigma": 0.7}, cov_type="unconditional")
    x, y, estimate = model.exog, data["y"].to_numpy() / 0.7, results.fittedvalues.to_numpy()
    logs, squares = [], []
    for sd in np.linspace(0.001, 3, 1500):
        cov = np.linalg.inv(x.T @ x / 0.49 + np.diag([0, 0] + [sd**-2] * 8))
        mean = cov @ x.T @ y / 0.7
        logs.append(0.5 * (np.linalg.slogdet(cov)[1] + y @ x @ mean / 0.7) - 8 * np.log(sd))
        squares.append(np.sum(x @ cov * x, axis=1) + (x @ mean - estimate) ** 2)
    expected = np.sqrt(special.softmax(logs) @ squares)
    assert_allclose(results.get_prediction().se, expected, rtol=0.03)
    assert (
        np.mean(
            expected
            / model.fit(reml=True, fixed={"sigma": 0.7}, cov_type="nonrobust").get_prediction().se
        )
        > 1.05
    )


def test_the_slopes_of_the_penalty_and_of_the_criterion():
    random = np.random.default_rng(0)
    penalty, at = Penalty(*random.uniform(0.5, 2, (5, 3))), random.normal(size=3)
    by_differences = central_gradient(
        lambda x: penalty.added_to(x, 0.0, np.empty(0))[0], at, np.full(3, 1e-5)
    )
    assert_allclose(penalty.added_to(at, 0.0, 0 * at)[1], by_differences, rtol=1e-6)
    objective = gcmr.gcmr("y ~ s(t) + s(x)", series("poisson"), marginal="poisson")._specification
    rounds = _Search(objective.objective(), np.full(19, np.nan), 100, False)
    first = rounds.first_round(None, "bfgs")
    criterion = first.expansion._criterion(first.logs, first.start.params)
    at = first.logs + np.array([1, -2])
    by_differences = central_gradient(lambda x: criterion(x)[0], at, np.full(2, 1e-4))
    assert_allclose(criterion(at)[1], by_differences, rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_straight_line_is_an_ordinary_outcome(family):
    data = series(family, height=0, seed=1)
    keywords = {"marginal": family, "correlation": ARMA(1, 0)}
    smooth, line = (
        gcmr.gcmr(f"y ~ {term}", data, **keywords).fit(cov_type="nonrobust")
        for term in ("s(x)", "x")
    )
    assert_allclose(smooth.smooth_terms()["edf"], 1, atol=0.01)
    same = ["s(x)[linear]", "ar.L1"], ["x", "ar.L1"]
    assert_allclose(smooth.params[same[0]], line.params[same[1]], atol=0.01 * line.bse["x"])
    assert_allclose(smooth.bse[same[0]], line.bse[same[1]], rtol=0.01)
    assert_allclose(smooth.aic, line.aic, atol=0.03)
    assert_allclose(smooth.smooth_terms()["pvalue"], line.pvalues["x"], atol=0.01)


@pytest.mark.parametrize("seed", [11, 15, 16, 17, 22])
def test_a_persistent_correlation_takes_the_place_of_a_curve(seed):
    """From a supple start these end at a lesser maximum, or swing about."""
    data = series("gaussian", n=100, phi=0.8, seed=seed, height=0)
    keywords = {"marginal": "gaussian", "correlation": ARMA(1, 0)}
    smooth, line = (
        gcmr.gcmr(f"y ~ {term}", data, **keywords).fit() for term in ("s(t, k=20)", "t")
    )
    assert smooth._fit.estimate.integrated_llf > line.llf - 0.01
    assert smooth.smooth_terms()["edf"].item() < 3


def test_one_answer_however_it_is_written():
    data = series("poisson").assign(copies=lambda table: 1 + table["id"] % 3)
    keywords = {"marginal": "poisson", "freq_weights": "copies"}
    first = gcmr.gcmr("y ~ s(t) + s(x) + (1 | id)", data, **keywords).fit(cov_type="nonrobust")
    moved = data.assign(t=1e6 - 50 * data["t"]).sample(frac=1, random_state=0)
    second = gcmr.gcmr("y ~ (1 | id) + s(x) + s(t)", moved, **keywords).fit(cov_type="nonrobust")
    copies = [
        data[data["copies"] > n].assign(id=lambda d, n=n: d["id"] + 100 * n) for n in range(3)
    ]
    written_out = pd.concat(copies, ignore_index=True)
    third = gcmr.gcmr("y ~ s(t) + s(x) + (1 | id)", written_out, marginal="poisson").fit(
        cov_type="nonrobust"
    )
    errors = first.get_prediction().se
    for other, fitted in (second, second.fittedvalues), (third, third.predict(data)):
        assert abs((fitted - first.fittedvalues) / errors).max() < 0.01
        assert_allclose(other.aic, first.aic, atol=0.05)


def test_columns_that_other_terms_span_are_shrunk():
    data = series("poisson").assign(month=lambda table: table["t"] % 12)
    both, plain = (
        gcmr.gcmr(f"y ~ C(month){more}", data, marginal="poisson", correlation=ARMA(1, 0)).fit()
        for more in (" + s(month, period=12)", "")
    )
    assert both.converged
    assert_allclose(both.fittedvalues, plain.fittedvalues, rtol=1e-3)
    assert_allclose(both.aic, plain.aic, atol=0.05)


def assert_finds_the_line(margin, dependence, n_groups):
    """The truth is straight, so the curve must agree with the fit of a line."""
    data, model, _ = zoo.example(margin, dependence, n_groups)
    margin, dependence = zoo.MARGINS[margin], zoo.DEPENDENCES[dependence]
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        line = model.fit()
        smooth = zoo.model_of(margin, dependence, data, f"{margin.response} ~ s(x, k=5)").fit()
    assert smooth.converged
    assert -0.02 < smooth._fit.estimate.integrated_llf - line.llf < 5
    assert abs(smooth.params["s(x, k=5)[linear]"] - line.params["x"]) < 2 * line.bse["x"]
    return smooth


@pytest.mark.parametrize("margin", zoo.MARGINS)
def test_every_marginal(margin, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.tight_layout", lambda _: None)  # which is slow
    points = assert_finds_the_line(margin, "ar1", 25).plot_smooths().axes[0].lines[1].get_ydata()
    assert len(points) == 150
    assert np.isfinite(points).all()


@pytest.mark.parametrize("dependence", zoo.DEPENDENCES)
def test_every_correlation(dependence):
    assert_finds_the_line("poisson", dependence, 20)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
@pytest.mark.parametrize(("skew", "k"), [(3, 30), (4, 20)])
def test_the_smoothness_of_a_skewed_covariate_is_the_maximum(skew, k):
    random = np.random.default_rng(0)
    u = random.normal(size=600)
    y = np.sin(2 * u) + 0.2 * random.normal(size=600)
    results = gcmr.gcmr(f"y ~ s(x, k={k})", {"x": np.exp(skew * u), "y": y}, marginal="gaussian")
    results = results.fit(reml=True)
    exog = results.model.exog

    def restricted_likelihood_and_edf(log_weight):
        stacked = np.vstack([exog, np.eye(k)[2:] * np.exp(log_weight / 2)])
        q, r = np.linalg.qr(np.column_stack([stacked, np.r_[y, np.zeros(k - 2)]]))
        logs = np.log(abs(r.diagonal()))
        value = (k - 2) * log_weight / 2 - 598 * logs[-1] - logs[:-1].sum()
        return value, np.sum(q[:600, :k] ** 2) - 1

    edf = max(map(restricted_likelihood_and_edf, np.arange(-60, 0, 0.25)))[1]
    assert results.converged
    assert results.smooth_terms()["edf"].item() == pytest.approx(edf, abs=0.2)
    with pytest.raises(ValueError, match=r"so skewed.*s\(log\(x\)\)"):
        gcmr.gcmr("y ~ s(x, k=30)", {"x": np.exp(8 * u), "y": y}, marginal="gaussian")
