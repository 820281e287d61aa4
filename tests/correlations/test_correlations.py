"""One suite for every correlation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from truths import assert_gradient, mixed_log_probability
from zoo import DEPENDENCES, MARGINS, draw, example, model_of, true_bounds

from gcmr import correlations

every_correlation = pytest.mark.parametrize("name", DEPENDENCES)


def untidy(margin, name, n_groups, size, **keywords):
    """Shuffled rows, some with no response; the rows that have one; the model; the truth."""
    margin, dependence = MARGINS[margin], DEPENDENCES[name]
    data = draw(margin, dependence, n_groups, size).sample(frac=1, random_state=1)
    data.iloc[::7, data.columns.get_loc("y")] = np.nan
    model = model_of(margin, dependence, data, **keywords)
    return data, data.dropna(), model, np.array(margin.params + dependence.params, float)


def held_at(model, truth):
    return model.fit(fixed=dict(zip(model.param_names, truth, strict=True)))


def dense_matrix(name, data):
    matrix = np.zeros((len(data),) * 2)
    for rows in data.groupby("id").indices.values():
        matrix[np.ix_(rows, rows)] = DEPENDENCES[name].matrix(data.iloc[rows])
    return matrix


def test_the_suite_has_every_correlation():
    data = draw(MARGINS["gaussian"], DEPENDENCES["ar1"], 2, 4)
    covered = {type(dependence.make(data)).__name__ for dependence in DEPENDENCES.values()}
    assert covered >= set(correlations.__all__) - {"Correlation", "Parameter", "Related"}  # a term


@every_correlation
def test_public_matrix_is_the_twin(name):
    dependence = DEPENDENCES[name]
    rows = draw(MARGINS["gaussian"], dependence, 1, 9)
    correlation = dependence.make(rows)
    if isinstance(correlation, correlations.Shared):  # which alone is singular
        correlation += correlations.Independence()
    found = correlation.matrix(np.array(dependence.params), rows.assign(time=rows["t"]))
    assert_allclose(found, dependence.matrix(rows), atol=1e-12)


@every_correlation
def test_gaussian_responses_are_multivariate_normal(name):
    _, used, model, truth = untidy("gaussian", name, 5, 12)
    matrix, mean = dense_matrix(name, used), truth[0] + truth[1] * used["x"]
    expected = stats.multivariate_normal(mean, truth[2] ** 2 * matrix).logpdf(used["y"])
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-9)
    results = held_at(model, truth)
    assert_allclose(results.correlation_matrix(), matrix, atol=1e-12)
    assert_allclose(results.correlation_matrix(scale="response"), matrix, atol=1e-9)
    assert results.llf_mcse == 0


@pytest.mark.parametrize("name", sorted(DEPENDENCES.keys() - {"vecchia"}))
def test_gaussian_rows_are_predicted_in_time_order(name):
    _, used, model, truth = untidy("gaussian", name, 5, 12)
    ordered = used.sort_values(["id", "t"])
    factor = linalg.cholesky(truth[2] ** 2 * dense_matrix(name, ordered), lower=True)
    innovations = linalg.solve_triangular(
        factor, ordered["y"] - truth[0] - truth[1] * ordered["x"], lower=True
    )
    back = ordered.index.get_indexer(used.index)
    assert_allclose(held_at(model, truth).quantile_residuals(), innovations[back], atol=1e-9)
    assert_allclose(
        model.loglikeobs(truth), (stats.norm.logpdf(innovations) - np.log(factor.diagonal()))[back]
    )


@every_correlation
def test_counts_have_scipys_normal_probability(name):
    _, used, model, truth = untidy("poisson", name, 6, 4, n_draws=4096)
    lower, upper, _ = true_bounds(MARGINS["poisson"], used)
    expected = sum(
        mixed_log_probability(DEPENDENCES[name].matrix(used.iloc[rows]), lower[rows], upper[rows])
        for rows in used.groupby("id").indices.values()
    )
    assert model.loglike(truth) == pytest.approx(expected, abs=3e-4)


@every_correlation
@pytest.mark.parametrize("margin", ["gamma", "binary"])
def test_score_is_the_gradient_and_the_rows_add_up(name, margin):
    _, _, model, truth = untidy(margin, name, 6 if DEPENDENCES[name].size else 2, 16)
    assert_gradient(model, truth)
    assert model.loglikeobs(truth).sum() == pytest.approx(model.loglike(truth), abs=1e-9)
    assert_allclose(model.score_obs(truth).sum(axis=0), model.score(truth), atol=2e-5)


@every_correlation
def test_fit_recovers_the_truth_and_survives_saving(name):
    _, model, truth = example(
        "poisson", name, *((200, 4) if DEPENDENCES[name].size else (25, 36)), seed=2
    )
    results = model.fit(cov_type="nonrobust")
    error = results.params - truth
    assert results.converged
    assert results.llf >= model.loglike(truth)
    assert error @ np.linalg.solve(results.cov_params(), error) < stats.chi2.isf(1e-3, len(truth))
    if name != "spherical":  # whose Hessian jumps wherever the range passes a distance
        assert_allclose(
            np.sqrt(np.linalg.inv(-model.hessian(results.params)).diagonal()),
            results.bse,
            rtol=3e-3,
        )
    assert pickle.loads(pickle.dumps(results)).model.loglike(truth) == model.loglike(truth)
    assert len(results.plot_diagnostics().axes) >= 4


@every_correlation
def test_missing_rows_are_kriged(name):
    data, _, model, truth = untidy("gaussian", name, 5, 12)
    cov, is_new = truth[2] ** 2 * dense_matrix(name, data), data["y"].isna().to_numpy()
    mean = truth[0] + truth[1] * data["x"]
    weights = np.linalg.solve(cov[~is_new][:, ~is_new], cov[~is_new][:, is_new]).T
    left = cov[is_new][:, is_new] - weights @ cov[~is_new][:, is_new]
    prediction = held_at(model, truth).predict_conditional(data[is_new])
    assert_allclose(
        prediction.mean(), mean[is_new] + weights @ (data["y"] - mean)[~is_new], atol=1e-9
    )
    assert_allclose(prediction.var(), left.diagonal(), atol=1e-9)
    assert_allclose(np.cov(prediction.sample(20_000, rng=0)), left, atol=0.07)


@every_correlation
def test_simulation_has_the_matrix(name):
    _, used, model, truth = untidy("gaussian", name, 3, 9)
    assert_allclose(
        np.corrcoef(model.simulate(truth, 20_000, rng=0)), dense_matrix(name, used), atol=0.03
    )


@every_correlation
def test_row_order_and_group_labels_change_nothing(name):
    data, _, model, truth = untidy("binary", name, 8, 9)
    other = data.sample(frac=1, random_state=5)
    other["id"] = other["id"].map(lambda code: f"group {code * 5 % 8}")
    again = model_of(MARGINS["binary"], DEPENDENCES[name], other)
    assert again.loglike(truth) == pytest.approx(model.loglike(truth), abs=1e-9)
