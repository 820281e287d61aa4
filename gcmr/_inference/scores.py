"""The gradient of the log-likelihood, split among rows or clusters."""

import numpy as np
from scipy import sparse

from .._fitting.information import derivative
from .._fitting.objective import Objective
from .._kernels import _ep
from .._support.types import Array
from ..likelihoods._method import WarmStart
from ..likelihoods._predictive import filtered_logs

_MOST_EXACT = 20_000  # rows times parameters
_STEP = 1e-7  # of the latent bounds


def totals(scores: Array, codes: Array) -> Array:
    rows = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, rows))) @ scores


@np.errstate(all="ignore")
def row_scores(objective: Objective, params: Array) -> Array:
    """Gradients of the predictive terms: analytic for independent rows, else by differences."""
    if not objective.method.names:
        return objective.independent_scores(params)
    warm = WarmStart()
    objective.latent(params)
    return derivative(lambda at: objective.row_terms(at, warm), objective.blocks, params)


def weighted_row_scores(objective: Objective, params: Array, origin: Array) -> Array:
    """`row_scores` with their weights, summed over the responses of each row of the table."""
    return totals(np.reshape(objective.weights, (-1, 1)) * row_scores(objective, params), origin)


def _filtered_scores(objective: Objective, params: Array) -> Array:
    """`row_scores` by the moment-matching filter alone, along the slopes of the bounds."""
    latent, own = objective.latent(params), objective.correlation_params(params)
    ends = (np.broadcast_to(end[:, None], latent.bounds.shape) for end in np.eye(2))
    slopes = (objective.latent_map.slopes(latent, 0.0, end) for end in ends)
    moves = np.array([objective.chain_rule(params, each, by_row=True).T for each in slopes])
    filters = filtered_logs(objective.structure, own)

    def ratios(bounds: Array) -> Array:
        return filters(bounds) - _ep.truncated(*bounds)[0]

    scores, centre = objective.independent_scores(params), ratios(latent.bounds)
    for score, move in zip(scores.T, moves.transpose(1, 0, 2), strict=True):
        step = _STEP / max(np.sqrt(np.mean(move**2)), 1e-300)
        score += (ratios(latent.bounds + step * move) - centre) / step
    by_correlation = derivative(
        lambda at: filtered_logs(objective.structure, at)(latent.bounds),
        objective.structure.blocks,
        own,
    )
    scores = np.hstack([scores, by_correlation])
    return scores - np.average(scores, axis=0, weights=objective.method.weights)


@np.errstate(all="ignore")
def sandwich_scores(objective: Objective, params: Array) -> Array:
    """`row_scores` at the maximum; for many rows without the correction from the nearest ones.

    That is nothing for points. It moves a sandwich's errors by some tenths of 1% for counts, and by
    up to 2% for the correlation of binary responses.
    """
    method = objective.method
    is_plain = method.kind == "full" and method.names and not len(method.copula_start)
    if not is_plain or len(objective.layout) * len(params) <= _MOST_EXACT:
        return row_scores(objective, params)
    method.require_row_terms()
    return _filtered_scores(objective, params)


@np.errstate(all="ignore")
def cluster_scores(
    objective: Objective, params: Array, clusters: Array, weights: Array | float
) -> Array:
    """The sums over each cluster of the ``weights`` times the scores."""
    method, units, scale = objective.method, objective.method.units, np.reshape(weights, (-1, 1))
    of_unit = np.zeros(units.max() + 1, int)
    of_unit[units] = clusters
    if not method.names or not np.array_equal(of_unit[units], clusters):
        return totals(scale * sandwich_scores(objective, params), clusters)
    # Clusters are independent, so their shares of the one reverse pass are their scores.
    warm, bounds = WarmStart(1e-7, adjoint_tolerance=1e-3), objective.latent(params).bounds
    marginal = objective.chain_rule(params, objective.run(params, warm).slopes, by_row=True)
    dependence = derivative(
        lambda at: np.bincount(clusters, weights * method.evaluate(bounds, at, False, warm).terms),
        method.blocks,
        objective.dependence_params(params),
    )
    return np.hstack([totals(scale * marginal, clusters), dependence])
