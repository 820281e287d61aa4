"""The gradient of the log-likelihood, split among rows or clusters."""

from collections.abc import Callable

import numpy as np

from .._fitting.compatibility import require
from .._fitting.information import derivative
from .._fitting.objective import Objective, Pass
from .._fitting.specification import Specification
from .._forms.plan import BlockPiece, Plan
from .._gaussian.blocks import Blocks
from .._kernels import _ep
from .._structures.layout import is_nested
from .._support.designs import totals
from .._support.resources import serial_blas, workers
from .._support.types import Array
from ..likelihoods import _predictive
from ..likelihoods._method import WarmStart

_STEP = 1e-7  # of the latent bounds
ROUGH = 1e-2  # a tolerance of the sites that moves a row's score by about 0.05%


def rough_start(tolerance: float = ROUGH) -> WarmStart:
    return WarmStart(min(tolerance / 100, 1e-7), adjoint_tolerance=tolerance / 10)


@np.errstate(all="ignore")
def set_scores(
    objective: Objective,
    params: Array,
    sets: Array,
    weights: Array | float,
    tolerance: float = ROUGH,
    known: tuple[Pass, WarmStart] | None = None,
) -> Array:
    """Of independent sets of rows: their shares of the one reverse pass, times the ``weights``."""
    method, warm = objective.method, known[1] if known else rough_start(tolerance)
    done = known[0] if known else objective.run(params, warm)
    by_row = objective.chain_rule(params, done.slopes, by_row=True)
    for firsts, slopes in done.ratio.units_bar:
        by_row[firsts, objective.n_marginal :] += slopes
    scores = totals(np.reshape(weights, (-1, 1)) * by_row, sets)
    if done.ratio.units_bar or not method.names:
        return scores
    if not (sets.any() or np.any(weights != objective.weights)):
        dependence = done.ratio.params_bar
    else:
        is_smooth = tolerance >= ROUGH and np.array_equal(*done.bounds)
        dependence = derivative(
            lambda at: np.bincount(
                sets, weights * method.evaluate(done.bounds, at, False, warm).terms
            ),
            method.blocks,
            objective.dependence_params(params),
            np.bincount(sets, weights * done.ratio.terms) if is_smooth else None,
        )
    scores[:, objective.n_marginal :] += dependence
    return scores


def _along(function: Callable[[Array], Array], bounds: Array, moves: Array) -> Array:
    """(values, parameters) slopes of a function of the bounds, which have the slopes ``moves``."""
    centre, steps = function(bounds), _STEP / (np.sqrt(np.mean(moves**2, axis=(1, 2))) + 1e-200)
    changes = [function(bounds + step * move) for step, move in zip(steps, moves, strict=True)]
    return (np.reshape(changes, (len(moves), len(centre))) - centre).T / steps


def _of_windows(
    objective: Objective,
    piece: BlockPiece,
    params: Array,
    bounds: Array,
    moves: Array,
    tolerance: float,
) -> Array:
    """The slopes of the sampler's correction to the filter, for the last row of each window."""
    structure, every = objective.structure, np.arange(len(piece.stack))
    bounds, moves = np.take(bounds, piece.rows, axis=1), np.take(moves, piece.rows, axis=2)
    matrices = structure.matrices(params, piece.stack)[0]
    bounds_bar, matrices_bar = _predictive.last_by_sampler_reverse(
        matrices, bounds, objective.method.stream, tolerance
    )
    form, shape = Blocks(matrices, every), (2, *piece.stack.shape)
    scores = np.einsum("egm,kegm->gk", bounds_bar.reshape(shape), moves.reshape(-1, *shape))
    scores -= _along(lambda at: _predictive.last_by_filter(form, at), bounds, moves)

    def linearised(at: Array) -> Array:
        moved = structure.matrices(at, piece.stack)[0]
        by_filter = _predictive.last_by_filter(Blocks(moved, every), bounds)
        return np.einsum("gij,gij->g", matrices_bar, moved) - by_filter

    scores[:, objective.n_marginal :] += derivative(linearised, structure.blocks, params)
    return scores


