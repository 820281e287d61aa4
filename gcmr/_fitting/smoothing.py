"""The smoothness of curves, by maximising Laplace's approximation to their integral.

Each round maximises the penalised likelihood, and then chooses the weights of the penalty on a
quadratic `Expansion`, which costs no pass. That is measured again only if the maximum has moved.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._support.types import Array
from ..exceptions import DomainError
from ..likelihoods._method import WarmStart
from .estimate import Estimate, search, start_at
from .laplace import Expansion, weights_of
from .objective import Objective
from .optimizer import Optimizer
from .penalty import Penalty, Smoothing
from .restricted import restricted_estimate
from .space import ParameterSpace
from .starts import Start, default_starts
from .transformed import SITE_TOLERANCE

_MOST_ROUNDS, _MOST_SEARCHES = 60, 4  # the second in full searches of maxiter steps
_SETTLED = 2e-5  # what a round still gains in the log-likelihood
# Distances in free coordinates. Over the first, the information changes by about as much.
_MOVED, _FAR = 0.01, 0.1
_SAME_EDF = 0.5
_TILT_REACH = 5.0  # standard errors
_SETBACK = 0.5  # of the log-likelihood, which an expansion that is not fresh may misjudge


@dataclass(frozen=True)
class _Round:
    """A maximum under a penalty."""

    logs: Array
    penalty: Penalty
    start: Start
    value: float  # without the tilt
    expansion: Expansion
    is_settled: bool = False

    @property
    def integrated(self) -> float:
        return self.value + self.expansion.log_volume(self.logs, self.start.params)


class _Pace:
    """How far to go of the way that an expansion proposes, from how the last steps have fared."""

    def __init__(self, n_curves: int, n_params: int) -> None:
        self.reach, self.step = np.full(n_curves, np.inf), np.zeros(n_curves)
        self.share, self.force = 1.0, np.zeros(n_params)

    def of_weights(self, proposed: Array) -> Array:
        """A long step back halves a curve's reach, and one that goes on doubles it."""
        is_back = (self.step * proposed < 0) & (abs(proposed) > 0.5 * abs(self.step))
        self.reach = np.where(is_back, np.maximum(0.5 * abs(self.step), 0.05), 2 * self.reach)
        self.step = np.clip(proposed, -self.reach, self.reach)
        return self.step

    def of_tilt(self, force: Array, cov: Array) -> Array:
        """The tilt leaves out its term's curvature, and so can overshoot. This is Aitken's rule."""
        change = force - self.force
        if self.force.any() and (size := change @ cov @ change) > 0:
            self.share = float(np.clip(-self.share * self.force @ cov @ change / size, 0.25, 1))
        self.force = force
        return self.share * force


