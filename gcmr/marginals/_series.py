"""Sums whose number of terms differs from row to row."""

from collections.abc import Callable

import numpy as np

from .._gaussian.intervals import log_phi, score_from_logs
from .._support.types import Array
from ..exceptions import DomainError
from ._base import Marginal
from ._rows import Predictors

_TERMS_AT_ONCE = 2**18
_MOST_TERMS = 2**22  # of one row


class Terms:
    """The terms first, first + 1, ... of some rows, as one flat array."""

    def __init__(self, first: Array, counts: Array) -> None:
        self.starts = np.cumsum(counts) - counts
        self.rows = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(self.rows)) - self.starts[self.rows]
        self.values = first[self.rows] + steps

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def log_sum(self, logs: Array) -> Array:
        top = np.nan_to_num(np.maximum.reduceat(logs, self.starts), neginf=0)
        return top + np.log(self.sum(np.exp(logs - top[self.rows])))


def by_batches(function: Callable[[slice, Terms], Array], first: Array, last: Array) -> Array:
    """A (values, rows) function of the terms from ``first`` to ``last``, in bounded memory."""
    counts = last - first + 1
    if not np.all(counts <= _MOST_TERMS):
        raise DomainError("The distribution cannot be summed at these parameters.")
    counts = counts.astype(int)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _TERMS_AT_ONCE)) + 1
    batches = map(slice, [0, *cuts], [*cuts, len(counts)])
    return np.hstack([function(rows, Terms(first[rows], counts[rows])) for rows in batches])


def summed_tails(
    marginal: Marginal, y: Array, at: Predictors, first: Array, last: Array, with_slopes: bool
) -> Array:
    """The score, or else its slopes, from all the masses between ``first`` and ``last``."""

    def of_batch(rows: slice, terms: Terms) -> Array:
        every, is_below = at[rows][terms.rows], terms.values <= y[rows][terms.rows]
        log_masses = marginal._log_density(terms.values, every)
        sides = (np.where(side, log_masses, -np.inf) for side in (is_below, ~is_below))
        z = score_from_logs(*map(terms.log_sum, sides))
        if not with_slopes:
            return z[None]
        # Sum over the lighter side, where nothing cancels.
        side = np.where(z[terms.rows] < 0, is_below, -1.0 * ~is_below)
        weights = side * np.exp(np.where(side == 0, 0, log_masses - log_phi(z)[terms.rows]))
        return terms.sum(weights * marginal._log_density_slopes(terms.values, every))

    return by_batches(of_batch, first, last)
