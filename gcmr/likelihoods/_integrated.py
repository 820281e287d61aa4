"""The copula ratio of a plan that has the factor form, with its first and second derivatives."""

from functools import partial

import numpy as np

from .._forms.factor import FactorBatch, SharedEffects
from .._gaussian.factor import Directions, Integral, least_turns, symmetric_root
from .._support.resources import serial_blas, workers
from .._support.types import Array
from ._method import Method, Moves, Ratio

# A turn of G's root, beyond which a lattice's errors would swamp the second derivatives. It counts
# as a multiple of the change in G, except along the free coordinate of an effect that vanishes.
_MOST_TURN = 500.0


def _steady_turns(covariance: Array, changes: Array) -> Array | None:
    """Those of G's root that give some ``changes`` of G, or None if any is too large."""
    turns = least_turns(covariance, changes)
    sizes, by = (abs(each).max(axis=(1, 2)) for each in (turns, changes))
    return turns if np.all(sizes <= np.maximum(_MOST_TURN * by, 1)) else None


def _add_stratum(
    ratio: Ratio,
    method: Method,
    effects: SharedEffects,
    arguments: tuple[Array, Array, bool, bool],
    moves: Moves | None,
) -> bool:
    bounds, params, gradient, is_rough = arguments
    k = len(params)
    directions = np.eye(k) if moves is None else np.vstack([np.eye(k), moves.params])
    covariance, slopes = effects.covariance(params, directions)
    root = symmetric_root(covariance)[0]
    turns = None if moves is None else _steady_turns(covariance, slopes[k:])
    if turns is None:
        moves = ratio.hessian = None

    def task(batch: FactorBatch) -> Integral | None:
        along = None
        if moves is not None and turns is not None:
            weights = (
                np.ones(len(batch.rows)) if method.weights is None else method.weights[batch.rows]
            )
            along = Directions(
                np.take(moves.bounds, batch.rows, axis=2), slopes[k:], turns, weights
            )
        own, loadings = np.take(bounds, batch.rows, axis=1), batch.form.features @ root
        return batch.form.integrate(own, loadings, gradient, is_rough, along)

    covariance_bar = np.zeros_like(root)
    with workers(min(method.stream.n_threads, len(effects.batches))) as each:
        for batch, found in zip(effects.batches, each(task, effects.batches), strict=True):
            if found is None:
                return False
            firsts = batch.rows[batch.form.edges[:-1]]
            ratio.terms[firsts] = found.log_ratios
            if found.bounds_bar is not None and found.covariances_bar is not None:
                for total, bar in zip(ratio.bounds_bar, found.bounds_bar, strict=True):
                    total[batch.rows] = bar
                by_unit = found.covariances_bar.reshape(len(firsts), -1)
                ratio.units_bar.append((firsts, by_unit @ slopes[:k].reshape(k, -1).T))
                if method.weights is not None:
                    found.covariances_bar *= method.weights[firsts, None, None]
                covariance_bar += found.covariances_bar.sum(axis=0)
            if ratio.hessian is not None:
                ratio.hessian += found.hessian
    ratio.params_bar += slopes[:k].reshape(k, -1) @ covariance_bar.ravel()
    if moves is not None and len(moves.params):
        ratio.bends.append(partial(effects.bend, params, moves.params, covariance_bar))
    return True


@serial_blas
def integrated(
    method: Method,
    bounds: Array,
    params: Array,
    gradient: bool,
    is_rough: bool = False,
    moves: Moves | None = None,
) -> Ratio | None:
    """None where the form does not serve."""
    strata = method.plan.shared_effects
    if not (strata and all(each.given.is_valid(params[each.own]) for each in strata)):
        return None
    ratio = Ratio(np.zeros(bounds.shape[1]), np.zeros_like(bounds), np.zeros(len(params)))
    ratio.hessian = None if moves is None else np.zeros((moves.bounds.shape[1],) * 2)
    for effects in strata:
        own = None if ratio.hessian is None else moves
        if not _add_stratum(ratio, method, effects, (bounds, params, gradient, is_rough), own):
            return None
    return ratio
