"""An objective seen in free coordinates: what the optimiser maximises."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from ..likelihoods._method import IndependentSites, WarmStart
from .bfgs import Iterate, are_far_out, maximize
from .objective import Objective
from .second_order import SecondOrder, second_order
from .space import ParameterSpace

SITE_TOLERANCE = 1e-7
_LONG, _SHORT, _SAME = 0.3, 0.06, 4e-3  # steps in free coordinates; the last moves an error by 0.2%
# After a step of some errors, sites within this share of it over the root of the rows leave
# the gradient right to under 1% of the step. After a short one they are settled in full.
_ROUGH_SITES, _SETTLED_WITHIN = 0.02, 0.07
ONE_STEP = 1e-2  # squared standard errors
_CUBIC = 2e-5  # of that times the step: about four times the error of the value that it predicts


class _Expansion(NamedTuple):
    x: Array
    space: ParameterSpace
    is_rough: bool
    found: SecondOrder | None


class TransformedObjective:
    """``barrier`` times log det Omega is added, to keep the matrix positive definite."""

    def __init__(
        self,
        objective: Objective,
        space: ParameterSpace,
        warm: WarmStart | None = None,
        barrier: float = 0.0,
    ) -> None:
        self.objective = objective
        self.space = space
        self.barrier = barrier
        self.warm = warm or WarmStart(SITE_TOLERANCE)
        self.latest: tuple[object, tuple[float, Array]] | None = None

    def in_parameters(self, x: Array) -> tuple[float, Array]:
        """The value, and the gradient in the natural parameters."""
        if self.latest is None or self._key(x) != self.latest[0]:
            self.latest = self._key(x), self._evaluate(x)
        return self.latest[1]

    def _key(self, x: Array) -> object:
        has_adjoint = self.objective.method.corrects_approximation
        return x.tobytes(), self.warm.adjoint_tolerance if has_adjoint else None

    def keep_latest(self, x: Array) -> None:
        """Let the evaluation just made at x serve, though the adjoint's tolerance has changed."""
        self.latest = self.latest and (self._key(x), self.latest[1])

    @property
    def _last_expansion(self) -> _Expansion | None:
        """An objective shares it with an approximation no rougher."""
        last, is_rough = self.warm.memory.get(_Expansion), self.objective.method.is_rough
        return last if last and (last.space, last.is_rough) == (self.space, is_rough) else None

    def _expansion(self, x: Array) -> _Expansion | None:
        last = self._last_expansion
        return last if last and np.array_equal(last.x, x) else None

    @np.errstate(all="ignore")
    def second_order(self, x: Array) -> SecondOrder | None:
        """In the coordinates."""
        if self.barrier or not (len(x) and self.objective.has_hessian):
            return None
        if not (known := self._expansion(x)):
            space, objective = self.space, self.objective
            found = second_order(objective, space.natural(x), space.jacobian(x), self.warm)
            known = self.warm.memory[_Expansion] = _Expansion(
                x, space, objective.method.is_rough, found
            )
        if found := known.found:
            self.latest = self._key(x), (found.value, found.gradient)
        return found

    def _known_curvature(self, x: Array) -> Array | None:
        """Near a singular G the slopes do not vanish, so the other coordinates' bend counts."""
        known = self._expansion(x)
        if not (known and (found := known.found)):
            return None
        is_inside = ~are_far_out(x, self.space.limits)
        if is_inside.all() or not (found.bend and self.objective.has_effects_form):
            return found.curvature
        bend = found.bend() + self.space.bend(x, found.gradient)
        values, vectors = np.linalg.eigh(bend * np.outer(is_inside, is_inside))
        return found.curvature - (vectors * np.minimum(values, 0)) @ vectors.T

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        params = self.space.natural(x)
        value, gradient = self.objective.evaluate(params, self.warm)
        if self.barrier:
            # The log copula density at zero is -log det Omega / 2.
            method = self.objective.method
            own = self.objective.correlation_params(params)
            zeros = np.zeros((2, len(self.objective.layout)))
            at_zero = IndependentSites(method.plan, method.stream).evaluate(
                zeros, own, True, self.warm
            )
            value -= 2 * self.barrier * at_zero.terms.sum()
            self.objective.correlation_params(gradient)[:] -= 2 * self.barrier * at_zero.params_bar
        return value, gradient

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.in_parameters(x)
        return value, self.space.chain_rule(x, gradient)

    def value(self, x: Array) -> float:
        """Without the barrier."""
        return self.objective.evaluate(self.space.natural(x), self.warm, gradient=False)[0]

    def last_step_by(self, x: Array, gradient: Array) -> Array | None:
        """The place of any known Hessian by which a step from x all but reaches the maximum."""
        last = self._last_expansion
        if not (last and last.found and last.found.curvature is not None):
            return None
        if (stale := abs(x - last.x).max()) > _SAME:
            return None
        values, vectors = np.linalg.eigh(last.found.curvature)
        step = vectors @ (gradient @ vectors / np.maximum(values, 1e-300))
        distance, longest = step @ gradient, abs(step).max()
        is_near = distance <= ONE_STEP and stale + longest <= _SAME
        # In the cubic term of the value, the way before the step counts thrice.
        return last.x if is_near and distance * (3 * stale + longest) <= _CUBIC else None

    def maximize(
        self,
        x: Array,
        curvature: Array,
        tolerance: float,
        max_iterations: int,
        may_stop_short: bool = False,
    ) -> Iterate:
        """With rough sites while the steps are long, and then with settled ones."""
        warm, settled = self.warm, self.warm.tolerance
        arguments = tolerance, max_iterations, may_stop_short
        if self.objective.method.corrects_approximation or self.objective.has_hessian:
            return self._maximize(x, curvature, *arguments)
        last, root_n = None, np.sqrt(self.objective.sample_size)

        def before_pass(at: Array) -> None:
            nonlocal last
            length = 1.0 if last is None else np.sqrt(abs((at - last) @ curvature @ (at - last)))
            is_long = length > _SETTLED_WITHIN
            warm.tolerance = max(settled, is_long * _ROUGH_SITES * min(length, 1) / root_n)
            last = at

        try:
            point = self._maximize(x, curvature, *arguments, before_pass)
        finally:
            is_rough, warm.tolerance = warm.tolerance > settled and warm.has_sites, settled
            self.latest = None if is_rough else self.latest
        if not is_rough or tolerance >= _SETTLED_WITHIN**2:
            return point
        rest = tolerance, max_iterations - point.iterations, may_stop_short
        end = self._maximize(point.x, point.curvature, *rest)
        n_infeasible = end.n_infeasible if end.iterations else point.n_infeasible
        return end._replace(iterations=point.iterations + end.iterations, n_infeasible=n_infeasible)

    def _maximize(
        self,
        x: Array,
        curvature: Array,
        tolerance: float,
        max_iterations: int,
        may_stop_short: bool,
        before_pass: Callable[[Array], None] = lambda x: None,
    ) -> Iterate:
        """With a Hessian, if there is one, after long steps and after what may be the last."""
        last, is_cheap = x, self.objective.has_cheap_hessian
        long, short, stale = _LONG, _SHORT, _SAME
        if not self.objective.has_effects_form:  # it costs four gradients, so BFGS does more
            long, short = np.inf, _SHORT / 3
            stale = _SAME if may_stop_short else _SHORT
        is_known = self._expansion(x) is not None  # then the given curvature may be a better one

        def with_second_order(x: Array) -> tuple[float, Array]:
            nonlocal last
            before_pass(x)
            expansion = self.warm.memory.get(_Expansion)
            away = abs(x - expansion.x).max() if expansion else np.inf
            is_short = (0 if may_stop_short else _SAME / 4) < abs(x - last).max(initial=0) < short
            if is_cheap and (away >= long or (away > stale and is_short)):
                self.second_order(x)
            last = x
            return self(x)

        def curvature_at(at: Array) -> Array | None:
            return None if at is x and is_known else self._known_curvature(at)

        def is_done(x: Array) -> bool:
            return may_stop_short and self.last_step_by(x, self(x)[1]) is not None

        arguments = x, curvature, self.space.limits, tolerance, max_iterations
        return maximize(with_second_order, *arguments, is_done, curvature_at)
