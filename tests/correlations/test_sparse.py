"""The sparse form against the dense one, in value, gradient, draws and prediction."""

import numpy as np
import pandas as pd
import pytest
from algebra import LEAVES, NOISE, panel, product, total, whole_matrix
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import lapack
from truths import assert_gradient
from zoo import example, ladder

import gcmr
from gcmr import correlations as cr
from gcmr._gaussian.cholesky import Factor, Pattern
from gcmr.correlations import CAR, Crossed, Shared
from gcmr.exceptions import DomainError, NotApplicableError

TWINS = {
    "crossed": total(LEAVES["site"], LEAVES["day"], NOISE),
    "map and noise": total(LEAVES["car"], NOISE),
    "map by time": product(LEAVES["car"], LEAVES["ar1"]),
    "map by second order": product(LEAVES["car"], LEAVES["ar2"]),
    "map and series": total(LEAVES["car"], product(LEAVES["site"], LEAVES["ar1"])),
    "map by a sum": total(product(LEAVES["car"], total(LEAVES["day"], LEAVES["ar2"])), NOISE),
}
CASES = {name: (twin.correlation, twin.params) for name, twin in TWINS.items()} | {
    "released": (Crossed("site", "t"), [0.3, 0.2]),
    "slopes": (Shared("site", slopes="x") + Shared("t"), [0.3, 0.2, 0.4, -0.5]),
}
RESPONSES = {
    "points": ("y ~ x", "gaussian", [0.3, 0.1, 1.2]),
    "binary": ("I(y > 0.5) ~ x", "binomial", [0.3, 0.1]),
    "mixed": ("interval(low, high) ~ x", "gaussian", [0.3, 0.1, 1.2]),
}


