"""An objective seen in free coordinates: what the optimiser maximises."""

import numpy as np

from .._support.types import Array
from ..likelihoods._method import IndependentSites, WarmStart
from .bfgs import Iterate, maximize
from .objective import Objective
from .second_order import SecondOrder, second_order
from .space import ParameterSpace

SITE_TOLERANCE = 1e-7
_LONG, _SHORT, _SAME = 0.3, 0.06, 4e-3  # steps in free coordinates; the last moves an error by 0.2%
ONE_STEP = 1e-2  # squared standard errors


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
        key = x.tobytes(), self.warm.adjoint_tolerance
        if self.latest is None or key != self.latest[0]:
            self.latest = key, self._evaluate(x)
        return self.latest[1]

    def _key(self, x: Array) -> object:
        return x.tobytes(), self.space, self.objective.method.is_rough

    @np.errstate(all="ignore")
    def second_order(self, x: Array) -> SecondOrder | None:
        """In the coordinates. An objective shares it with an approximation that is no rougher."""
        if self.barrier or not (len(x) and self.objective.has_hessian):
            return None
        key, last = self._key(x), self.warm.memory.get("second order")
        if last is None or last[0] != key:
            axes = self.space.jacobian(x)
            found = second_order(self.objective, self.space.natural(x), axes, self.warm)
            last = self.warm.memory["second order"] = key, found
        if found := last[1]:
            self.latest = (x.tobytes(), self.warm.adjoint_tolerance), (found.value, found.gradient)
        return found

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

    def is_one_step_away(self, x: Array, gradient: Array) -> bool:
        """Whether a Hessian has been found at x, by which a step all but reaches the maximum."""
        key, found = self.warm.memory.get("second order", (None, None))
        if not found or found.curvature is None or key != self._key(x):
            return False
        values, vectors = np.linalg.eigh(found.curvature)
        step = vectors @ (gradient @ vectors / np.maximum(values, 1e-300))
        return bool(step @ gradient <= ONE_STEP and abs(step).max() <= _SAME)

    def maximize(
        self,
        x: Array,
        curvature: Array,
        tolerance: float,
        max_iterations: int,
        may_stop_short: bool = False,
    ) -> Iterate:
        """With a Hessian, if there is one, after long steps and after what may be the last."""
        last, is_cheap = x, self.objective.lattice_rank < 2 or self.objective.method.is_rough

        def with_second_order(x: Array) -> tuple[float, Array]:
            nonlocal last
            away = np.max(abs(x - self.warm.memory.get("expanded at", np.inf)), initial=0)
            if is_cheap and (away > _LONG or (away > _SAME and 0 < abs(x - last).max() < _SHORT)):
                self.warm.memory["expanded at"] = x
                self.second_order(x)
            last = x
            return self(x)

        def curvature_at(x: Array) -> Array | None:
            key, found = self.warm.memory.get("second order", (None, None))
            is_fresh = found and x is self.warm.memory.get("expanded at") and key == self._key(x)
            return found.curvature if is_fresh else None

        def is_done(x: Array) -> bool:
            return may_stop_short and self.is_one_step_away(x, self(x)[1])

        arguments = x.copy(), curvature, self.space.limits, tolerance, max_iterations
        return maximize(with_second_order, *arguments, is_done, curvature_at)