class _Search:
    def __init__(
        self, objective: Objective, fixed_params: Array, max_iterations: int, reml: bool
    ) -> None:
        self.objective, self.fixed_params = objective.with_penalty(None), fixed_params
        self.max_iterations, self.iterations = max_iterations, 0
        self.space = ParameterSpace(objective.blocks, fixed_params)
        self.warm = WarmStart(SITE_TOLERANCE)
        self.is_moved = objective.is_location & self.space.is_free
        self.is_own = self.is_moved[self.space.is_free]  # among the coordinates
        is_penalised = self.weights(np.zeros(len(objective.curves))) > 0
        self.is_integrated = self.is_moved if reml else is_penalised

    def weights(self, logs: Array) -> Array:
        return weights_of(logs, self.objective.curves, len(self.fixed_params))

    def optimizer(self, penalty: Penalty) -> Optimizer:
        objective = self.objective.with_penalty(penalty)
        optimizer = Optimizer(objective, self.fixed_params, self.max_iterations)
        optimizer.function.warm = self.warm
        return optimizer

    def _jacobian(self, params: Array) -> Array:
        return self.space.jacobian(self.space.free(params))

    def distance(self, first: Array, second: Array) -> float:
        """A parameter that runs to a limit counts only as far as it changes."""
        moves = self.space.free(first) - self.space.free(second)
        is_bounded = np.isfinite(self.space.limits)
        ends = abs(self.space.free(first)) + abs(self.space.free(second))
        is_still = abs(first - second)[self.space.is_free] < 1e-4
        return float(np.linalg.norm(moves[~(is_bounded & (ends > 8) & is_still)]))

    def _measure(self, params: Array, root: Array, logs: Array) -> Expansion:
        approximation = self.objective.approximation()
        return Expansion.measure(
            lambda at: approximation.evaluate(at, self.warm)[1],
            params,
            self.objective.curves,
            self.is_integrated,
            root,
            self.weights(logs),
        )

    def _supple_logs(self) -> Array:
        """Weights that leave each curve about two thirds of its freedom."""
        objective, logs = self.objective, []
        for margin in objective.margins:
            scale = margin.blocks[0].scale  # type: ignore[attr-defined]
            for places in margin.regression.curve_places:
                squares = np.sum(margin.design.covariates.exog[:, places] ** 2, axis=0)
                information = squares * np.mean(objective.weights) / scale**2
                logs.append(np.log(np.quantile(information[information > 0], 0.3)))
        return np.array(logs)

    def first_round(self, start: Array | None, method: str) -> _Round:
        logs = self._supple_logs()
        optimizer = self.optimizer(penalty := Penalty.of(self.weights(logs)))
        if start is None:
            starts = default_starts(optimizer.objective, self.fixed_params, self.max_iterations)
        else:
            starts = [start_at(optimizer.objective, self.fixed_params, start)]
        point = optimizer.maximize_from_starts(starts, method, may_restart=start is None)
        self.iterations += optimizer.iterations
        params = self.space.natural(point.x)
        factor = np.linalg.cholesky(point.curvature[np.ix_(self.is_own, self.is_own)])
        root = np.linalg.solve(factor, self._jacobian(params)[:, self.is_own].T).T
        expansion = self._measure(params, root * self.is_moved[:, None], logs)
        return _Round(logs, penalty, Start(params, point.curvature), point.value, expansion)

    def _curvature(self, last: _Round, logs: Array) -> Array:
        """The coefficients' from the expansion, and the others' from the last search."""
        own, others = np.ix_(self.is_own, self.is_own), np.ix_(~self.is_own, ~self.is_own)
        jacobian = self._jacobian(last.start.params)[np.ix_(self.is_moved, self.is_own)]
        white = np.linalg.solve(last.expansion.root(logs)[self.is_moved], jacobian)
        curvature = np.zeros_like(last.start.curvature)
        curvature[own], curvature[others] = white.T @ white, last.start.curvature[others]
        return curvature

    def _cov(self, start: Start) -> Array:
        """Roughly, of the other parameters."""
        axes = self._jacobian(start.params)[:, ~self.is_own]
        curvature = start.curvature[np.ix_(~self.is_own, ~self.is_own)]
        return axes @ np.linalg.solve(curvature + np.eye(len(curvature)), axes.T)

    def _penalty(self, last: _Round, logs: Array, tilt: Array, trust: float = 1.0) -> Penalty:
        """With less than full ``trust``, the tilt also holds the other parameters back."""
        low, high = np.transpose([ends for block in self.objective.blocks for ends in block.ranges])
        params, is_tilted = last.start.params, self.space.is_free & ~self.is_moved
        variances, tilt = self._cov(last.start).diagonal() + 1e-200, tilt * is_tilted
        sizes = np.where(np.isfinite(high), np.inf, params - low + 1e-100)
        reach = np.minimum(_TILT_REACH * np.sqrt(variances), sizes)
        reach = np.where(np.isfinite(high - low), high - low, reach)
        # In a scale the log determinant is a multiple of the log, which gives its curvature.
        stiffness = np.maximum(tilt, 0) / sizes + is_tilted * (1 / trust - 1) / variances
        return Penalty(self.weights(logs), tilt, params, reach, stiffness)

    def next_round(
        self, last: _Round, logs: Array, most_moved: float = _MOVED, penalty: Penalty | None = None
    ) -> _Round:
        penalty = penalty or self._penalty(last, logs, last.expansion.tilt(logs))
        optimizer = self.optimizer(penalty)
        point = optimizer.maximize_approximation(
            Start(last.start.params, self._curvature(last, logs))
        )
        self.iterations += optimizer.iterations
        params, value = self.space.natural(point.x), point.value
        found = _Round(
            logs,
            penalty,
            Start(params, point.curvature),
            value - penalty.tilt_at(params),
            last.expansion,
        )
        return self.remeasured(found, most_moved)

    def remeasured(self, last: _Round, most_moved: float) -> _Round:
        params, expansion = last.start.params, last.expansion
        if self.distance(params, expansion.params) <= most_moved:
            return last
        return replace(last, expansion=self._measure(params, expansion.root(last.logs), last.logs))

    def _improved(self, last: _Round, step: Array, tilt: Array, most_moved: float) -> _Round | None:
        """With few rows, a long step or a tilt can lead to a lesser mode, or out of bounds."""
        for trust in 1, 1 / 4, 1 / 16, 1 / 64:
            logs = last.logs + trust * step
            with suppress(DomainError):
                penalty = self._penalty(last, logs, tilt, trust)
                found = self.next_round(last, logs, most_moved, penalty)
                if found.integrated > last.integrated - _SETBACK:
                    return found
        return None

    def settle(self, last: _Round, rival: _Round | None = None) -> _Round:
        """Rounds until they gain nothing, or until they are bound for the ``rival``."""
        pace = _Pace(len(last.logs), len(self.fixed_params))
        for count in range(min(_MOST_ROUNDS, self.max_iterations)):
            expansion, params = last.expansion, last.start.params
            logs, gain = expansion.best(last.logs, params, is_local=count > 1)
            if rival and rival.is_settled:
                apart = expansion.edf(logs) - rival.expansion.edf(rival.logs)
                if abs(apart).max() < _SAME_EDF:
                    return rival
            slopes = last.penalty.added_to(params, 0.0, 0 * params)[1]
            force = (expansion.tilt(logs) - slopes) * ~self.is_moved
            cov = self._cov(last.start)
            if gain + 0.5 * force @ cov @ force < _SETTLED:
                if (again := self.remeasured(last, _MOVED)) is last:
                    return replace(last, is_settled=True)
                last = again
                continue
            step = pace.of_weights(logs - last.logs)
            tilt = slopes + pace.of_tilt(expansion.tilt(last.logs + step) - slopes, cov)
            if not (better := self._improved(last, step, tilt, _MOVED if gain < 0.05 else _FAR)):
                break
            last = better
            if self.iterations > _MOST_SEARCHES * self.max_iterations:
                break
        return last

    def from_stiff(self, supple: _Round) -> _Round:
        """A persistent correlation can take the place of a curve, at a second maximum."""
        middle, half = supple.expansion.limits()
        stiff = self.next_round(supple, middle + half - 8, np.inf)
        others = np.where(self.is_moved, supple.start.params, stiff.start.params)
        if self.distance(others, supple.start.params) <= _FAR:
            return supple
        return self.settle(self.remeasured(stiff, _FAR), supple)

    def finish(self, last: _Round, may_add_draws: bool, reml: bool) -> Estimate:
        """With the sampler, the information and the verdict of any other fit."""
        expansion = last.expansion
        penalty = self._penalty(last, last.logs, expansion.tilt(last.logs))
        optimizer = self.optimizer(penalty)
        start = Start(last.start.params, self._curvature(last, last.logs))
        found = search(optimizer, [start], "bfgs", may_add_draws, may_restart=False)
        integrated = found.llf - penalty.tilt_at(found.params)
        integrated += expansion.log_volume(last.logs, found.params)
        llf = found.llf - penalty.added_to(found.params, 0.0, np.empty(0))[0]
        if reml:
            found = restricted_estimate(optimizer.objective, found, self.max_iterations)
            weights = penalty.weights[penalty.weights > 0]
            integrated = found.llf + 0.5 * np.log(weights / (2 * np.pi)).sum()
            plain = optimizer.objective.with_penalty(None)
            llf = plain.evaluate(found.params, self.warm, gradient=False)[0]
        shares, spread = expansion.shares(last.logs), expansion.spread(last.logs, last.start.params)
        return replace(
            found,
            llf=llf,
            converged=found.converged and last.is_settled,
            iterations=found.iterations + self.iterations,
            smoothing=Smoothing(
                penalty, len(last.logs), *shares, spread, found.llf, integrated, last.is_settled
            ),
        )


@np.errstate(all="ignore")
def smoothed_estimate(
    objective: Objective,
    fixed_params: Array,
    start: Array | None,
    method: str,
    max_iterations: int,
    may_add_draws: bool,
    reml: bool,
) -> Estimate:
    rounds = _Search(objective, fixed_params, max_iterations, reml)
    with objective.method.blas():
        best = rounds.settle(rounds.first_round(start, method))
        if max_iterations and objective.correlation_params(rounds.space.is_free).any():
            with suppress(DomainError):  # a second start is only a guess
                best = max(best, rounds.from_stiff(best), key=lambda each: each.integrated)
        found = rounds.finish(best, may_add_draws, reml)
        # The last search can leave a saddle or a limit, where the rounds had rested.
        if max_iterations and rounds.distance(found.params, best.start.params) > _FAR:
            moved = replace(best, start=replace(best.start, params=found.params))
            best = rounds.settle(rounds.next_round(moved, best.logs))
            found = rounds.finish(best, may_add_draws, reml)
    return found
