"""The stages of the search for a maximum: an approximation first, and then the objective."""

import numpy as np
from scipy import optimize

from .._support.transforms import split
from .._support.types import Array
from ..exceptions import DomainError
from .bfgs import Iterate, are_far_out
from .information import Information
from .objective import Objective
from .space import ParameterSpace
from .starts import Start, restarts
from .transformed import TransformedObjective

SCIPY_METHODS = {
    "lbfgs": "L-BFGS-B",
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "CG",
    "ncg": "Newton-CG",
}
METHODS = ("bfgs", "newton", *SCIPY_METHODS)

# Squared standard errors from the maximum.
RANKED, CONVERGED, LOOSE, TIGHT = 1e-2, 1e-4, 1e-5, 1e-9
# Steps for the Hessian, in standard errors. Iterated sites leave a noisier gradient.
_FINE_STEP, _ROUGH_STEP = 1e-4, 1e-3
_ON_THE_EDGE = 1e-3  # canonical coordinates this close are on the boundary that divides them
_SADDLE_STEPS = (1, -1, 0.2, -0.2, 0.03, -0.03)
_BARRIERS = (0.1, 0.01, 0.002)
# A shift of the maximum, in free coordinates, up to which the approximation gives the curvature.
# The relative error of the standard errors is about as large.
_SAME_MAXIMUM = 0.002
LEFT = 1e-2  # a bound on the share of the way that a short step by the analytic Hessian leaves
_ROUGH_ADJOINT = 0.01  # of what the sites add to a gradient, which is itself Monte Carlo noise


