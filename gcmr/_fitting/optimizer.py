"""The stages of the search for a maximum: a cheap objective first, and then the real one."""

import numpy as np
from scipy import optimize

from .._support.types import Array
from ..exceptions import DomainError
from .bfgs import Point
from .information import Information
from .objective import Objective
from .space import Space
from .starts import Start
from .transformed import Surface

SCIPY_METHODS = {
    "lbfgs": "L-BFGS-B",
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "CG",
    "ncg": "Newton-CG",
}
METHODS = ("bfgs", "newton", *SCIPY_METHODS)

# Squared standard errors from the top.
RANKED, CONVERGED, LOOSE, TIGHT = 1e-2, 1e-4, 1e-5, 1e-9
# Steps for the Hessian, in standard errors. Iterated sites leave a noisier gradient.
_FINE_STEP, _ROUGH_STEP = 1e-4, 1e-3
_BARRIERS = (0.1, 0.01, 0.002)
_PILOT_SHIFT = 3e-4  # in free coordinates


class Search:
    def __init__(self, objective: Objective, held: Array, max_iterations: int) -> None:
        self.objective, self.max_iterations = objective, max_iterations
        self.pilot = objective.pilot()
        self.space = Space(objective.blocks, held)
        self.surface = Surface(objective, self.space)
        self.iterations = 0

    def use(self, objective: Objective, barrier: float | None = None) -> None:
        barrier = self.surface.barrier if barrier is None else barrier
        if objective is not self.surface.objective or barrier != self.surface.barrier:
            self.surface = Surface(objective, self.space, self.surface.warm, barrier)

    def climb(self, x: Array, curvature: Array, tolerance: float) -> Point:
        point = self.surface.climb(x, curvature, tolerance, self.max_iterations)
        self.iterations += point.iterations
        return point

    def approach(self, start: Start, method: str = "bfgs", tolerance: float = LOOSE) -> Point:
        """Climb the cheap objective, behind a barrier if the top lies against a wall."""
        self.use(self.pilot, 0.0)
        x, curvature = self.space.free(start.params), start.curvature
        if method == "newton":
            first = Point(x, *self.surface(x), curvature)
            curvature = Information.measure(self.surface, first, _ROUGH_STEP).positive(1.0)
        elif method in SCIPY_METHODS and len(x):
            x = self._by_scipy(x, curvature, SCIPY_METHODS[method])
        point = self.climb(x, curvature, tolerance)
        has_matrix = self.objective.structure.names and self.objective.method.kind != "composite"
        return self._behind_barrier(point, x, curvature) if point.walls and has_matrix else point

    def best_approach(self, starts: list[Start], method: str) -> Point:
        if len(starts) == 1:
            return self.approach(starts[0], method)
        tops = [(self.approach(start, method, RANKED), self.surface) for start in starts]
        point, self.surface = max(tops, key=lambda top: top[0].value)
        return (
            point
            if self.surface.barrier
            else self.approach(Start(self.space.natural(point.x), point.curvature))
        )

    def _by_scipy(self, x: Array, curvature: Array, method: str) -> Array:
        whiten = np.linalg.inv(np.linalg.cholesky(curvature)).T
        wall = 1e3 - 2 * min(self.surface(x)[0], 0)  # finite, as SciPy's line searches need

        def cost(u: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.surface(self.space.nearest(x + whiten @ u))
            except DomainError:
                return wall, u
            return -value, -gradient @ whiten

        uses_slopes = method not in ("Nelder-Mead", "Powell")
        found = optimize.minimize(
            cost if uses_slopes else lambda u: cost(u)[0],
            np.zeros(len(x)),
            jac=uses_slopes or None,
            method=method,
            options={"maxiter": self.max_iterations},
        )
        self.iterations += found.nit
        return self.space.nearest(x + whiten @ found.x) if found.fun < wall else x

    def _behind_barrier(self, stuck: Point, x: Array, curvature: Array) -> Point:
        """Follow a fading barrier from x, and keep it only if the top is still against the wall."""
        n_units = self.objective.structure.units.max() + 1
        for weight in _BARRIERS:
            self.use(self.pilot, weight / n_units)
            point = self.climb(x, curvature, LOOSE)
            x, curvature = point.x, point.curvature
        barrier, inside = self.surface.barrier, self.surface.value(x)
        self.use(self.pilot, 0.0)
        free = self.climb(x, curvature, LOOSE)
        has_room = self._value(free.x + 3 * (free.x - x)) > -np.inf
        if has_room and not free.walls and free.value >= max(stuck.value - 1e-3, inside):
            return free
        self.use(self.pilot, barrier)
        return point

    def _value(self, x: Array) -> float:
        try:
            return self.surface.value(self.space.nearest(x))
        except DomainError:
            return -np.inf

    def _escape(self, point: Point, information: Information) -> Array | None:
        """A better point, if this one is a saddle or has stalled where a transform is flat."""
        limits, tries = self.space.limits, []
        if not information.is_maximum:
            tries += [
                point.x + length * information.vectors[:, 0]
                for length in (1, -1, 0.2, -0.2, 0.03, -0.03)
            ]
        is_stalled = (information.flat_share > 0.3) & np.isfinite(limits) & (abs(point.x) > 1)
        for index in np.flatnonzero(is_stalled):
            stops = np.arange(0, min(abs(point.x[index]), 13), 1.5) * np.sign(point.x[index])
            tries += [np.where(np.arange(len(limits)) == index, stop, point.x) for stop in stops]
        values = list(map(self._value, tries))
        if max(values, default=-np.inf) <= point.value + 1e-6:
            return None
        return self.space.nearest(tries[np.argmax(values)])

    def _information(self, point: Point, pilot_top: Point) -> Information:
        """From the cheap objective if its top is all but the same, for then so is its curvature."""
        step = _ROUGH_STEP if self.surface.warm.offsets else _FINE_STEP
        surface = self.surface
        shift = np.linalg.solve(point.curvature, point.gradient) + point.x - pilot_top.x
        is_same = (
            self.objective.method.corrects_pilot and surface.warm.offsets and not surface.barrier
        )
        if is_same and len(shift) > 2 and abs(shift).max() < _PILOT_SHIFT:
            surface = Surface(self.pilot, self.space, surface.warm)
        return Information.measure(surface, point, step)

    def finish(self, pilot_top: Point, is_random: bool) -> tuple[Point, Information]:
        """Climb the real objective, and go on while its information shows that to be worthwhile."""
        x, curvature = pilot_top.x, pilot_top.curvature
        tolerance, enough = (LOOSE, CONVERGED) if is_random else (TIGHT, 100 * TIGHT)
        for _ in range(4):
            point = self.climb(x, curvature, tolerance)
            information = self._information(point, pilot_top)
            if point.iterations >= self.max_iterations:
                break
            better = None if self.surface.barrier else self._escape(point, information)
            if better is not None:
                x, curvature = better, information.positive(0.01)
            elif information.distance(point, self.space.limits) > enough:
                x, curvature = point.x, information.positive(1e-9)
            else:
                break
        return point, information

    def polish(self, point: Point, information: Information, negligible: float) -> Point:
        """One Newton step, if what the search left is small but not negligible."""
        limits = self.space.limits
        if not (
            information.is_maximum and negligible < information.distance(point, limits) <= CONVERGED
        ):
            return point
        x = self.space.nearest(
            point.x + information.inverse(point.pressed(limits)) @ point.gradient
        )
        try:
            polished = Point(x, *self.surface(x), point.curvature)
        except DomainError:
            return point
        return min(point, polished, key=lambda candidate: information.distance(candidate, limits))
