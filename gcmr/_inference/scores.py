"""The gradient of the log-likelihood, split among rows or clusters."""

import numpy as np
from scipy import sparse

from .._design.ordering import is_nested
from .._fitting.information import derivative
from .._fitting.objective import Objective
from .._kernels import _ep
from .._support import sizes
from .._support.types import Array
from ..likelihoods import _predictive
from ..likelihoods._method import WarmStart

_STEP = 1e-7  # of the latent bounds
_STRETCH, _N_STRETCHES = 10, 30  # of the rows on which the filter is checked
FILTER_TOLERANCE = 0.01  # of a standard error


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
    return totals(objective.weight_column * row_scores(objective, params), origin)


@np.errstate(all="ignore")
def set_scores(objective: Objective, params: Array, sets: Array, weights: Array | float) -> Array:
    """Of independent sets of rows: their shares of the one reverse pass, times the ``weights``."""
    method, warm = objective.method, WarmStart(1e-7, adjoint_tolerance=1e-3)
    done, bounds = objective.run(params, warm), objective.latent(params).bounds
    marginal = objective.chain_rule(params, done.slopes, by_row=True)
    if not method.names or not (sets.any() or np.ndim(weights) or np.ndim(objective.weights)):
        dependence = np.tile(done.dependence_bar, (sets.max() + 1, 1))
    else:
        dependence = derivative(
            lambda at: np.bincount(sets, weights * method.evaluate(bounds, at, False, warm).terms),
            method.blocks,
            objective.dependence_params(params),
        )
    return np.hstack([totals(np.reshape(weights, (-1, 1)) * marginal, sets), dependence])


def _filtered_scores(objective: Objective, params: Array) -> Array:
    """`row_scores` by the moment-matching filter alone, along the slopes of the bounds."""
    latent, own = objective.latent(params), objective.correlation_params(params)
    ends = (np.broadcast_to(end[:, None], latent.bounds.shape) for end in np.eye(2))
    slopes = (objective.latent_map.slopes(latent, 0.0, end) for end in ends)
    moves = np.array([objective.chain_rule(params, each, by_row=True).T for each in slopes])
    filters = _predictive.filtered_logs(objective.structure, own)

    def ratios(bounds: Array) -> Array:
        return filters(bounds) - _ep.truncated(*bounds)[0]

    scores, centre = objective.independent_scores(params), ratios(latent.bounds)
    for score, move in zip(scores.T, moves.transpose(1, 0, 2), strict=True):
        step = _STEP / max(np.sqrt(np.mean(move**2)), 1e-300)
        score += (ratios(latent.bounds + step * move) - centre) / step
    by_correlation = derivative(
        lambda at: _predictive.filtered_logs(objective.structure, at)(latent.bounds),
        objective.structure.blocks,
        own,
    )
    return np.hstack([scores, by_correlation])


def _shared_out(remainders: Array, units: Array, is_interval: Array) -> Array:
    """Each unit's remainder among its intervals, as `Method.row_terms` shares it."""
    shares = is_interval + 1e-9
    return (shares / np.bincount(units, shares)[units])[:, None] * remainders[units]


def _checked_rows(objective: Objective) -> list[Array]:
    """Stretches spread over the rows, which are whole units where those are short."""
    order, edges = objective.structure.sequence
    firsts = np.linspace(0, len(order), _N_STRETCHES, endpoint=False).astype(int)
    ends = np.stack([firsts, np.minimum(firsts + _STRETCH, len(order))])
    later = edges[np.searchsorted(edges, ends)]
    ends = np.where(later - ends < 2 * _STRETCH, later, ends)
    return [order[first:end] for first, end in np.unique(ends, axis=1).T if first < end]


def _filter_error(objective: Objective, params: Array, scores: Array, is_interval: Array) -> float:
    """A bound on the share by which the nearest rows' correction moves a sandwich's errors.

    It is measured on a sample, for single rows and for the sums over stretches of them.
    """
    stretches, units = _checked_rows(objective), objective.method.units
    rows = np.concatenate(stretches)
    windows = _predictive.windows(objective.structure, is_interval, rows)

    def corrections(at: Array) -> Array:
        bounds, own = objective.latent(at).bounds, objective.correlation_params(at)
        logs = np.zeros((1, len(units)))
        _predictive.correct(logs, windows, bounds, own, [bounds], objective.method.stream)
        return logs[0, rows]

    changes = derivative(corrections, objective.blocks, params)
    own = np.unique(units[rows], return_inverse=True)[1]
    is_whole = (np.bincount(own)[own] == np.bincount(units)[units[rows]])[:, None]
    changes -= is_whole * _shared_out(totals(changes, own), own, is_interval[rows])
    lengths = np.linalg.norm(scores, axis=0) + 1e-300
    bread = np.linalg.pinv((scores / lengths).T @ (scores / lengths), hermitian=True)
    before, after = (each / lengths @ bread for each in (scores[rows], scores[rows] + changes))
    codes, errors = np.repeat(np.arange(len(stretches)), list(map(len, stretches))), []
    for sets in np.arange(len(rows)), codes:
        old, new = totals(before, sets) ** 2, totals(after, sets) ** 2
        growth = (new - old) / (2 * old.mean(axis=0) + 1e-300)
        errors.append(abs(growth.mean(axis=0)) + growth.std(axis=0) / np.sqrt(len(growth)))
    return float(np.max(errors))


@np.errstate(all="ignore")
def sandwich_scores(objective: Objective, params: Array) -> tuple[Array, float]:
    """`row_scores`, and the share by which a shortcut to them may move a standard error.

    The correction from the nearest rows is most of their cost. Many rows go without it if a sample
    shows that it hardly matters.
    """
    method = objective.method
    is_plain = method.kind == "full" and method.names and not len(method.copula_start)
    if not is_plain or len(objective.layout) * len(params) <= sizes.MOST_EXACT_SCORES:
        return row_scores(objective, params), 0.0
    method.require_row_terms()
    scores = _filtered_scores(objective, params)
    is_interval = np.not_equal(*objective.latent(params).bounds)
    if not is_interval.any():
        return scores, 0.0
    remainders = set_scores(objective, params, method.units, 1.0) - totals(scores, method.units)
    scores += _shared_out(remainders, method.units, is_interval)
    error = _filter_error(objective, params, scores, is_interval)
    return (scores, error) if error <= FILTER_TOLERANCE else (row_scores(objective, params), 0.0)


def needs_row_scores(objective: Objective, clusters: Array) -> bool:
    """Whether the clusters separate some rows that are dependent."""
    return bool(objective.method.names) and not is_nested(objective.method.units, clusters)
