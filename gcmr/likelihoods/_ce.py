"""The continuous extension: the mean copula density over independent draws in the intervals."""

import numpy as np

from .._forms.plan import Piece
from .._gaussian.ep import LogProbability
from .._gaussian.form import BASE, Form
from .._gaussian.ghk import Stream, log_mean_exp
from .._gaussian.intervals import quantile, quantile_slopes
from .._support.types import Array
from ._dt import DistributionalTransform
from ._guided import QuadratureOrEP
from ._method import Estimator, Method, WarmStart


class ContinuousExtension(DistributionalTransform):
    name = "ce"
    title = "CE (surrogate)"

    def approximation(self) -> Method:
        return QuadratureOrEP(self.plan, self.stream)

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:

        def run(stream: Stream, gradient: bool) -> LogProbability:
            n, firsts = bounds.shape[1], form.edges[:-1]
            u = stream.draws(np.empty((n, BASE + 1)), form.edges).uniforms().T
            z = np.ascontiguousarray(quantile(bounds, u))
            densities, pullback = form.densities(z)
            terms = np.zeros(n)
            terms[firsts], weights = log_mean_exp(np.add.reduceat(densities, firsts, axis=1).T)
            if not gradient:
                return LogProbability(terms)
            z_bar, form_bar = pullback(np.repeat(weights.T, np.diff(form.edges), axis=1))
            return LogProbability(
                terms, (z_bar * quantile_slopes(bounds, u, z)).sum(axis=1), form_bar
            )

        return Estimator(run, is_random=True)

    def accuracy_warning(self, bounds: Array, params: Array, log_density: Array) -> str | None:
        """Reruns cannot see weights that no draw reaches, so compare with EP as well."""
        ours, ep = (
            m.evaluate(bounds, params, False, WarmStart()).terms.sum()
            for m in (self, self.approximation())
        )
        if ep - ours < 1:
            return None
        return (
            f"The continuous extension's log-likelihood is {ep - ours:.1f} below that of EP at the "
            'same parameters, so its Monte Carlo bias is large. Use likelihood="ghk".'
        )
