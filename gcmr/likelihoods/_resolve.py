"""The method that the keyword ``likelihood`` names."""

from .._forms.plan import Plan
from .._gaussian.ghk import Stream
from .._gaussian.lattice import whole_draws
from .._support.messages import require_choice
from ._ce import ContinuousExtension
from ._dt import DistributionalTransform
from ._ep import ExpectationPropagation
from ._genz_bretz import GenzBretz
from ._guided import Guided
from ._method import Method
from ._pairwise import Pairwise, PairwiseLikelihood
from ._plain import Plain

METHODS: tuple[type[Method], ...] = (
    Guided,
    Plain,
    GenzBretz,
    ExpectationPropagation,
    DistributionalTransform,
    ContinuousExtension,
    PairwiseLikelihood,
)
_BY_NAME = {method.name: method for method in METHODS}


def method_class(likelihood: str | Pairwise) -> type[Method]:
    if isinstance(likelihood, Pairwise):
        return PairwiseLikelihood
    require_choice("likelihood", likelihood, _BY_NAME)
    return _BY_NAME[likelihood]


def make_method(
    likelihood: str | Pairwise, plan: Plan, n_draws: int | None, key: int, n_threads: int
) -> Method:
    kind = method_class(likelihood)
    stream = Stream(whole_draws(n_draws or kind.first_draws(plan)), key, n_threads=n_threads)
    if kind is PairwiseLikelihood:
        choice = likelihood if isinstance(likelihood, Pairwise) else Pairwise()
        return PairwiseLikelihood(plan, stream, choice)
    return kind(plan, stream)
