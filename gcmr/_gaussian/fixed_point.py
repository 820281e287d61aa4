"""Fixed-point iteration that turns to Anderson mixing when plain steps are slow."""

from collections.abc import Callable

import numpy as np

from .._kernels._ep import Mixer
from .._support.resources import stop_if_abandoned
from .._support.types import Array
from ..exceptions import DomainError

_MAX_STEPS = 400
_LEAST_DAMPING = 0.1
_ROUNDING_FLOOR = 1e-4  # a change this small that will not shrink is rounding error


def fixed_point(step: Callable[[Array], tuple[Array, float]], x: Array, tolerance: float) -> Array:
    """Iterate ``step``, which gives the next point and the size of its change.

    Returns what the last call of ``step`` gave.
    """
    history = Mixer(x.size)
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
        # A slow rise despite all damping is an unstable mode, which only mixing can hold.
        if stalled and size > (last if damping > _LEAST_DAMPING else 2 * last):
            history.forget()
            damping = max(0.7 * damping, _LEAST_DAMPING)
        history.record(x, new)
        if size > 0.15 * last and history.count > 1 and size < 1:
            x = history.mixed(damping)
        else:
            x = new if damping == 1 else x + damping * (new - x)
        best, last = min(best, size), size
    raise DomainError("Expectation propagation does not converge at these parameters.")
