"""The whole search for the maximum, and the verdict on where it ended."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._gaussian.lattice import whole_draws
from .._typing import Array
from ..exceptions import DomainError
from .climb import Point
from .information import Information
from .objective import Objective
from .space import Space
from .starts import Start, default_starts, marginal_curvature
from .surface import Surface

SCIPY_METHODS = {
    "lbfgs": "L-BFGS-B",
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "CG",
    "ncg": "Newton-CG",
}
METHODS = ("bfgs", "newton", *SCIPY_METHODS)

# In squared standard errors from the top.
_TIGHT, _LOOSE, _CONVERGED = 1e-9, 1e-5, 1e-4
_FINE_STEP, _ROUGH_STEP = 1e-4, 1e-3  # standard errors; iterated sites leave a noisier gradient
_BARRIERS = (0.1, 0.01, 0.002)
_MOST_DRAWS, _MOST_WORK = 2**14, 2**25  # the second is rows times draws


@dataclass(frozen=True)
class Estimate:
    params: Array
    llf: float
    is_free: Array
    converged: bool
    scaled_gradient: float  # the distance to the top, in standard errors
    iterations: int
    on_boundary: Array  # the parameters that have no valid standard error for that reason
    cov: Array  # finite, with the held and flat directions at zero; NaN away from a maximum
    is_singular: bool  # whether the boundary is that of positive definiteness
    n_draws: int
    llf_mcse: float
    is_exact: bool


def mcse_aim(objective: Objective) -> float:
    """The Monte Carlo error of the log-likelihood to aim at.

    The error of a difference between nearby parameters is far smaller, and does not grow with the
    rows as this must. Small problems are held closer because it costs little.
    """
    n, longest = len(objective.design), np.bincount(objective.structure.units).max()
    return 0.05 * np.sqrt(n / 1000) if longest > 500 else 0.012 * np.sqrt(max(1, n / 10_000))


class Search:
    def __init__(self, objective: Objective, held: Array, max_iterations: int) -> None:
        self.objective, self.max_iterations = objective, max_iterations
        self.space = Space(objective.blocks, held)
        self.surface, self.iterations = Surface(objective, self.space), 0

    def use(self, objective: Objective, barrier: float | None = None) -> None:
        barrier = self.surface.barrier if barrier is None else barrier
        self.surface = Surface(objective, self.space, self.surface.warm, barrier)

    def climb(self, x: Array, curvature: Array, tolerance: float) -> Point:
        point = self.surface.climb(x, curvature, tolerance, self.max_iterations)
        self.iterations += point.iterations
        return point

    def approach(self, start: Start, method: str = "bfgs") -> Point:
        """Climb the cheap objective, behind a barrier if the top lies against a wall."""
        pilot = self.objective.method.pilot()
        self.use(self.objective.with_method(pilot) if pilot else self.objective, 0.0)
        x, curvature = self.space.free(start.params), start.curvature
        if method == "newton":
            first = Point(x, *self.surface(x), curvature)
            curvature = Information.measure(self.surface, first, _ROUGH_STEP).positive(1.0)
        elif method in SCIPY_METHODS and len(x):
            x = self._by_scipy(x, curvature, SCIPY_METHODS[method])
        point = self.climb(x, curvature, _LOOSE)
        if (
            point.walls
            and self.objective.structure.names
            and self.objective.method.kind != "composite"
        ):
            return self._behind_barrier(point, x, curvature)
        return point

    def _by_scipy(self, x: Array, curvature: Array, method: str) -> Array:
        whiten, limits = np.linalg.inv(np.linalg.cholesky(curvature)).T, self.space.limits
        wall = 1e3 - 2 * min(self.surface(x)[0], 0)  # finite, as SciPy's line searches need

        def cost(u: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.surface(np.clip(x + whiten @ u, -limits, limits))
            except DomainError:
                return wall, u
            return -value, -gradient @ whiten

        slopes = method not in ("Nelder-Mead", "Powell")
        found = optimize.minimize(
            cost if slopes else lambda u: cost(u)[0], np.full(len(x), 0.0), jac=slopes or None,
            method=method, options={"maxiter": self.max_iterations},
        )  # fmt: skip
        self.iterations += found.nit
        return np.clip(x + whiten @ found.x, -limits, limits) if found.fun < wall else x

    def _behind_barrier(self, stuck: Point, x: Array, curvature: Array) -> Point:
        n_units = len(np.unique(self.objective.structure.units))
        for weight in _BARRIERS:
            self.use(self.surface.objective, weight / n_units)
            point = self.climb(x, curvature, _LOOSE)
            x, curvature = point.x, point.curvature
        barrier, inside = self.surface.barrier, self.surface.value(x)
        self.use(self.surface.objective, 0.0)
        free = self.climb(x, curvature, _LOOSE)
        if (
            not free.walls
            and free.value >= max(stuck.value, inside)
            and self._has_room(free, point)
        ):
            return free
        self.use(self.surface.objective, barrier)
        return point

    def _has_room(self, free: Point, held_back: Point) -> bool:
        """Whether the likelihood still exists well beyond where lifting the barrier led."""
        try:
            self.surface.value(free.x + 3 * (free.x - held_back.x))
        except DomainError:
            return False
        return True

    def settle_draws(self, point: Point, may_add: bool) -> float | None:
        """Move to the real objective, with enough draws. Gives its error unless they were raised."""
        self.use(self.objective)
        error = self.objective.error(self.space.natural(point.x), self.surface.warm)
        method, shortfall = self.objective.method, error / mcse_aim(self.objective)
        most = min(_MOST_DRAWS, whole_draws(_MOST_WORK / len(self.objective.design) / 2))
        if not (may_add and method.adds_draws and shortfall > 1 and method.stream.n_draws < most):
            return error
        n_draws = min(whole_draws(method.stream.n_draws * shortfall**2), most)
        self.objective = self.objective.with_method(
            method.with_stream(replace(method.stream, n_draws=n_draws))
        )
        self.use(self.objective)
        return None

    def _escape(self, point: Point, information: Information) -> Array | None:
        """A better point, if this one is a saddle or has stalled where a transform is flat."""
        moves = []
        if not information.is_maximum:
            moves += [
                length * information.vectors[:, 0] for length in (1, -1, 0.2, -0.2, 0.03, -0.03)
            ]
        loading = (information.vectors[:, information.flat] ** 2).sum(axis=1)
        for index in np.flatnonzero(
            (loading > 0.3) & np.isfinite(self.space.limits) & (abs(point.x) > 1)
        ):
            axis = np.arange(len(point.x)) == index
            stops = np.arange(0, min(abs(point.x[index]), 13), 1.5) * np.sign(point.x[index])
            moves += [axis * (stop - point.x[index]) for stop in stops]
        best, best_value = None, self.surface.value(point.x) + 1e-6 if moves else 0.0
        for move in moves:
            x = np.clip(point.x + move, -self.space.limits, self.space.limits)
            try:
                value = self.surface.value(x)
            except DomainError:
                continue
            if value > best_value:
                best, best_value = x, value
        return best

    def distance(self, point: Point, information: Information) -> float:
        """Squared standard errors to the top; along a flat direction, the slope itself."""
        pressed = point.pressed(self.space.limits)
        gradient = np.where(pressed, 0, point.gradient)
        along_flat = abs(gradient @ information.vectors[:, information.flat]).sum()
        return float(abs(gradient @ information.inverse(pressed) @ gradient) + 0.1 * along_flat)

    def finish(self, point: Point, is_random: bool) -> tuple[Point, Information]:
        """Climb the real objective, and go on while its information shows that to be worthwhile."""
        x, curvature, tolerance = point.x, point.curvature, _LOOSE if is_random else _TIGHT
        step = _ROUGH_STEP if self.surface.warm.offsets else _FINE_STEP
        for _ in range(4):
            point = self.climb(x, curvature, tolerance)
            information = Information.measure(self.surface, point, step)
            if point.iterations >= self.max_iterations:
                break
            better = None if self.surface.barrier else self._escape(point, information)
            if better is not None:
                x, curvature = better, information.positive(0.01)
            elif self.distance(point, information) > (_CONVERGED if is_random else 1e-7):
                x, curvature = point.x, information.positive(1e-9)
            else:
                break
        return self._polished(point, information), information

    def _polished(self, point: Point, information: Information) -> Point:
        """One Newton step, so that what the search left is small beside any Monte Carlo error."""
        limits = self.space.limits
        if not (information.is_maximum and 1e-14 < self.distance(point, information) <= _CONVERGED):
            return point
        x = np.clip(point.x + information.inverse(point.pressed(limits)) @ point.gradient, -limits, limits)
        try:
            polished = Point(x, *self.surface(x), point.curvature)
        except DomainError:
            return point
        return min(point, polished, key=lambda candidate: self.distance(candidate, information))

    def boundary(self, point: Point, information: Information) -> Array:
        """The parameters that move along a flat direction, or have run to a limit."""
        space, flat = self.space, information.vectors[:, information.flat]
        jacobian = space.jacobian(point.x)[space.is_free]
        moves = np.linalg.norm(jacobian @ flat, axis=1) > 0.03 * np.linalg.norm(jacobian, axis=1)
        own_axis = ((flat**2).sum(axis=1) > 0.1) & ~space.is_coefficient
        flagged = np.zeros(len(space.held), bool)
        flagged[space.is_free] = moves | own_axis | point.pressed(space.limits)
        if self.surface.barrier:
            self.objective.correlation_params(flagged)[:] = self.objective.correlation_params(
                space.is_free
            )
        return flagged

    def run(self, starts: list[Start], method: str, may_add_draws: bool) -> Estimate:
        tops = [(self.approach(start, method), self.surface) for start in starts]
        point, self.surface = max(tops, key=lambda top: top[0].value)
        error = self.settle_draws(point, may_add_draws)
        point, information = self.finish(point, is_random=error != 0)
        objective, params = self.objective, self.space.natural(point.x)
        with np.errstate(all="ignore"):
            is_exact = objective.method.is_exact(
                objective.latent(params).bounds, objective.correlation_params(params)
            )
        if is_exact or error is None or (error == 0 and objective.structure.is_exchangeable):
            error = 0.0 if is_exact else objective.error(params, self.surface.warm)
        distance, jacobian = self.distance(point, information), self.space.jacobian(point.x)
        cov = jacobian @ information.inverse(point.pressed(self.space.limits)) @ jacobian.T
        return Estimate(
            params,
            self.surface.value(point.x) if self.surface.barrier else point.value,
            self.space.is_free,
            information.is_maximum and distance <= _CONVERGED,
            np.sqrt(distance),
            self.iterations,
            self.boundary(point, information),
            0.5 * (cov + cov.T) if information.is_maximum else np.full_like(cov, np.nan),
            bool(self.surface.barrier),
            objective.method.stream.n_draws,
            error,
            is_exact,
        )


def start_at(objective: Objective, held: Array, params: Array) -> Start:
    params = np.where(np.isnan(held), params, held)
    space = Space(objective.blocks, held)
    if np.isnan(space.free(params)).any():
        with np.errstate(all="ignore"):
            objective.latent(params)
        raise DomainError("The starting moving average is not invertible.")
    return Start(params, marginal_curvature(objective, space, params))


def refine(objective: Objective, held: Array, start: Start) -> tuple[Start, float, Array, bool]:
    """The maximum near a good start, without its information: the point, value, slopes and success."""
    search = Search(objective, held, 200)
    with objective.method.blas():
        point = search.approach(start)
        search.use(objective)
        point = search.climb(point.x, point.curvature, _LOOSE)
        params = search.space.natural(point.x)
        value, slopes = objective.evaluate(params, search.surface.warm)
    return Start(params, point.curvature), value, slopes, point.distance(search.space.limits) < 1e-3


def estimate(
    objective: Objective,
    held: Array,
    start: Array | None = None,
    method: str = "bfgs",
    max_iterations: int = 500,
    may_add_draws: bool = False,
) -> Estimate:
    """Maximise over the parameters that are NaN in ``held``.

    A given start that ends badly is only one candidate: the default starts get their turn.
    """

    def run(starts: list[Start]) -> Estimate:
        return Search(objective, held, max_iterations).run(starts, method, may_add_draws)

    with objective.method.blas():
        if start is None:
            return run(default_starts(objective, held, max_iterations))
        given = run([start_at(objective, held, start)])
        if (given.converged and not given.on_boundary.any()) or max_iterations < 20:
            return given
        default = run(default_starts(objective, held, max_iterations))
        return max(given, default, key=lambda found: found.llf + 1e-3 * found.converged)
