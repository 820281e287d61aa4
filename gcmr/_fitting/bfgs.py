"""BFGS for a costly objective that has walls.

SciPy's BFGS cannot step back from a point where the objective does not exist, nor carry its
curvature from a cheap objective to the real one. A fit needs both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._support.types import Array
from ..exceptions import DomainError

Function = Callable[[Array], tuple[float, Array]]

_STRIDE = 2.0  # the longest step along a log or logit coordinate
_MAX_TRIES = 25


@dataclass(frozen=True)
class Point:
    x: Array
    value: float
    gradient: Array
    curvature: Array  # a positive definite estimate of minus the Hessian
    iterations: int = 0
    stride: float = 0.5  # the longest first try, which follows the steps that succeed
    walls: int = 0  # how many of the latest line searches, in a row, met a wall

    def pressed(self, limits: Array) -> Array:
        """Which coordinates are at their limit and would go beyond it."""
        return (abs(self.x) >= limits) & (self.gradient * self.x >= 0)

    def distance(self, limits: Array) -> float:
        """Squared standard errors to the top, by the curvature estimate."""
        return float(self.gradient @ _direction(self, limits))


def _direction(point: Point, limits: Array) -> Array:
    moving = ~point.pressed(limits)
    while True:
        direction = np.zeros(len(moving))
        curvature = point.curvature[moving][:, moving]
        curvature.flat[:: len(curvature) + 1] *= 1 + 1e-12
        direction[moving] = np.linalg.solve(curvature, point.gradient[moving])
        outward = (abs(point.x) >= limits) & (direction * point.x > 0)
        if not outward.any():
            return direction
        moving &= ~outward


def _search(function: Function, start: Point, direction: Array, limits: Array) -> Point | None:
    """A better point on the line: back off until there is one, and press on while it is steep."""
    slope = start.gradient @ direction
    noise = 1e-13 * abs(start.value) + 1e-9
    with np.errstate(divide="ignore", over="ignore"):
        longest = np.min((limits - start.x * np.sign(direction)) / abs(direction))
        bounded = abs(direction[np.isfinite(limits)]).max(initial=0)
        length = min(1.0, start.stride / bounded, longest)
        found = None
        walled = False
        backed = False
    for _ in range(_MAX_TRIES):
        x = start.x + length * direction
        x = np.where(abs(x) > limits * (1 - 1e-12), np.copysign(limits, x), x)
        try:
            value, gradient = function(x)
        except DomainError:
            if found:
                break
            length, walled, backed = 0.3 * length, True, True
            continue
        gain = value - (found or start).value
        new_slope = gradient @ direction
        # Where rounding hides the gain, the slopes still show progress.
        if gain >= 1e-4 * length * slope or (gain > -noise and abs(new_slope) < 0.9 * slope):
            found = replace(start, x=x, value=value, gradient=gradient)
            if (
                new_slope < 0.6 * slope
                or backed
                or length >= longest
                or length * bounded >= 0.99 * _STRIDE
            ):
                break
            length = min(length * min(slope / max(slope - new_slope, 1e-300), 10), longest)
            length = min(length, _STRIDE / max(bounded, 1e-300))
        elif found:
            break
        else:
            parabola = 0.5 * slope * length / (slope * length - gain)
            length, backed = length * min(max(parabola, 0.05), 0.5), True
            if length * slope < 1e-3 * noise:
                break
    if found is None:
        return None
    moved = 2 * abs(found.x - start.x)[np.isfinite(limits)].max(initial=0)
    stride = min(max(moved, 0.2 if backed else start.stride), _STRIDE)
    return replace(found, stride=stride, walls=(start.walls + 1) * walled)


def _updated(curvature: Array, step: Array, fall: Array) -> Array:
    """Powell's damped BFGS update, which stays positive definite."""
    expected = curvature @ step
    bend, found = step @ expected, step @ fall
    if not bend > 0:
        return curvature
    if found < 0.02 * bend:
        share = (0.98 if found > 0 else 0.8) * bend / (bend - found)
        fall = share * fall + (1 - share) * expected
    return curvature - np.outer(expected, expected / bend) + np.outer(fall, fall / (step @ fall))


def climb(
    function: Function,
    x: Array,
    curvature: Array,
    limits: Array,
    tolerance: float,
    max_iterations: int,
    is_done: Callable[[Array], bool] = lambda x: False,
) -> Point:
    """Climb until the squared distance to the top, in standard errors, is below ``tolerance``."""
    point = Point(x, *function(x), curvature)
    while point.iterations < max_iterations and point.walls < 8 and not is_done(point.x):
        direction = _direction(point, limits)
        if not point.gradient @ direction > tolerance:
            return replace(point, walls=0)
        found = _search(function, point, direction, limits)
        if found is None:
            break
        curvature = _updated(point.curvature, found.x - point.x, point.gradient - found.gradient)
        point = replace(found, curvature=curvature, iterations=point.iterations + 1)
    return point
