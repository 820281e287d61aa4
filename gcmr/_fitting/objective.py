"""Joins the marginals, a correlation structure and a method into one log-likelihood."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._gaussian.ghk import Stream
from .._planning.planner import plan_for
from .._structures.clustered import Noise
from .._structures.responses import Responses
from .._support import messages
from .._support.jobs import count_pass
from .._support.resources import keep_freed_memory, serial_blas
from .._support.transforms import Block, check_all, stretches
from .._support.types import Array
from ..exceptions import DomainError
from ..likelihoods._guided import Guided
from ..likelihoods._method import Error, Method, Ratio, WarmStart
from ..marginals._latent import Stacked, StackedMap
from ..marginals._rows import Predictors, Response
from .linear_model import LinearModel
from .margin import Margin
from .penalty import Penalty
from .regression import locations

_FEW_CORRELATIONS, _FEW_COEFFICIENTS = 6, 30


@dataclass(frozen=True)
class Pass:
    """What one forward and reverse pass gives."""

    value: float
    slopes: list[Array]  # for each response, in each row's predictors, and without the weights
    bounds: Array
    ratio: Ratio


def _latent_map(margins: list[Margin], needs_bounds: bool) -> StackedMap:
    return StackedMap([(each.marginal, each.design.response) for each in margins], needs_bounds)


class _Shared:
    """What is made from the rows on first use."""

    def __init__(self, margins: list[Margin], method: Method) -> None:
        self.margins, self.method = margins, method

    @cached_property
    def latent_map(self) -> StackedMap:
        return _latent_map(self.margins, self.method.links_rows)

    @cached_property
    def linear_model(self) -> LinearModel:
        return LinearModel(self.margins[0], self.method.plan)


class Objective:
    """Holds no state that an evaluation changes, so threads may share it.

    The rows and the parameters of the responses come one response after another. The parameters of
    the dependence follow: the correlation's, and then the copula's.
    """

    def __init__(self, margins: Sequence[Margin], method: Method) -> None:
        keep_freed_memory()
        self.margins, self.method = list(margins), method
        self.plan, self.structure, self.layout = method.plan, method.structure, method.plan.layout
        self.rows = stretches([len(margin.design) for margin in margins])
        self.stretches = stretches([len(margin.names) for margin in margins])
        self.n_marginal = self.stretches[-1].stop
        self.names = [name for margin in margins for name in margin.names] + method.names
        first = self.structure.between.stop if isinstance(self.structure, Responses) else 0
        # Where the parameters of the rows' own correlation are, which may imply a variance.
        self.of_rows = slice(self.n_marginal + first, self.n_marginal + len(self.structure.names))
        self.independence_fits: dict[bytes, Any] = {}  # by their fixed parameters, as a cache
        self.penalty: Penalty | None = None
        # Shared with the copies that have another method.
        self._shared = _Shared(self.margins, method)

    @cached_property
    def latent_map(self) -> StackedMap:
        return self._shared.latent_map

    @property
    def linear_model(self) -> LinearModel | None:
        return self._shared.linear_model if self.method.is_bypassed else None

    def with_method(self, method: Method) -> Self:
        other = copy.copy(self)
        other.method = method
        return other

    def with_penalty(self, penalty: Penalty | None) -> Self:
        if penalty is self.penalty:
            return self
        other = copy.copy(self)
        other.penalty, other.independence_fits = penalty, {}
        return other

    @property
    def curves(self) -> list[Array]:
        """The places of each smooth's penalised coefficients."""
        pairs = zip(self.margins, self.stretches, strict=True)
        return [own.start + at for margin, own in pairs for at in margin.regression.curve_places]

    def approximation(self, is_rough: bool = False) -> Self:
        """A cheaper objective whose maximum is close, or this one."""
        if not (method := self.method.approximation()):
            return self
        method.is_rough |= is_rough
        return self.with_method(method.with_weights(self.method.weights))

    def with_stream(self, stream: Stream) -> Self:
        return self.with_method(self.method.with_stream(stream))

    def with_draws(self, n_draws: int | None) -> Self:
        stream = self.method.stream
        if n_draws is None or n_draws == stream.n_draws:
            return self
        return self.with_stream(replace(stream, n_draws=n_draws))

    def with_responses(self, responses: Sequence[Response]) -> "Objective":
        margins = [
            Margin(replace(margin.design, response=response), margin.regression, margin.prefix)
            for margin, response in zip(self.margins, responses, strict=True)
        ]
        return Objective(margins, self.method).with_penalty(self.penalty)

    def with_bounds(self) -> Self:
        """One whose `latent` has bounds, even if the model needs none."""
        if self.method.links_rows:
            return self
        other = copy.copy(self)
        other.latent_map = _latent_map(self.margins, needs_bounds=True)
        return other

    @np.errstate(all="ignore")
    def independent(self, params: Array | None = None) -> "Objective":
        """The marginal regressions with no dependence, and any variance that ``params`` imply."""
        method = Guided(plan_for(Noise(self.layout)), self.method.stream)
        own = None if params is None else params[self.of_rows]
        margins = [margin.with_known_variance(own) for margin in self.margins]
        penalty = self.penalty and Penalty.of(self.penalty.weights[: self.n_marginal])
        return Objective(margins, method.with_weights(self.method.weights)).with_penalty(penalty)

    @cached_property
    def blocks(self) -> list[Block]:
        marginal = [
            block for margin in self.margins for block in margin.blocks_within(self.of_rows)
        ]
        return marginal + [block for block in self.method.blocks if block.names]

    @property
    def has_effects_form(self) -> bool:
        """Whether it tries the factor form or cross-products, whose search is Newton's alone."""
        return not (self.method.needs_pieces or len(self.method.copula_start))

    @property
    def has_hessian(self) -> bool:
        """Whether `second_order` is worth a try."""
        method, (margin, *others) = self.method, self.margins
        are_points = margin.is_continuous and not others and method.links_rows
        return self.has_effects_form or (are_points and method.bends_at_points)

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether it costs only a few gradients, so that it is worth having during the search."""
        if self.has_effects_form:
            return self.lattice_rank < 2 or self.method.is_rough
        return len(self.method.names) <= _FEW_CORRELATIONS and self.n_marginal <= _FEW_COEFFICIENTS

    @property
    def lattice_rank(self) -> int:
        """The dimension of its quadrature, or 0 if it has no intervals to integrate."""
        is_needed = self.has_effects_form and not all(
            margin.is_continuous for margin in self.margins
        )
        return max(effects.rank for effects in self.plan.shared_effects) if is_needed else 0

    @property
    def rough_params(self) -> Array:
        """Those of the marginals."""
        return np.concatenate([margin.rough_params for margin in self.margins])

    @property
    def is_location(self) -> Array:
        return locations([margin.regression for margin in self.margins], len(self.names))

    @property
    def weights(self) -> Array | float:
        """How often each row's group occurs."""
        return 1.0 if self.method.weights is None else self.method.weights

    @property
    def sample_size(self) -> float:
        """The rows of all the responses, or those that their weights stand for."""
        return float(len(self.layout) * np.mean(self.weights))

    def n_sets(self, codes: Array, rows: slice = slice(None)) -> float:
        """How many sets of the rows the codes name, with the copies that the weights stand for."""
        own, weights = codes[rows], self.method.weights
        counts = np.bincount(own)
        return float(
            np.count_nonzero(counts) if weights is None else np.sum(weights[rows] / counts[own])
        )

    @property
    def weight_column(self) -> Array:
        """`weights`, shaped to scale an array with a row for each row."""
        return np.reshape(self.weights, (-1, 1))

    def dependence_params(self, params: Array) -> Array:
        return params[self.n_marginal :]

    def correlation_params(self, params: Array) -> Array:
        return params[self.n_marginal : self.n_marginal + len(self.structure.names)]

    def predictors(self, params: Array) -> list[Predictors]:
        pairs = zip(self.margins, self.stretches, strict=True)
        return [
            margin.predictors(np.concatenate([params[own], params[self.of_rows]]))
            for margin, own in pairs
        ]

    def check(self, params: Array) -> None:
        if not np.isfinite(params).all():
            names = np.array(self.names)[~np.isfinite(params)]
            raise DomainError(f"The parameters {messages.listing(names)} are not finite.")
        check_all(self.blocks, params)

    def latent(self, params: Array, predictors: list[Predictors] | None = None) -> Stacked:
        """Checks the parameters, and maps the responses at their predictors or at those given."""
        self.check(params)
        latent = self.latent_map(
            predictors or self.predictors(params), self.method.stream.n_threads
        )
        if not np.isfinite(latent.log_density.sum()) or np.isnan(latent.bounds).any():
            bad = ~np.isfinite(latent.log_density) | np.isnan(latent.bounds).any(axis=0)
            margin, rows = next(
                p for p in zip(self.margins, self.rows, strict=True) if bad[p[1]].any()
            )
            raise DomainError(
                f"At these parameters {margin.marginal!r} has no valid distribution, or gives the "
                f"response no probability, in {messages.rows(margin.design.labels, bad[rows])}."
            )
        return latent

    @np.errstate(all="ignore")  # any NaN or overflow that matters ends in a DomainError
    def run(
        self,
        params: Array,
        warm: WarmStart,
        gradient: bool = True,
        predictors: list[Predictors] | None = None,
    ) -> Pass:
        count_pass()
        latent = self.latent(params, predictors)
        ratio = self.method.evaluate(latent.bounds, self.dependence_params(params), gradient, warm)
        value = self.total(latent, ratio)
        if not gradient:
            return Pass(value, [], latent.bounds, ratio)
        bounds_bar = ratio.bounds_bar if self.method.links_rows else None
        arguments = self.method.row_weights, bounds_bar, self.method.stream.n_threads
        slopes = self.latent_map.slopes(latent, *arguments)
        return Pass(value, slopes, latent.bounds, ratio)

    def total(self, latent: Stacked, ratio: Ratio) -> float:
        method = self.method
        value = method.total(method.row_weights * latent.log_density) + method.total(ratio.terms)
        if not np.isfinite(value):
            raise DomainError("The likelihood overflows at these parameters.")
        return value

    def weighted(self, slopes: list[Array]) -> list[Array]:
        weights = self.method.weights
        if weights is None:
            return slopes
        return [own * weights[rows] for own, rows in zip(slopes, self.rows, strict=True)]

    @serial_blas
    def chain_rule(self, params: Array, slopes: list[Array], by_row: bool) -> Array:
        """From the rows' slopes to derivatives in the parameters, by row or summed."""
        found = np.zeros((len(self.layout) if by_row else 1, len(params)))
        for margin, own, rows, each in zip(
            self.margins, self.stretches, self.rows, slopes, strict=True
        ):
            regression, covariates = margin.regression, margin.design.covariates
            rows = rows if by_row else slice(1)
            found[rows, own] = regression.chain_rule(params[own], covariates, each, by_row)
            if regression.implied and covariates.variance is not None and len(params[self.of_rows]):
                moves = regression.log_multiplier(params[self.of_rows], covariates.variance, True)
                found[rows, self.of_rows] += each[1][:, None] * moves if by_row else each[1] @ moves
        return found if by_row else found[0]

    @np.errstate(all="ignore")
    def gradient(self, params: Array, done: Pass) -> Array:
        score = self.chain_rule(params, self.weighted(done.slopes), by_row=False)
        score[self.n_marginal :] += done.ratio.params_bar
        if not np.isfinite(score.sum()):
            raise DomainError("The likelihood overflows at these parameters.")
        return score

    def evaluate(
        self, params: Array, warm: WarmStart, gradient: bool = True
    ) -> tuple[float, Array]:
        """The log-likelihood with any penalty and, if asked, its gradient."""
        if linear := self.linear_model:
            self.check(params)
            if found := linear.evaluate(params, None, warm.memory):
                return found.value, found.gradient
        done = self.run(params, warm, gradient)
        warm.memory["slopes", self.method.corrects_approximation] = (
            self.method,
            params.copy(),
            done.slopes,
        )
        return self.penalised(
            params, done.value, self.gradient(params, done) if gradient else np.empty(0)
        )

    def penalised(self, params: Array, value: float, gradient: Array) -> tuple[float, Array]:
        return self.penalty.added_to(params, value, gradient) if self.penalty else (value, gradient)

    def row_slopes(self, params: Array, warm: WarmStart) -> list[Array]:
        """Those of a `Pass`, which an evaluation has mostly just found."""
        method, at, slopes = warm.memory.get(
            ("slopes", self.method.corrects_approximation), (None, None, [])
        )
        is_known = slopes and method is self.method and np.array_equal(at, params)
        return slopes if is_known else self.run(params, warm).slopes

    @np.errstate(all="ignore")
    def row_terms(self, params: Array, warm: WarmStart) -> Array:
        """Each row's log probability given the earlier ones, without the weights."""
        latent = self.latent(params)
        ratios = self.method.row_terms(latent.bounds, self.dependence_params(params), warm)
        if not np.isfinite(ratios).all():
            raise DomainError("The predictive probabilities overflow at these parameters.")
        return self.method.row_weights * latent.log_density + ratios

    @np.errstate(all="ignore")
    def independent_scores(self, params: Array) -> Array:
        """Each row's gradient of its marginal log density alone."""
        slopes = self.latent_map.slopes(
            self.latent(params), 1.0, None, self.method.stream.n_threads
        )
        return self.chain_rule(params, slopes, by_row=True)

    @np.errstate(all="ignore")
    def is_exact(self, params: Array) -> bool:
        method, own = self.method, self.dependence_params(params)
        return method.is_exact_for_any_bounds(own) or method.is_exact(
            self.latent(params).bounds, own
        )

    @np.errstate(all="ignore")
    def error(self, params: Array, warm: WarmStart) -> Error:
        if self.method.is_exact_for_any_bounds(self.dependence_params(params)):
            return Error()
        return self.method.error(self.latent(params).bounds, self.dependence_params(params), warm)
