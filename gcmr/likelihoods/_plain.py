"""The textbook GHK simulator, which does not look ahead."""

from .._forms.plan import Piece
from .._gaussian.ep import point_sites
from .._gaussian.form import Form
from .._gaussian.ghk import Sampler
from .._support.types import Array
from ._ep import ExpectationPropagation
from ._guided import QuadratureOrEP
from ._method import Estimator, Method, WarmStart


class Plain(ExpectationPropagation):
    name = "ghk-plain"
    title = "plain GHK"
    default_draws = 1024
    lattice = takes_parts = False
    unfit_forms = ("sparse",)  # it would draw the effects blind

    def approximation(self) -> Method:
        return QuadratureOrEP(self.plan, self.stream)

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        sampler = Sampler(form, form.absorb(point_sites(bounds)), bounds)
        return Estimator(
            lambda stream, gradient: sampler.log_probability(stream, gradient, None), is_random=True
        )