class Optimizer:
    def __init__(self, objective: Objective, fixed_params: Array, max_iterations: int) -> None:
        self.objective, self.max_iterations = objective, max_iterations
        self.approximation = objective.approximation(is_rough=objective.lattice_rank > 1)
        self.space = ParameterSpace(objective.blocks, fixed_params)
        self.function = TransformedObjective(objective, self.space)
        self.last_approximation: TransformedObjective | None = None  # with its last evaluation
        self.iterations = 0
        self.spares_passes = objective.has_hessian and objective.method.is_large

    def use(self, objective: Objective, barrier: float | None = None) -> None:
        barrier = self.function.barrier if barrier is None else barrier
        if objective is not self.function.objective or barrier != self.function.barrier:
            last = self.function
            if last.objective is self.approximation and not last.barrier:
                self.last_approximation = last
            self.function = TransformedObjective(objective, self.space, last.warm, barrier)
            is_same = objective.has_hessian and not (last.warm.has_sites or barrier or last.barrier)
            if is_same and objective.method.is_rough == last.objective.method.is_rough:
                self.function.latest = last.latest

    def maximize(self, x: Array, curvature: Array, tolerance: float) -> Iterate:
        """Again from the canonical coordinates, if it ends at others."""
        for _ in range(4):
            may_stop_short = self.spares_passes and self.function.objective is self.approximation
            point = self.function.maximize(
                x, curvature, tolerance, self.max_iterations, may_stop_short
            )
            self.iterations += point.iterations
            x = self.space.canonical(point.x)
            if abs(x - point.x).max(initial=0) < _ON_THE_EDGE or not self.max_iterations:
                break
            curvature = point.curvature if abs(x - point.x).max() < 0.1 else curvature
        return point

    def maximize_approximation(
        self, start: Start, method: str = "bfgs", tolerance: float = LOOSE
    ) -> Iterate:
        """Maximise the approximation, with a barrier if the feasible set stops it."""
        self.use(self.approximation, 0.0)
        self.function.warm.memory.update(start.memory)
        x, curvature = self.space.free(start.params), start.curvature
        if self.objective.has_hessian:  # or it would be found twice, once in each form of an MA
            x = self.space.canonical(x)
        # Any nearer, the jumps of a rough lattice would hide the gains.
        tolerance = max(tolerance, CONVERGED * self.objective.has_effects_form)
        if method == "newton":
            first = Iterate(x, *self.function(x), curvature)
            curvature = Information.measure(self.function, first, _ROUGH_STEP).positive(1.0)
        elif method in SCIPY_METHODS and len(x):
            x = self._by_scipy(x, curvature, SCIPY_METHODS[method])
        point = self.maximize(x, curvature, tolerance)
        has_matrix = self.objective.structure.names and self.objective.method.kind != "composite"
        return (
            self._with_barrier(point, x, curvature) if point.n_infeasible and has_matrix else point
        )

    def _best(self, starts: list[Start], method: str, *known: Iterate) -> Iterate:
        maxima = [(point, self.function) for point in known]
        for start in starts:
            try:
                maxima.append((self.maximize_approximation(start, method, RANKED), self.function))
            except DomainError:
                if not known:
                    raise
        point, self.function = max(maxima, key=lambda maximum: maximum[0].value)
        if self.function.barrier or any(point is each for each in known):
            return point
        return self.maximize_approximation(Start(self.space.natural(point.x), point.curvature))

    def maximize_from_starts(self, starts: list[Start], method: str, may_restart: bool) -> Iterate:
        if len(starts) == 1:
            point = self.maximize_approximation(starts[0], method)
        else:
            point = self._best(starts, method)
        if not may_restart or point.iterations >= self.max_iterations:
            return point
        others = restarts(self.objective, self.space, self.space.natural(point.x), starts[0])
        return self._best(others, "bfgs", point) if others else point

    def _by_scipy(self, x: Array, curvature: Array, method: str) -> Array:
        whiten = np.linalg.inv(np.linalg.cholesky(curvature)).T
        infeasible_cost = 1e3 - 2 * min(self.function(x)[0], 0)  # SciPy needs a finite one

        def cost(u: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.function(self.space.nearest(x + whiten @ u))
            except DomainError:
                return infeasible_cost, u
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
        return self.space.nearest(x + whiten @ found.x) if found.fun < infeasible_cost else x

    def _with_barrier(self, stuck: Iterate, x: Array, curvature: Array) -> Iterate:
        """Follow a fading barrier from x, and keep it if the maximum is still on the edge."""
        n_units = self.objective.structure.units.max() + 1
        for weight in _BARRIERS:
            self.use(self.approximation, weight / n_units)
            point = self.maximize(x, curvature, LOOSE)
            x, curvature = point.x, point.curvature
        barrier, inside = self.function.barrier, self.function.value(x)
        self.use(self.approximation, 0.0)
        free = self.maximize(x, curvature, LOOSE)
        has_room = self._value(free.x + 3 * (free.x - x)) > -np.inf
        is_better = free.value >= max(stuck.value - 1e-3, inside - 1e-6)
        if has_room and is_better and not free.n_infeasible:
            return free
        self.use(self.approximation, barrier)
        return point

    def _value(self, x: Array) -> float:
        try:
            return self.function.value(self.space.nearest(x))
        except DomainError:
            return -np.inf

    def _better_point(self, point: Iterate, information: Information) -> Array | None:
        """A better point, if this one is a saddle or has stalled where a transform is flat."""
        limits, tries = self.space.limits, []
        if not information.is_maximum:
            tries += [point.x + by * information.vectors[:, 0] for by in _SADDLE_STEPS]
        is_stalled = (information.flat_share > 0.3) & np.isfinite(limits) & (abs(point.x) > 1)
        for index in np.flatnonzero(is_stalled):
            stops = np.arange(0, min(abs(point.x[index]), 13), 1.5) * np.sign(point.x[index])
            tries += [np.where(np.arange(len(limits)) == index, stop, point.x) for stop in stops]
        values = list(map(self._value, tries))
        if max(values, default=-np.inf) <= point.value + 1e-6:
            return None
        return self.space.nearest(tries[np.argmax(values)])

    def _from_limits(
        self, point: Iterate, curvature: Array, tolerance: float
    ) -> tuple[Iterate, Information] | None:
        """A maximum that is as high, with the coordinates that are running off at their limits.

        Where a level and its slopes all vanish, only the force of those limits gives the
        coordinates between them a curvature.
        """
        limits = self.space.limits
        is_running = are_far_out(point.x, limits) & (point.gradient * point.x >= 0)
        x = np.where(is_running, np.copysign(limits, point.x), point.x)
        if self.function.barrier or np.all(x == point.x) or self._value(x) < point.value - 1e-6:
            return None
        point = self.maximize(x, curvature, tolerance)
        information = self._information(point, self.function)
        return (point, information) if information.is_maximum else None

    def is_almost_singular(self, point: Iterate) -> bool:
        """Whether a tiny move of one parameter leaves no positive definite matrix."""
        objective, steps = self.objective, _ON_THE_EDGE * np.eye(len(point.x))
        own = steps[self.space.is_free[: objective.n_marginal].sum() :]
        try:
            for step in *own, *-own:
                params = objective.correlation_params(self.space.natural(point.x + step))
                for piece in objective.method.pieces:
                    piece.at(params)
        except DomainError:
            return True
        return False

    def is_singular_maximum(self, point: Iterate) -> bool:
        """Whether the search rests where a matrix is all but singular, and nothing near is better.

        Probabilities have kinks there, so that neither slopes nor curvature can tell.
        """
        is_singular = any(block.is_singular(x) for block, x in split(self.space.blocks, point.x))
        if not is_singular or point.distance(self.space.limits) > CONVERGED:
            return False
        steps = (size * axis for axis in np.eye(len(point.x)) for size in (0.1, -0.1, 0.01, -0.01))
        return all(self._value(point.x + step) < point.value + 0.01 for step in steps)

    def _information(self, point: Iterate, function: TransformedObjective) -> Information:
        """By central differences where they are cheap, as for independent rows."""
        # With many rows, a share of an error would move the sites by less than their tolerance.
        longer = np.sqrt(max(self.objective.sample_size / 1000, 1))
        step = _ROUGH_STEP * longer if function.warm.has_sites else _FINE_STEP
        return Information.measure(function, point, step, not self.objective.method.links_rows)

    def _by_approximate_curvature(
        self, approximate_maximum: Iterate
    ) -> tuple[Iterate, Information] | None:
        """Where the objective's maximum is all but the approximation's, so is its curvature.

        Newton's method with that then needs one or two passes of the sampler. Where the rows are
        many, a second is at most for the value.
        """
        function, method, limits = self.function, self.objective.method, self.space.limits
        is_close = function.warm.has_sites or self.objective.lattice_rank > 1
        if not (method.corrects_approximation and is_close) or function.barrier:
            return None
        x, warm = approximate_maximum.x, function.warm
        if not len(x) or approximate_maximum.iterations >= self.max_iterations:
            return None
        warm.adjoint_tolerance = _ROUGH_ADJOINT if warm.has_sites else None
        try:
            point = Iterate(x, *function(x), approximate_maximum.curvature)
            shift = abs(np.linalg.solve(point.curvature, point.gradient)).max()
            if shift > _SAME_MAXIMUM:
                if point.distance(limits) > RANKED:  # a search will leave, by this rough gradient
                    warm.adjoint_tolerance = None
                    function.keep_latest(x)
                return None
            approximation = self.last_approximation or TransformedObjective(
                self.approximation, self.space, warm
            )
            information = self._information(point, approximation)
            if not information.is_maximum or information.flat.any():
                return None
            is_short = LOOSE < (distance := information.distance(point, limits)) <= LOOSE / LEFT**2
            if is_short and warm.has_sites and method.is_large and not point.active(limits).any():
                ahead = self._stepped(point, information)
                if 0.5 * LEFT * distance > LOOSE:  # what the predicted value could be out by
                    ahead = ahead._replace(value=function.value(ahead.x))
                return ahead, information
            point = self.maximize(
                x, information.positive(1e-9), LOOSE if warm.has_sites else 100 * TIGHT
            )
            return (point, information) if information.distance(point, limits) <= LOOSE else None
        finally:
            warm.adjoint_tolerance = None

    def _by_one_step(self, approximate_maximum: Iterate) -> tuple[Iterate, Information] | None:
        """Newton's last step with no pass to confirm it, where the rows are many."""
        function, x, limits = self.function, approximate_maximum.x, self.space.limits
        if not (self.spares_passes and len(x)):
            return None
        if function.warm.has_sites or function.barrier or not self.max_iterations:
            return None
        point = Iterate(x, *function(x), approximate_maximum.curvature)
        approximation = TransformedObjective(self.approximation, self.space, function.warm)
        if (measured_at := approximation.last_step_by(x, point.gradient)) is None:
            approximation.second_order(x)
            measured_at = approximation.last_step_by(x, point.gradient)
        if point.active(limits).any() or measured_at is None:
            return None
        information = self._information(point._replace(x=measured_at), approximation)
        if not information.is_maximum or information.flat.any():
            return None
        return self._stepped(point, information), information

    def _stepped(self, point: Iterate, information: Information) -> Iterate:
        """Where a short step of Newton's ends, with the value that it predicts."""
        step = information.inverse(point.active(self.space.limits)) @ point.gradient
        value = point.value + 0.5 * step @ point.gradient
        return Iterate(point.x + step, value, LEFT * point.gradient, point.curvature)

    def maximize_objective(
        self, approximate_maximum: Iterate, is_random: bool
    ) -> tuple[Iterate, Information]:
        """Maximise the objective itself, again if its information shows that to be worthwhile."""
        for shortcut in self._by_one_step, self._by_approximate_curvature:
            if found := shortcut(approximate_maximum):
                return found
        x, curvature = approximate_maximum.x, approximate_maximum.curvature
        tolerance, enough = (LOOSE, CONVERGED) if is_random else (TIGHT, 100 * TIGHT)
        for _ in range(4):
            point = self.maximize(x, curvature, tolerance)
            information = self._information(point, self.function)
            if point.iterations >= self.max_iterations:
                break
            better = None if self.function.barrier else self._better_point(point, information)
            if better is not None:
                x, curvature = better, information.positive(0.01)
                # That floor hides what is left to gain along a flat ridge.
                tolerance = min(tolerance, 100 * TIGHT)
            elif (
                information.distance(point, self.space.limits) > enough
                or not information.is_maximum
            ):
                x, curvature = point.x, information.positive(1e-9)
            else:
                break
        if information.is_maximum or point.iterations >= self.max_iterations:
            return point, information
        return self._from_limits(point, curvature, tolerance) or (point, information)

    def final_newton_step(
        self, point: Iterate, information: Information, negligible: float
    ) -> Iterate:
        """One Newton step, if what the search left is small but not negligible."""
        limits = self.space.limits
        if not (
            information.is_maximum and negligible < information.distance(point, limits) <= CONVERGED
        ):
            return point
        x = self.space.nearest(point.x + information.inverse(point.active(limits)) @ point.gradient)
        try:
            stepped = Iterate(x, *self.function(x), point.curvature)
        except DomainError:
            return point
        return min(point, stepped, key=lambda candidate: information.distance(candidate, limits))
