"""The default method: exact where the data or the structure allow, and guided GHK elsewhere."""

from dataclasses import replace

import numpy as np

from .._forms.neighbours import Vecchia
from .._forms.plan import Piece, Plan
from .._gaussian.ep import LogProbability
from .._gaussian.form import Form
from .._gaussian.ghk import Sampler, Stream
from .._planning import sizes
from .._support.types import Array
from ._ep import ExpectationPropagation
from ._integrated import integrated
from ._method import Error, Estimator, Method, Moves, Ratio, WarmStart

_FEW_DRAWS = 64
# The value jumps where a lattice gives up, and a search could stall there. So after this many tries
# it keeps to the pieces.
_MOST_DECLINED = 24


class QuadratureOrEP(ExpectationPropagation):
    """`Guided` short of its simulation."""

    @property
    def integrates(self) -> bool:
        return bool(self.plan.shared_effects)

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        return super().estimator(piece, form.guide, bounds, warm)

    def evaluate(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        ratio = self._by_lattice(bounds, params, gradient, self.is_rough, warm)
        return ratio or super().evaluate(bounds, params, gradient, warm)

    def with_hessian(
        self, bounds: Array, params: Array, moves: Moves, warm: WarmStart
    ) -> Ratio | None:
        if not self.integrates:
            return super().with_hessian(bounds, params, moves, warm)
        return self._by_lattice(bounds, params, True, self.is_rough, warm, moves)

    def _by_lattice(
        self,
        bounds: Array,
        params: Array,
        gradient: bool,
        is_rough: bool,
        warm: WarmStart,
        moves: Moves | None = None,
    ) -> Ratio | None:
        if warm.n_declined >= _MOST_DECLINED:
            return None
        if ratio := integrated(self, bounds, params, gradient, is_rough, moves):
            warm.integrals[is_rough] = bounds, params.copy(), self.total(ratio.terms)
        elif any(effects.rank > 1 for effects in self.plan.shared_effects):
            warm.n_declined += 1
            warm.integrals.clear()
        return ratio

    def _total(self, bounds: Array, params: Array, is_rough: bool, warm: WarmStart) -> float:
        """By a lattice, or NaN. A search has mostly just found it."""
        last = warm.integrals.get(is_rough)
        is_known = last and np.array_equal(last[0], bounds) and np.array_equal(last[1], params)
        if not (is_known or self._by_lattice(bounds, params, False, is_rough, warm)):
            return np.nan
        return warm.integrals[is_rough][2]

    def is_exact_for_any_bounds(self, params: Array) -> bool:
        """With one effect, the lattice's error is that of rounding."""
        if self.is_bypassed:
            return True
        strata = self.plan.shared_effects
        are_exact = [each.rank == 1 and each.given.is_valid(params[each.own]) for each in strata]
        return bool(strata) and all(are_exact)

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        if not self.integrates or self.is_exact(bounds, params):
            return super().error(bounds, params, warm)
        fine, rough = (self._total(bounds, params, is_rough, warm) for is_rough in (False, True))
        gap = abs(fine - rough)
        return Error(0.0, gap, True) if np.isfinite(gap) else super().error(bounds, params, warm)


class Guided(QuadratureOrEP):
    name = "ghk"
    title = "guided GHK"
    exact_title = "exact"
    noise_remedy = "Raise n_draws"
    adds_draws = True
    corrects_approximation = True

    @classmethod
    def first_draws(cls, plan: Plan) -> int:
        """The errors of many groups or windows average out, so they start with fewer."""
        overlap = 4 if isinstance(plan, Vecchia) else 1
        is_large = overlap * len(plan.layout) >= sizes.FEW_DRAWS_FROM
        return _FEW_DRAWS if is_large else cls.default_draws

    def approximation(self) -> Method:
        method = QuadratureOrEP(self.plan, self.stream)
        method.is_bypassed = self.is_bypassed
        return method

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        sampler = Sampler(form, warm.fit(piece, form.guide, bounds), bounds)

        def run(stream: Stream, gradient: bool) -> LogProbability:
            return sampler.log_probability(
                stream, gradient, warm.adjoint_tolerance or 10 * warm.tolerance
            )

        return Estimator(run, is_random=True, widened=sampler.widened)

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        # The log of an unbiased estimate is low by half its variance, which tells in long series.
        error = super().error(bounds, params, warm)
        return replace(error, noise=float(np.hypot(error.noise, 0.5 * error.noise**2)))
