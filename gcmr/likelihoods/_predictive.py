"""Each row's distribution given the earlier rows of its group.

A moment-matching filter carries the whole past, and is exact after points. Its error comes from
the few nearest intervals, so it is measured on a window of those, against guided GHK, and removed.
Unlike a particle filter, this is smooth in the parameters.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._forms.plan import BlockPiece, Plan
from .._gaussian.blocks import Blocks
from .._gaussian.ep import LogProbability, fit_sites, independent_sites
from .._gaussian.form import Form
from .._gaussian.ghk import Sampler, Stream
from .._gaussian.intervals import log_mass, log_phi
from .._structures.stacks import in_batches
from .._support.resources import serial_blas, workers
from .._support.types import Array

_WINDOW = 12
_WINDOW_DRAWS = 128
TOLERANCE = 1e-8
_ANYWHERE = np.array([[-np.inf], [np.inf]])


def _normal_logs(target: Array, mean: Array, sd: Array) -> Array:
    """Log probability of an interval, or log copula density of a point, under N(mean, sd^2)."""
    lower, upper = (target - mean) / sd
    is_point = (target[0] == target[1]) & np.isfinite(lower)
    if not is_point.any():
        return log_mass(lower, upper)
    as_point = log_phi(lower) - np.log(sd) - log_phi(target[0])
    return np.where(is_point, as_point, log_mass(lower, upper))


def filtered_moments(plan: Plan, params: Array) -> Callable[[Array], Array]:
    """From bounds to what `filtered` gives."""
    forms = [(each, each.at(params)[0]) for each in plan.ordered_pieces if not each.is_sparse]

    def run(bounds: Array) -> Array:
        moments = np.stack([np.zeros(bounds.shape[1]), np.ones(bounds.shape[1])])
        for piece, form in forms:
            found, own = form.filter(np.take(bounds, piece.rows, axis=1)), piece.own
            for total, values in zip(moments, found, strict=True):
                total[piece.rows[own]] = values[own]
        return moments

    return run


def filtered(plan: Plan, bounds: Array, params: Array) -> Array:
    """(2, n) mean and sd by moment matching, but 0 and 1 in a piece that must stay sparse."""
    return filtered_moments(plan, params)(bounds)


def filtered_logs(plan: Plan, params: Array) -> Callable[[Array], Array]:
    """From bounds to each row's log probability given the earlier, by the filter alone."""
    run = filtered_moments(plan, params)
    return lambda bounds: _normal_logs(bounds, *run(bounds))


def windows(plan: Plan, is_interval: Array) -> list[BlockPiece]:
    """Blocks that end in a row and begin with its nearest earlier rows, if any is an interval."""
    if not is_interval.any():
        return []
    earlier = plan.earlier(_WINDOW + plan.is_exchangeable)
    counts = (earlier >= 0).sum(axis=1)
    # In a large exchangeable group no few rows stand out, and the filter grows exact.
    needed = ((earlier >= 0) & is_interval[earlier]).any(axis=1) & (counts <= _WINDOW)
    order, pieces = plan.sequence[0], []
    for count in np.unique(counts[needed]):
        rows = order[(needed & (counts == count))[order]]
        blocks = np.column_stack([earlier[rows, -count:], rows])
        pieces += [BlockPiece(plan.structure, stack) for stack in in_batches(blocks)]
    return pieces


def _window(
    form: Form, bounds: Array, last: Array, stream: Stream, tolerance: float, gradient: bool = False
) -> LogProbability:
    """The log probability of each window when its last row has the bounds ``last``."""
    bounds = bounds.copy()
    bounds[:, form.edges[1:] - 1] = last
    sampler = Sampler(form, fit_sites(form, bounds, independent_sites(bounds), tolerance), bounds)
    stream = replace(stream, n_draws=_WINDOW_DRAWS, lattice=True, n_threads=1)
    found = sampler.log_probability(stream, gradient, 10 * tolerance)
    return replace(found, terms=np.add.reduceat(found.terms, form.edges[:-1]))


def last_by_filter(form: Form, bounds: Array, last: Array | None = None) -> Array:
    """The filter's log probability of each window's last row, or of other bounds for it."""
    rows = form.edges[1:] - 1
    return _normal_logs(bounds[:, rows] if last is None else last, *form.filter(bounds)[:, rows])


def last_by_sampler_reverse(
    matrices: Array, bounds: Array, stream: Stream, tolerance: float
) -> tuple[Array, Array]:
    """The slopes of each window's last row's log probability, in the bounds and the matrices."""
    form = Blocks(matrices, np.arange(len(matrices)))
    whole, before = (
        _window(form, bounds, last, stream, tolerance, gradient=True)
        for last in (bounds[:, form.edges[1:] - 1], _ANYWHERE)
    )
    assert whole.bounds_bar is not None
    return whole.bounds_bar - before.bounds_bar, whole.form_bar[0] - before.form_bar[0]


def predictive_logs(
    plan: Plan, bounds: Array, params: Array, targets: list[Array], stream: Stream
) -> Array:
    """For each (2, n) target, the log probability that each row falls in it given the earlier."""
    mean, sd = filtered(plan, bounds, params)
    logs = np.array([_normal_logs(target, mean, sd) for target in targets])

    def correct(piece: BlockPiece) -> None:
        form, rows = piece.at(params)[0], piece.stack[:, -1]
        own = np.take(bounds, piece.rows, axis=1)
        before = _window(form, own, _ANYWHERE, stream, TOLERANCE).terms
        for total, target in zip(logs, targets, strict=True):
            last = np.where(np.isneginf(total[rows]), _ANYWHERE, target[:, rows])
            by_sampler = _window(form, own, last, stream, TOLERANCE).terms - before
            total[rows] += by_sampler - last_by_filter(form, own, last)

    with serial_blas, workers(stream.n_threads) as each:
        list(each(correct, windows(plan, bounds[0] != bounds[1])))
    return logs