@pytest.fixture
def both(monkeypatch):
    """A model in the sparse form, however small it is, and in the dense one."""

    def make(name, response, **keywords):
        data = panel(n_times=10)
        data["low"] = data["y"].where(data.index % 3 > 0, np.floor(data["y"]))
        data["high"] = data["y"].where(data.index % 3 > 0, np.floor(data["y"]) + 1)
        (formula, marginal, params), (correlation, own) = RESPONSES[response], CASES[name]
        keywords |= {"marginal": marginal, "correlation": correlation, "groups": "id", "time": "t"}
        dense = gcmr.gcmr(formula, data, **keywords)
        monkeypatch.setattr("gcmr._planning.sizes.DENSE_BELOW", 10)
        monkeypatch.setattr("gcmr._planning.planner.forced", "sparse")
        model = gcmr.gcmr(formula, data, **keywords)
        assert all(piece.is_sparse for piece in model._specification.objective().plan.pieces)
        return data, model, dense, np.array(params + own)

    return make


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("response", RESPONSES)
def test_deterministic_values_and_gradients_are_the_dense_ones(name, response, both):
    _, model, dense, params = both(name, response, likelihood="ep")
    assert model.loglike(params) == pytest.approx(dense.loglike(params), abs=1e-8)
    assert_allclose(model.score(params), dense.score(params), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("response", ["binary", "mixed"])
def test_the_sampler_agrees_and_has_its_gradient(name, response, both):
    _, model, dense, params = both(name, response, n_draws=8192)
    assert model.loglike(params) == pytest.approx(dense.loglike(params), abs=0.02)
    model.n_draws = 64
    assert_gradient(model, params, tolerance=1e-5)


@pytest.mark.parametrize("likelihood", ["dt", "ce"])
def test_surrogates(likelihood, both):
    _, model, _, params = both("map and noise", "mixed", likelihood=likelihood)
    assert_gradient(model, params, tolerance=1e-5)


@pytest.mark.parametrize("name", TWINS)
def test_draws_and_predictions_are_those_of_the_matrix(name, both):
    data, model, _, params = both(name, "points")
    results = model.fit(fixed=dict(zip(model.param_names, params, strict=True)))
    assert_allclose(
        np.corrcoef(results.simulate(20_000, rng=0)), whole_matrix(TWINS[name], data), atol=0.04
    )
    new = data.drop_duplicates(["id", "site"])[:8].assign(t=[10, 11] * 4).reset_index(drop=True)
    cov, n = 1.44 * whole_matrix(TWINS[name], pd.concat([data, new], ignore_index=True)), len(data)
    weights = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    left = cov[n:, n:] - weights @ cov[:n, n:]
    prediction = results.predict_conditional(new)
    expected = 0.3 + 0.1 * new["x"] + weights @ (data["y"] - 0.3 - 0.1 * data["x"])
    assert_allclose(prediction.mean(), expected, atol=1e-7)
    assert_allclose(prediction.var(), left.diagonal(), atol=1e-7)
    assert_allclose(np.cov(prediction.sample(4000, rng=0)), left, atol=0.12)


def lattice(side):
    line = sparse.diags([1.0, 1.0], [-1, 1], (side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


@pytest.mark.parametrize("side", [5, 15, 70])
def test_the_factor_and_its_inverse_are_lapacks(side):
    """The largest is factorised in panels, and the others by LAPACK and in the leaves."""
    matrix = sparse.tril(4.2 * sparse.eye(side**2) - lattice(side)).tocoo()
    links = np.array([matrix.row, matrix.col], np.int64)
    pattern = Pattern(links, side**2, np.zeros(side**2, bool), 1.0)
    assert pattern.has_dense_core == (side < 70)
    at = pattern.locate(*pattern.place[links])
    factor = Factor(pattern, np.bincount(at, matrix.data, pattern.starts[-1]))
    values = 4.2 - np.add.outer(*[2 * np.cos(np.arange(1, side + 1) * np.pi / (side + 1))] * 2)
    assert factor.log_det == pytest.approx(np.log(values).sum())
    is_first = links[1] == side + 2
    column = factor.solve(1.0 * (np.arange(side**2) == pattern.place[side + 2]))[pattern.place]
    assert_allclose((4.2 * column - lattice(side) @ column)[side + 2], 1)
    assert_allclose(factor.inverse()[at][is_first], column[links[0, is_first]])
    assert factor.inverse()[pattern.diagonal].sum() == pytest.approx((1 / values).sum())


def test_panels_with_several_strips_below_them():
    """Cliques, of which the last is linked to all the others."""
    cliques = np.repeat(np.arange(13), [220] * 12 + [300])
    is_linked = (cliques[:, None] == cliques) | (cliques[:, None] == 12)
    links = np.array(np.nonzero(np.tril(is_linked)))
    pattern = Pattern(links, len(cliques), np.zeros(len(cliques), bool), 4.0)
    assert not pattern.has_dense_core
    entries = np.random.default_rng(0).uniform(-1, 1, links.shape[1]) + 100 * (links[0] == links[1])
    matrix = sparse.coo_array((entries, tuple(links))).toarray()
    at = pattern.locate(*pattern.place[links])
    factor = Factor(pattern, np.bincount(at, entries, pattern.starts[-1]))
    root = np.linalg.cholesky(matrix + np.tril(matrix, -1).T)
    assert factor.log_det == pytest.approx(2 * np.log(root.diagonal()).sum(), rel=1e-12)
    assert_allclose(factor.inverse()[at], lapack.dpotri(root, True)[0][tuple(links)], atol=1e-14)


@pytest.mark.parametrize("diagonal", [3.99, np.nan])
def test_panels_refuse_a_matrix_that_is_not_positive_definite(diagonal):
    """The least eigenvalue is negative by 0.006, so only the last panels can tell."""
    matrix = sparse.tril(4 * sparse.eye(70**2) - lattice(70)).tocoo()
    links = np.array([matrix.row, matrix.col], np.int64)
    pattern = Pattern(links, 70**2, np.zeros(70**2, bool), 1.0)
    values = np.bincount(pattern.locate(*pattern.place[links]), matrix.data, pattern.starts[-1])
    values[pattern.diagonal[pattern.core[0] if np.isnan(diagonal) else slice(None)]] = diagonal
    with pytest.raises(DomainError, match="not positive definite"):
        Factor(pattern, values)


@pytest.fixture(scope="module")
def archipelago():
    """Two maps and some islands, with a tenth of the responses missing, and the fit."""
    adjacency = sparse.block_diag([lattice(48), lattice(6), np.zeros((5, 5))])
    random, n = np.random.default_rng(0), adjacency.shape[0]
    data = pd.DataFrame({"x": random.standard_normal(n), "y": random.poisson(2, n)})
    keywords = {"marginal": "poisson", "correlation": CAR(adjacency), "memory_limit": 0.2}
    data["y"] = gcmr.gcmr("y ~ x", data, **keywords).simulate([0.5, 0.3, 0.9], rng=0)[0]
    data["seen"] = data["y"].mask(random.random(n) < 0.1)
    return data, adjacency, gcmr.gcmr("seen ~ x", data, **keywords).fit()


def test_a_large_map_has_errors_profiles_residuals_and_predictions(archipelago):
    data, adjacency, results = archipelago
    assert results.converged
    assert (abs(results.params - [0.5, 0.3, 0.9]) < 3 * results.bse).all()
    assert_allclose(results.profile("x").conf_int(), results.conf_int().loc["x"], atol=1e-3)
    residuals = results.quantile_residuals().reindex(data.index)
    assert stats.kstest(residuals.dropna(), "norm").pvalue > 0.01
    first, second = adjacency.nonzero()
    assert abs(np.nanmean(residuals.to_numpy()[first] * residuals.to_numpy()[second])) < 0.05
    assert len(results.plot_diagnostics().axes) == 5
    gaps = data[data["seen"].isna()]
    errors = results.predict_conditional(gaps).mean() - gaps["y"]
    assert np.mean(errors**2) < 0.85 * np.mean((results.predict(gaps) - gaps["y"]) ** 2)
    with pytest.raises(NotApplicableError, match="dense matrix"):
        results.model.loglikeobs(results.params)


def test_too_much_fill_is_refused_before_it_is_allocated():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(3000, size=(30_000, 2)), columns=["a", "b"])
    data["y"] = random.standard_normal(len(data))
    with pytest.raises(MemoryError, match=r"sparse factor .* raise memory_limit="):
        gcmr.gcmr("y ~ (1 | a) + (1 | b)", data, marginal="gaussian", memory_limit=0.1)


def test_a_negative_crossed_term_falls_back_to_the_dense_form():
    data = pd.DataFrame(np.indices((30, 10)).reshape(2, -1).T, columns=["a", "b"])
    data["y"] = np.random.default_rng(0).standard_normal(300)
    model = gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=Crossed("a", "b"))
    same = [np.equal.outer(*[data[name].to_numpy()] * 2) for name in "ab"]
    for a, b in (0.2, 0.1), (-0.05, 0.1):
        matrix = a * same[0] + b * same[1] + (1 - a - b) * np.eye(300)
        expected = stats.multivariate_normal(cov=matrix).logpdf(data["y"])
        assert model.loglike([0, 1, a, b]) == pytest.approx(expected)


def test_a_map_whose_noise_has_no_share_is_the_map_alone():
    data, alone, truth = example("gaussian", "car", 1, 300)
    edges = pd.DataFrame(np.argwhere(ladder(300)))
    noisy = gcmr.gcmr(
        "y ~ x", data, marginal="gaussian", correlation=cr.CAR(edges, "t") + cr.Independence()
    )
    assert noisy.loglike([*truth[:3], 1, truth[3]]) == pytest.approx(alone.loglike(truth))
