"""Maximises the likelihood with one parameter fixed, and finds where that falls to a cutoff."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._fitting.equations import solved_parameters
from .._fitting.estimate import refine, start_at
from .._fitting.feasible import first_valid
from .._fitting.fit import Fit
from .._fitting.restricted import RestrictedObjective
from .._fitting.space import ParameterSpace
from .._fitting.starts import Start
from .._fitting.transformed import TransformedObjective
from .._support.messages import warn
from .._support.types import Array
from ..exceptions import ConvergenceWarning, DomainError
from .delta import own_scale

_ROOT_TOLERANCE = 1e-3
_FAR_OUT = 7.0
# How far to look before an end counts as the boundary, on each kind of scale.
_LOGIT_REACH, _LOG_REACH, _LINEAR_REACH = 11.0, 16.0, 300.0


@dataclass(frozen=True)
class Node:
    at: float  # on the parameter's own log, logit or linear scale
    start: Start
    llf: float
    slope: float
    converged: bool


@dataclass(frozen=True)
class End:
    at: float
    is_boundary: bool = False


def is_solved(fit: Fit) -> Array:
    """Which parameters solve estimating equations. A profile holds them at their estimates."""
    if fit.estimator == "ml":
        return np.zeros(len(fit.names), bool)
    return solved_parameters(fit.objective, fit.estimate)


class ProfileSearch:
    def __init__(self, fit: Fit, index: int) -> None:
        self.fit = fit
        self.index = index
        self.objective, self.fixed_params = fit.objective, fit.fixed_params
        self.fixed_params[is_solved(fit)] = fit.params[is_solved(fit)]
        if fit.estimate.is_restricted:
            self.objective = RestrictedObjective(fit.objective, fit.estimate)
            self.fixed_params = self.objective.fixed_params
        self.scale = own_scale(fit, index)
        with np.errstate(divide="ignore"):
            centre = self.scale.free(fit.params[[index]])[0]
        self.centre = float(np.clip(centre, -self.scale.limit, self.scale.limit))
        maximum = start_at(self.objective, self._fixed_at(self.centre), fit.params)
        self.nodes = [Node(self.centre, maximum, fit.estimate.maximum, 0.0, True)]
        self.unit = self._unit()
        error = np.sqrt(abs(fit.estimate.cov[index, index])) / abs(self._stretch(self.centre))
        self.error = min(error, self.unit) if fit.has_error[index] and error > 0 else self.unit

    def _unit(self) -> float:
        """A change that matters: for a coefficient, one that moves the predictor by its scale."""
        if not self.scale.open:
            return 1.0
        whole = ParameterSpace.whole(self.fit.objective.blocks)
        return float(np.linalg.norm(whole.jacobian(whole.free(self.fit.params))[self.index]))

    def reach(self, side: int) -> float:
        if self.scale.two_sided:
            return max(_LOGIT_REACH - side * self.centre, 0.0)
        if self.scale.open:
            return _LINEAR_REACH * self.unit
        # An estimate on the boundary has first to come back from it.
        return _LOG_REACH if self.fit.has_error[self.index] else 2 * _LOG_REACH

    def value(self, at: float) -> float:
        return float(self.scale.natural(np.array([at]))[0])

    def statistic(self, node: Node) -> float:
        return 2 * max(self.fit.estimate.maximum - node.llf, 0)

    def _stretch(self, at: float) -> float:
        return float(self.scale.jacobian(np.array([at]))[0, 0])

    def _fixed_at(self, at: float) -> Array:
        fixed_params = self.fixed_params.copy()
        fixed_params[self.index] = self.value(at)
        return fixed_params

    def _guess(self, at: float) -> Start:
        """The nearest solved point, moved along the ridge of the likelihood if that is better."""
        objective = self.objective
        fixed_params = self._fixed_at(at)
        cov = self.fit.estimate.cov
        near = min(self.nodes, key=lambda node: abs(node.at - at)).start
        function = TransformedObjective(
            objective.approximation(), ParameterSpace(objective.blocks, fixed_params)
        )
        tries = []
        if self.fit.has_error[self.index] and np.isfinite(cov).all():
            shift = (fixed_params - near.params)[self.index] / cov[self.index, self.index]
            ahead = near.params + shift * cov[self.index] * self.fit.has_error
            with suppress(DomainError):  # the straight line may leave the parameter space
                tries.append(
                    first_valid(function.value, function.space, objective.blocks, ahead, attempts=0)
                )
        try:
            tries.append(first_valid(function.value, function.space, objective.blocks, near.params))
        except DomainError:  # as when a covariate far from zero needs the intercept to follow
            if not tries:
                raise
        return replace(near, params=function.space.natural(max(tries, key=lambda pair: pair[0])[1]))

    @np.errstate(all="ignore")
    def solve(self, at: float) -> Node:
        start, llf, slopes, converged = refine(self.objective, self._fixed_at(at), self._guess(at))
        if llf > self.fit.estimate.maximum + 0.05:
            warn(
                f"The profile of {self.fit.names[self.index]!r} found a higher log-likelihood, "
                f"{llf:.3f}, so the fit is not the maximum. Refit with "
                f"start_params={start.params.tolist()}.",
                ConvergenceWarning,
            )
        self.nodes.append(Node(at, start, llf, slopes[self.index] * self._stretch(at), converged))
        return self.nodes[-1]

    def end(self, cutoff: float, side: int) -> End:
        """Where the root of the statistic reaches the cutoff, by Newton's method in a bracket.

        NaN if the search fails. ``inner``, ``outer`` and ``step`` are distances from the centre.
        """
        inner = 0.0
        outer = np.inf
        is_infeasible = False
        reach = self.reach(side)
        step = cutoff * self.error if self.scale.open else min(cutoff * self.error, 2)
        for _ in range(60):
            if inner >= reach:
                return End(side * np.inf, is_boundary=True)
            if outer - inner < 1e-5 * self.error:
                return End(self.centre + side * inner, is_infeasible)
            step = min(step, reach)
            try:
                node = self.solve(self.centre + side * step)
            except DomainError:
                outer, is_infeasible, step = step, True, 0.5 * (inner + step)
                continue
            root, decrease = np.sqrt(self.statistic(node)), -side * node.slope
            if abs(root - cutoff) < _ROOT_TOLERANCE:
                return End(node.at if node.converged else np.nan)
            # Far out on a logit scale, the slope is about all that the likelihood has left to lose.
            has_levelled = self.scale.two_sided and side * node.at > _FAR_OUT and node.converged
            if has_levelled and root**2 + 6 * abs(decrease) < cutoff**2:
                return End(side * np.inf, is_boundary=True)
            if root < cutoff:
                inner = step
            else:
                outer, is_infeasible = step, False
            farthest = 2 * step if self.scale.open else step + 2
            newton = (
                step + (cutoff - root) * root / decrease if decrease > 0 and root > 0 else np.inf
            )
            step = min(newton, farthest)
            if not inner < step < outer:
                step = 0.5 * (inner + min(outer, farthest))
        return End(np.nan)
