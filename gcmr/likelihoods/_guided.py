"""The default method: exact where the data or the structure allow, and guided GHK elsewhere."""

import numpy as np

from .._forms.neighbours import Vecchia
from .._forms.plan import Piece, Plan
from .._gaussian.ep import LogProbability
from .._gaussian.form import Form
from .._gaussian.ghk import Sampler, Stream
from .._gaussian.intervals import one_factor
from .._planning import sizes
from .._support.types import Array
from ._ep import ExpectationPropagation
from ._method import Error, Estimator, Method, WarmStart

_FEW_DRAWS = 64


def _has_quadrature(form: Form) -> bool:
    return form.common_rho is not None and form.common_rho >= 0


class QuadratureOrEP(ExpectationPropagation):
    """`Guided` short of its simulation."""

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        if not _has_quadrature(form):
            return super().estimator(piece, form, bounds, warm)
        rho = np.full(len(form.edges) - 1, form.common_rho)
        terms, bounds_bar, rho_bar = one_factor(form.edges, bounds, rho)
        rho_bar *= 1.0 if form.weights is None else form.weights[form.edges[:-1]]
        form_bar = np.zeros((1, 1, 1)), rho_bar.sum(keepdims=True)  # the chain's g is rho
        return Estimator(lambda stream, gradient: LogProbability(terms, bounds_bar, form_bar))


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
        return QuadratureOrEP(self.plan, self.stream)

    def is_exact(self, bounds: Array, params: Array) -> bool:
        by_quadrature = self.plan.is_exchangeable and params.min() >= 0
        return bool(by_quadrature) or super().is_exact(bounds, params)

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        if _has_quadrature(form):
            return super().estimator(piece, form, bounds, warm)
        sampler = Sampler(form, warm.fit(piece, form, bounds), bounds)

        def run(stream: Stream, gradient: bool) -> LogProbability:
            return sampler.log_probability(
                stream, gradient, warm.adjoint_tolerance or 10 * warm.tolerance
            )

        return Estimator(run, is_random=True, widened=sampler.widened)

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        # The log of an unbiased estimate is low by half its variance, which tells in long series.
        error = super().error(bounds, params, warm)
        return Error(float(np.hypot(error.noise, 0.5 * error.noise**2)), error.truncation)
