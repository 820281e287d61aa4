"""Expectation propagation alone: deterministic, and close to the likelihood."""

import numpy as np

from .._forms.plan import Piece
from .._gaussian import ep
from .._gaussian.form import Form
from .._gaussian.ghk import Stream
from .._support.types import Array
from ..exceptions import DomainError
from ._method import Estimator, Method, Moves, Ratio, WarmStart

_STEP = 2e-5  # over the root of the rows, which makes it about as many standard errors


class ExpectationPropagation(Method):
    name = "ep"
    title = "EP"
    takes_parts = bends_at_points = True

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        posterior = warm.fit(piece, form, bounds)
        return Estimator(lambda stream, gradient: ep.log_probability(posterior, bounds, gradient))

    def with_hessian(
        self, bounds: Array, params: Array, moves: Moves, warm: WarmStart
    ) -> Ratio | None:
        """In points the log ratio is z' H z / 2. Only the correlation is differenced."""
        if (bounds[0] != bounds[1]).any():
            return None

        n_moving = np.flatnonzero(moves.bounds[0].any(axis=1)).max(initial=0) + 1
        of_rows, hessian = moves.bounds[0, :n_moving], np.zeros((moves.bounds.shape[1],) * 2)

        def among_rows(piece: Piece, stream: Stream) -> Array:
            own, weights = of_rows.take(piece.rows, axis=1), piece.weights(self.weights)
            at_zero = piece.at(params)[0].absorb(np.repeat([[1.0], [0.0]], own.shape[1], axis=1))
            return piece.sign * (own if weights is None else own * weights) @ at_zero.times(own).T

        ratio, step = self.evaluate(bounds, params, True, warm), _STEP / np.sqrt(bounds.shape[1])
        hessian[:n_moving, :n_moving] = sum(self.each_piece(among_rows, self.parts(params)))
        first = len(hessian) - len(moves.params)
        for at, direction in enumerate(moves.params, first):
            try:
                ahead = self.evaluate(bounds, params + step * direction, True, warm)
            except DomainError:  # on an edge, where the gradient serves alone
                return ratio
            change = (ahead.bounds_bar - ratio.bounds_bar).sum(axis=0) / step
            across = moves.bounds[0] @ (change if self.weights is None else change * self.weights)
            hessian[at] += across
            hessian[:, at] += across
            hessian[at, first:] += moves.params @ (ahead.params_bar - ratio.params_bar) / step
        ratio.hessian = hessian
        return ratio
