"""Expectation propagation alone: deterministic, and close to the likelihood."""

from .._forms.plan import Piece
from .._gaussian import ep
from .._gaussian.form import Form
from .._support.types import Array
from ._method import Estimator, Method, WarmStart


class ExpectationPropagation(Method):
    name = "ep"
    title = "EP"

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        posterior = warm.fit(piece, form, bounds)
        return Estimator(lambda stream, gradient: ep.log_probability(posterior, bounds, gradient))
