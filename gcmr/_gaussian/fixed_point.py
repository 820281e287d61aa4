"""Fixed-point iteration that turns to Anderson mixing when plain steps are slow."""

from collections.abc import Callable

import numpy as np

from .._support.resources import stop_if_abandoned
from .._support.types import Array
from ..exceptions import DomainError

_MAX_STEPS = 400
_HISTORY = 5
_ROUNDING_FLOOR = 1e-4  # a change this small that will not shrink is rounding error


def fixed_point(step: Callable[[Array], tuple[Array, float]], x: Array, tolerance: float) -> Array:
    """Iterate ``step``, which gives the next point and the size of its change.

    Returns what the last call of ``step`` gave.
    """
    history: list[tuple[Array, Array]] = []
    best = last = np.inf
    stalled, damping = 0, 1.0
    for _ in range(_MAX_STEPS):
        stop_if_abandoned()
        new, size = step(x)
        if not np.isfinite(size):
            break
        stalled = 0 if size < 0.9 * best else stalled + 1
        if size <= tolerance or (stalled >= 5 and size < _ROUNDING_FLOOR):
            return new
        if size > last and stalled:
            history, damping = [], max(0.7 * damping, 0.1)
        change = new - x
        history = [*history[-_HISTORY:], (x, change)]
        if size > 0.15 * last and len(history) > 1 and size < 1:
            x = _anderson(history, damping)
        else:
            x = new if damping == 1 else x + damping * change
        best, last = min(best, size), size
    raise DomainError("Expectation propagation does not converge at these parameters.")


def _anderson(history: list[tuple[Array, Array]], damping: float) -> Array:
    """The mixture of past points whose change is least (Walker and Ni 2011)."""
    x, change = history[-1]
    differences = np.array([(past - change).ravel() for _, past in history[:-1]])
    gram = differences @ differences.T
    gram.flat[:: len(gram) + 1] += 1e-10 * gram.diagonal() + 1e-300
    weights = np.linalg.solve(gram, -differences @ change.ravel())
    mixed = (1 - weights.sum()) * (x + damping * change)
    for weight, (past_x, past_change) in zip(weights, history, strict=False):
        mixed += weight * (past_x + damping * past_change)
    return mixed
