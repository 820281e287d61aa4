"""BFGS, or Newton's method, for a costly objective that does not exist everywhere.

SciPy's BFGS cannot step back from a point where the objective does not exist, nor carry its
curvature from a cheap objective to the real one. A fit needs both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._support.types import Array
from ..exceptions import DomainError

Function = Callable[[Array], tuple[float, Array]]

_MAX_STEP = 2.0  # the longest step along a log or logit coordinate
_MAX_TRIES = 25
_FAR_OUT = 5.0  # of a log or logit
_NEAR_THE_END = 0.5  # squared standard errors from the maximum


class Iterate(NamedTuple):
    x: Array
    value: float
    gradient: Array
    curvature: Array  # a positive definite estimate of minus the Hessian
    iterations: int = 0
    max_step: float = 0.5  # the longest first try, which follows the steps that succeed
    n_infeasible: int = 0  # how many of the latest line searches, in a row, met an infeasible point

    def active(self, limits: Array) -> Array:
        """The active set: coordinates at their limit whose gradient points beyond it."""
        return (abs(self.x) >= limits) & (self.gradient * self.x >= 0)

    def distance(self, limits: Array) -> float:
        """Squared standard errors to the maximum, by the curvature estimate."""
        return float(self.gradient @ _direction(self, limits))


def _direction(point: Iterate, limits: Array) -> Array:
    if (abs(point.x) < limits).all() and len(limits):
        direction, failed = lapack.dposv(point.curvature, point.gradient)[1:]
        if not failed:
            return direction
    moving = ~point.active(limits)
    while True:
        direction = np.zeros(len(moving))
        curvature = point.curvature[moving][:, moving]
        curvature.flat[:: len(curvature) + 1] *= 1 + 1e-12
        direction[moving] = np.linalg.solve(curvature, point.gradient[moving])
        outward = (abs(point.x) >= limits) & (direction * point.x > 0)
        if not outward.any():
            return direction
        moving &= ~outward


def _line_search(
    function: Function, start: Iterate, direction: Array, limits: Array
) -> Iterate | None:
    """A better point on the line: backtrack to find one, and extend while the slope is steep."""
    slope = start.gradient @ direction
    noise = 1e-13 * abs(start.value) + 1e-9
    with np.errstate(divide="ignore", over="ignore"):
        longest = np.min((limits - start.x * np.sign(direction)) / abs(direction))
        bounded = abs(direction[np.isfinite(limits)]).max(initial=0)
        length = min(1.0, start.max_step / bounded, longest)
    found, was_infeasible, has_backtracked = None, False, False
    for _ in range(_MAX_TRIES):
        x = start.x + length * direction
        x = np.where(abs(x) > limits * (1 - 1e-12), np.copysign(limits, x), x)
        try:
            value, gradient = function(x)
        except DomainError:
            if found:
                break
            length, was_infeasible, has_backtracked = 0.3 * length, True, True
            continue
        gain = value - (found or start).value
        new_slope = gradient @ direction
        # Where rounding hides the gain, the slopes still show progress.
        if gain >= 1e-4 * length * slope or (gain > -noise and abs(new_slope) < 0.9 * slope):
            found = Iterate(x, value, gradient, start.curvature)
            is_longest = length >= longest or length * bounded >= 0.99 * _MAX_STEP
            if new_slope < 0.6 * slope or has_backtracked or is_longest:
                break
            length = min(length * min(slope / max(slope - new_slope, 1e-300), 10), longest)
            length = min(length, _MAX_STEP / max(bounded, 1e-300))
        elif found:
            break
        else:
            parabola = 0.5 * slope * length / (slope * length - gain)
            length, has_backtracked = length * min(max(parabola, 0.05), 0.5), True
            if length * slope < 1e-3 * noise:
                break
    if found is None:
        return None
    moved = 2 * abs(found.x - start.x)[np.isfinite(limits)].max(initial=0)
    max_step = min(max(moved, 0.2 if has_backtracked else start.max_step), _MAX_STEP)
    return found._replace(max_step=max_step, n_infeasible=(start.n_infeasible + 1) * was_infeasible)


def are_far_out(x: Array, limits: Array) -> Array:
    return np.isfinite(limits) & (abs(x) > _FAR_OUT)


def _running_off(point: Iterate, direction: Array, limits: Array) -> Array:
    """The logs that Newton's step lowers by over 1, and so takes their parameters beyond zero."""
    is_near = point.gradient @ direction < _NEAR_THE_END
    return is_near & are_far_out(point.x, limits) & (direction * np.sign(point.x) > 1)


def _leap(
    function: Function, start: Iterate, direction: Array, limits: Array, leaping: Array
) -> Iterate | None:
    """Newton's step with some coordinates at their limits, if it is better and they would stay."""
    x = np.clip(start.x + direction, -limits, limits)
    x[leaping] = np.copysign(limits, start.x)[leaping]
    try:
        value, gradient = function(x)
    except DomainError:
        return None
    found = start._replace(x=x, value=value, gradient=gradient)
    return found if value > start.value and found.active(limits)[leaping].all() else None


def _updated(curvature: Array, step: Array, decrease: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite."""
    expected = curvature @ step
    second_derivative, found = step @ expected, step @ decrease
    if not second_derivative > 0:
        return curvature
    if found < 0.02 * second_derivative:
        share = (0.98 if found > 0 else 0.8) * second_derivative / (second_derivative - found)
        decrease = share * decrease + (1 - share) * expected
    removed = curvature - expected[:, None] * (expected / second_derivative)
    return removed + decrease[:, None] * (decrease / (step @ decrease))


def _safe(curvature: Array, gradient: Array, limits: Array) -> Array:
    """Positive definite, and such that no log or logit runs off alone where it is flat."""
    values, vectors = np.linalg.eigh(curvature)
    positive = (vectors * np.maximum(abs(values), 1e-9)) @ vectors.T
    floor = np.where(np.isfinite(limits), abs(gradient) / _MAX_STEP, 0)
    return positive + np.diag(np.maximum(floor - positive.diagonal(), 0))


def maximize(
    function: Function,
    x: Array,
    curvature: Array,
    limits: Array,
    tolerance: float,
    max_iterations: int,
    is_done: Callable[[Array], bool] = lambda x: False,
    curvature_at: Callable[[Array], Array | None] = lambda x: None,
) -> Iterate:
    """Iterate until the maximum is within ``tolerance``, in squared standard errors.

    Wherever ``curvature_at`` gives a matrix, the step is Newton's. Steps of one or two would then
    be a slow way to a limit, so it leaps there, unless that has once failed.
    """
    point = Iterate(x, *function(x), curvature)
    if (known := curvature_at(x)) is not None:
        point = point._replace(curvature=_safe(known, point.gradient, limits), max_step=_MAX_STEP)
    may_leap = True
    while point.iterations < max_iterations and point.n_infeasible < 8 and not is_done(point.x):
        direction = _direction(point, limits)
        if not point.gradient @ direction > tolerance:
            return point._replace(n_infeasible=0)
        found, leaping = None, _running_off(point, direction, limits)
        if may_leap and known is not None and leaping.any():
            may_leap = bool(found := _leap(function, point, direction, limits, leaping))
        found = found or _line_search(function, point, direction, limits)
        if found is None:
            break
        if (known := curvature_at(found.x)) is not None:
            curvature = _safe(known, found.gradient, limits)
        else:
            curvature = _updated(
                point.curvature, found.x - point.x, point.gradient - found.gradient
            )
        point = found._replace(curvature=curvature, iterations=point.iterations + 1)
    return point