def _bound_moves(objective: Objective, params: Array) -> tuple[Array, Array]:
    """The (2, rows) latent bounds, and their (parameters, 2, rows) slopes."""
    latent = objective.latent(params)
    ends = (np.broadcast_to(end[:, None], latent.bounds.shape) for end in np.eye(2))
    slopes = (objective.latent_map.slopes(latent, 0.0, end) for end in ends)
    moves = [objective.chain_rule(params, each, by_row=True).T for each in slopes]
    return latent.bounds, np.stack(moves, axis=1)


@np.errstate(all="ignore")
def filter_scores(
    objective: Objective, plan: Plan, params: Array, is_wanted: Array | None = None
) -> Array:
    """The slopes of each row's log probability given the earlier ones, by moment matching alone.

    They are exact for continuous responses. Only the columns that are wanted are complete.
    """
    is_wanted = np.ones(len(params), bool) if is_wanted is None else is_wanted
    return _by_filter(objective, plan, params, is_wanted, *_bound_moves(objective, params))


def _by_filter(
    objective: Objective, plan: Plan, params: Array, is_wanted: Array, bounds: Array, moves: Array
) -> Array:
    own = objective.correlation_params(params)
    filters, scores = _predictive.filtered_logs(plan, own), objective.independent_scores(params)
    is_moved = is_wanted & moves.any(axis=(1, 2))
    scores[:, is_moved] += _along(
        lambda at: filters(at) - _ep.truncated(*at)[0], bounds, moves[is_moved]
    )
    if objective.correlation_params(is_wanted).any():
        scores[:, objective.n_marginal :] += derivative(
            lambda at: _predictive.filtered_logs(plan, at)(bounds), plan.structure.blocks, own
        )
    return scores


def _predictive_scores(objective: Objective, params: Array, tolerance: float) -> Array:
    """The slopes of `Method.row_terms`. Only the filter, which is cheap, is differenced."""
    plan, units, own = objective.plan, objective.method.units, objective.correlation_params(params)
    bounds, moves = _bound_moves(objective, params)
    scores = _by_filter(objective, plan, params, np.ones(len(params), bool), bounds, moves)
    if not (is_interval := np.not_equal(*bounds)).any():
        return scores

    def correct(piece: BlockPiece) -> None:
        scores[piece.stack[:, -1]] += _of_windows(objective, piece, own, bounds, moves, tolerance)

    with serial_blas, workers(objective.method.stream.n_threads) as each:
        list(each(correct, _predictive.windows(plan, is_interval)))
    remainders = set_scores(objective, params, units, 1.0, tolerance) - totals(scores, units)
    shares = is_interval + 1e-9
    return scores + (shares / np.bincount(units, shares)[units])[:, None] * remainders[units]


@np.errstate(all="ignore")
def row_scores(
    objective: Objective, params: Array, tolerance: float = _predictive.TOLERANCE
) -> Array:
    """The gradient of each row's log probability given the earlier ones."""
    method = objective.method
    if not method.links_rows:
        return objective.independent_scores(params)
    if method.kind == "full" and not len(method.copula_start):
        assert not objective.plan.has_no_filter
        return _predictive_scores(objective, params, tolerance)
    warm = WarmStart()
    objective.latent(params)
    return derivative(lambda at: objective.row_terms(at, warm), objective.blocks, params)


def score_obs(specification: Specification, n_draws: int, params: Array) -> Array:
    """`row_scores` with their weights, summed over the responses of each row of the table."""
    require("row terms", specification)
    objective = specification.objective(n_draws)
    return totals(objective.weight_column * row_scores(objective, params), specification.origin)


def loglikeobs(specification: Specification, n_draws: int, params: Array) -> Array:
    require("row terms", specification)
    objective = specification.objective(n_draws)
    terms = objective.weights * objective.row_terms(params, WarmStart())
    return np.bincount(specification.origin, terms)


def needs_row_scores(objective: Objective, clusters: Array) -> bool:
    """Whether the clusters separate some rows that are dependent."""
    return objective.method.links_rows and not is_nested(objective.method.units, clusters)
