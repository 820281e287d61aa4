"""The interface of the likelihood methods, and the loop over pieces that most of them share.

A method gives the log of the *copula ratio*: the joint probability of the rows over the product of
their marginal ones. Errors in the width of a narrow interval cancel in it, and it is exactly zero
under independence.
"""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np

from .._forms.plan import Piece, Plan
from .._gaussian.ep import LogProbability, independent_sites, warm_fit
from .._gaussian.form import Form, FormBar, Posterior
from .._gaussian.ghk import Stream
from .._gaussian.intervals import quantile, quantile_slopes
from .._kernels import _ep
from .._planning import sizes
from .._support.resources import interruptibly, serial_blas, workers
from .._support.transforms import Block
from .._support.types import Array
from ._predictive import predictive_logs

_BLAS_THREADS_FROM = 1000  # the size of matrix at which BLAS's threads beat ours
_LONG_CALLS_FROM = 5e9  # operations; one call of a library may then hold off Ctrl-C for a second
_OWN_THREADS_FROM = 4000  # rows; below this, waiting for the GIL costs more than threads gain
_ONE, _HALVES = np.ones((1, 1)), np.full((2, 1), 0.5)


@dataclass
class Ratio:
    terms: Array  # by row; only their sums over a group have meaning
    bounds_bar: Array
    params_bar: Array  # the only one that has the method's weights in it
    hessian: Array | None = None  # along some `Moves`, with the weights, and without `bends`
    bends: list[Callable[[], Array]] = field(default_factory=list)  # among the last directions
    # If the form gives them: the first rows of some units, and each unit's own `params_bar`.
    units_bar: list[tuple[Array, Array]] = field(default_factory=list)


@dataclass(frozen=True)
class Moves:
    """Directions for second derivatives. Only the last ones move the dependence."""

    bounds: Array  # (2, any, n)
    params: Array  # (some, parameters)


@dataclass
class WarmStart:
    """What one run of evaluations remembers, so that each starts from the sites of the last."""

    tolerance: float = 1e-10
    offsets: dict[Any, Array] = field(default_factory=dict)
    memory: dict[Any, Any] = field(default_factory=dict)  # of any other inner search
    adjoint_tolerance: float | None = None  # if a rough one will do
    # If given, the sites of evaluations are kept here, and any that are here already are final.
    sites: dict[Any, Array] | None = None
    pass_follows: bool = False  # whether `Method.error` leaves its work for one at the same point
    # The last bounds, parameters and total of the factor form, by whether its lattice was rough.
    integrals: dict[bool, tuple[Array, Array, float]] = field(default_factory=dict)
    n_declined: int = 0  # how often a lattice has given up

    def branch(self, key: Any) -> "WarmStart":
        """For one of several problems that each evaluation solves."""
        own = self.memory.setdefault(("branch", key), WarmStart())
        own.tolerance, own.adjoint_tolerance = self.tolerance, self.adjoint_tolerance
        return own

    @property
    def has_sites(self) -> bool:
        branches = (each for each in self.memory.values() if isinstance(each, WarmStart))
        return bool(self.offsets) or any(branch.has_sites for branch in branches)

    def fit(self, owner: Any, form: Form, bounds: Array) -> Posterior:
        if self.sites and owner in self.sites:
            return form.absorb(self.sites[owner])
        form.resume(self.memory.setdefault((Form, owner), {}))
        posterior, self.offsets[owner] = warm_fit(
            form, bounds, self.offsets.get(owner), self.tolerance
        )
        if self.sites is not None:
            self.sites[owner] = posterior.sites
        return posterior


@dataclass
class Estimator:
    """One piece, made ready to give its log probability for any stream."""

    run: Callable[[Stream, bool], LogProbability]
    is_random: bool = False
    # A run's terms, and what wider windows of weights would add to their sum.
    widened: Callable[[Stream], tuple[Array, float]] | None = None


@dataclass(frozen=True)
class _Prepared:
    """An estimator and what it was made from. A fit's next pass can reuse the one of its error."""

    method: "Method"
    piece: Piece
    bounds: Array
    params: Array
    estimator: Estimator
    pullback: Callable[[FormBar], Array]
    are_points: bool

    def serves(self, method: "Method", piece: Piece, bounds: Array, params: Array) -> bool:
        is_like = type(method) is type(self.method) and method.weights is self.method.weights
        is_there = np.array_equal(params, self.params) and np.array_equal(bounds, self.bounds)
        return is_like and piece is self.piece and is_there


@dataclass(frozen=True)
class Error:
    """Of a simulated log-likelihood."""

    noise: float = 0.0  # its Monte Carlo standard error
    truncation: float = 0.0  # what windows of weights leave of EP's error, which no draws remove
    is_quadrature: bool = False  # then the truncation is the distance to a rougher lattice

    @property
    def total(self) -> float:
        return float(np.hypot(self.noise, self.truncation))


class Method:
    name: str
    title: str
    kind = "full"  # or "surrogate" or "composite"; only like may be compared with like
    exact_title: str | None = None  # for an exact value, if the title is then beside the point
    noise_remedy = 'Use likelihood="ghk"'
    default_draws = 256
    adds_draws = False  # whether a fit may raise the default to meet its accuracy
    corrects_approximation = False  # whether by a small term, so that it bends as that does
    lattice = True
    unfit_forms: tuple[str, ...] = ()  # those that the planner must not choose
    takes_parts = False  # whether its terms forget distant rows, so that `Piece.parts` serve
    bends_at_points = False  # whether `with_hessian` serves them in any form
    gives_ratio = False  # whether `estimator` has divided by the marginal masses already
    row_weights: Array | float = 1.0  # of the marginal log densities
    weights: Array | None = None  # by row: how often its group occurs
    takes_any_copula = True
    is_rough = False  # whether its quadrature takes fewer nodes, as will do for a search
    is_bypassed = False  # whether the objective has a closed form, which it tries first
    scale = 1.0  # all the rows over those in its pieces

    def __init__(self, plan: Plan, stream: Stream) -> None:
        self.plan, self.structure = plan, plan.structure
        self.stream = replace(stream, lattice=self.lattice)

    @classmethod
    def first_draws(cls, plan: Plan) -> int:
        return cls.default_draws

    def with_stream(self, stream: Stream) -> Self:
        other = copy.copy(self)
        other.stream = stream
        return other

    def with_weights(self, weights: Array | None) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    @property
    def blocks(self) -> list[Block]:
        """The parameters of the dependence."""
        return self.structure.blocks

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @property
    def links_rows(self) -> bool:
        """Which it may do with no parameters, as a known matrix does."""
        return bool(self.names) or not self.structure.is_noise

    @property
    def copula_start(self) -> Array:
        """Of its parameters beyond the correlation's."""
        return np.empty(0)

    @property
    def units(self) -> Array:
        """Codes of the sets of rows whose terms are independent."""
        return self.structure.units

    def total(self, by_row: Array) -> float:
        """The sum, with each row as often as its group occurs."""
        return float(np.sum(by_row if self.weights is None else by_row * self.weights))

    def prepare(self, rough_bounds: Callable[[], Array]) -> None:
        """Settle what must not change with the parameters."""
        if self.needs_pieces:
            self.plan.require_memory()

    def approximation(self) -> "Method | None":
        """A cheaper method whose maximum is close to this one's."""
        return None

    def for_starts(self) -> "Method":
        """The cheapest method that can rank correlation parameters while the marginal is fixed."""
        return IndependentSites(self.plan, self.stream, sizes.ROWS_FOR_STARTS)

    @property
    def pieces(self) -> list[Piece]:
        return self.plan.pieces

    @property
    def is_large(self) -> bool:
        pieces = self.pieces if self.needs_pieces else None
        n_rows = len(self.plan.layout) if pieces is None else sum(len(each.rows) for each in pieces)
        return n_rows >= sizes.LOOSE_FROM

    @property
    def integrates(self) -> bool:
        """Whether it tries the factor form first."""
        return False

    @property
    def needs_pieces(self) -> bool:
        """If not, a fit is spared the making of them."""
        return not (self.is_bypassed or self.integrates)

    @property
    def wants_blas_threads(self) -> bool:
        return any(piece.width >= _BLAS_THREADS_FROM for piece in self.pieces)

    def blas(self) -> AbstractContextManager[None]:
        return nullcontext() if self.needs_pieces and self.wants_blas_threads else serial_blas

    def with_hessian(
        self, bounds: Array, params: Array, moves: Moves, warm: WarmStart
    ) -> Ratio | None:
        """`evaluate`, with second derivatives if it has them; or None, if it has done nothing."""
        return None

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        """For a piece with some intervals."""
        raise NotImplementedError

    def _prepared(self, piece: Piece, bounds: Array, params: Array, warm: WarmStart) -> _Prepared:
        form, pullback = piece.at(params)
        form.weights, are_points = piece.weights(self.weights), (bounds[0] == bounds[1]).all()
        own = (
            at_medians(form, bounds, True)
            if are_points
            else self.estimator(piece, form, bounds, warm)
        )
        return _Prepared(self, piece, bounds, params.copy(), own, pullback, are_points)

    def is_exact_for_any_bounds(self, params: Array) -> bool:
        return self.is_bypassed

    def is_exact(self, bounds: Array, params: Array) -> bool:
        """Whether the value is the true likelihood, to rounding."""
        is_known = self.is_exact_for_any_bounds(params) or bool(np.all(bounds[0] == bounds[1]))
        return is_known or not (self.integrates or self.pieces)

    def parts(self, params: Array) -> list[Piece]:
        if not self.takes_parts:
            return self.pieces
        return [part for piece in self.pieces for part in piece.parts(params)]

    def each_piece(
        self, task: Callable[[Piece, Stream], Any], pieces: list[Piece] | None = None
    ) -> list[Any]:
        """Run ``task`` on every piece with its own stream. Threads go where the work is."""
        pieces = self.pieces if pieces is None else pieces
        if len(pieces) == 1 and pieces[0].work <= _LONG_CALLS_FROM and pieces[0].is_whole:
            with self.blas():
                return [task(pieces[0], self.stream)]
        counts = [len(piece.rows[piece.counted]) for piece in pieces]
        is_shared = sum(counts) >= max(_OWN_THREADS_FROM, 1.5 * max(counts, default=0))
        threads = self.stream.n_threads if is_shared and not self.wants_blas_threads else 1

        def run(piece: Piece, first: int) -> Any:
            stream = self.stream
            key = (stream.key + first - int(piece.counted.start)) % 2**64
            own = stream.n_threads // threads
            return task(piece, Stream(stream.n_draws, key, stream.lattice, own, piece.place))

        def run_all() -> list[Any]:
            jobs = zip(pieces, accumulate(counts, initial=0), strict=False)
            with self.blas(), workers(threads) as each:
                return list(each(lambda job: run(*job), jobs))

        is_long = any(piece.work > _LONG_CALLS_FROM for piece in pieces)
        return interruptibly(run_all) if is_long else run_all()

    def evaluate(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        return self._over_pieces(bounds, params, gradient, warm, not self.gives_ratio)

    def with_masses(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        """`evaluate`, not divided by the masses of the intervals."""
        if self.needs_pieces and self.pieces and not self.gives_ratio:
            return self._over_pieces(bounds, params, gradient, warm, False)
        ratio = self.evaluate(bounds, params, gradient, warm)
        divide_by_masses(ratio, bounds, -1.0)
        return ratio

    def _over_pieces(
        self, bounds: Array, params: Array, gradient: bool, warm: WarmStart, divides: bool
    ) -> Ratio:
        left = warm.memory.pop(_Prepared, None)

        def task(piece: Piece, stream: Stream) -> tuple[Array | None, Array]:
            own = bounds.take(piece.rows, axis=1)
            is_left = left and left.serves(self, piece, own, params)
            prepared = left if is_left else self._prepared(piece, own, params, warm)
            found = prepared.estimator.run(stream, gradient)
            by_row = np.empty((3, own.shape[1]))
            by_row[0], by_row[1:] = found.terms, 0 if found.bounds_bar is None else found.bounds_bar
            if divides and not prepared.are_points:
                by_row -= log_masses(own)
            params_bar = prepared.pullback(found.form_bar) if gradient else np.zeros(len(params))
            if self.plan.pieces_overlap:
                return piece.sign * by_row, params_bar
            rows = piece.rows[piece.counted]  # which no other thread fills in
            totals[0][rows], totals[1][rows], totals[2][rows] = by_row[:, piece.counted]
            return None, params_bar

        pieces, totals = self.parts(params), np.zeros((3, bounds.shape[1]))
        params_bar, signed = np.zeros(len(params)), []
        for piece, (by_row, own_bar) in zip(pieces, self.each_piece(task, pieces), strict=True):
            params_bar += piece.sign * own_bar
            signed += [] if by_row is None else [by_row]
        if signed:
            rows = np.concatenate([piece.rows for piece in pieces])
            for at, total in enumerate(totals):
                total[:] = np.bincount(
                    rows, np.concatenate([own[at] for own in signed]), len(total)
                )
        return Ratio(totals[0], totals[1:], params_bar)

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        """From independent runs of each group or window."""
        if self.is_exact(bounds, params):
            return Error()
        n_parts = max(self.structure.units.max() + 1, bounds.shape[1] // 256)
        least = 5 if any(piece.is_sparse for piece in self.pieces) else 3
        n_runs, pieces = int(np.clip(48 // n_parts, least, 12)), self.parts(params)
        largest = max(pieces, key=lambda piece: piece.work, default=None)

        def task(piece: Piece, stream: Stream) -> Array:
            prepared = self._prepared(piece, bounds.take(piece.rows, axis=1), params, warm)
            if not (estimator := prepared.estimator).is_random:
                return np.zeros(2 + n_runs)
            if warm.pass_follows and piece is largest:  # all would outweigh a pass in memory
                warm.memory[_Prepared] = prepared
            run = estimator.widened or (lambda own: (estimator.run(own, False).terms, 0.0))
            terms, gains = zip(
                *(run(stream.replicate(at)) for at in reversed(range(n_runs))), strict=True
            )
            runs = np.array(terms) - terms[-1]  # the last is the one in use
            weights = piece.weights(self.weights)
            runs *= 1.0 if weights is None else weights
            if piece.is_sparse:  # its windows share the draws of the effects
                runs = runs.sum(axis=1, keepdims=True)
            spreads = np.var(runs, axis=0, ddof=1).sum(), np.sum(np.mean(runs[:-1], axis=0) ** 2)
            return np.array([*spreads, *gains])

        variance, own_error, *gains = sum(self.each_piece(task, pieces), np.zeros(2 + n_runs))
        # Wide windows have heavy-tailed weights, which pull single runs low.
        beyond_noise = max(np.mean(gains), 0) ** 2 - 2 * np.var(gains, ddof=1) / len(gains)
        # Weights have heavy tails, so the run in use may be one of the rare far ones. Then say so.
        return Error(np.sqrt(max(variance, own_error / 3)), np.sqrt(max(beyond_noise, 0)))

    def predictive(self, bounds: Array, params: Array, warm: WarmStart) -> Array:
        """Each row's log ratio given the earlier rows, to within a small remainder."""
        return self.predictive_logs(bounds, params, [bounds])[0] - _ep.truncated(*bounds)[0]

    def predictive_logs(self, bounds: Array, params: Array, targets: list[Array]) -> Array:
        """For each (2, n) target, the log probability that a row falls in it given the earlier."""
        return predictive_logs(self.plan, bounds, params, targets, self.stream)

    def gaussian_bounds(self, bounds: Array, params: Array, random: np.random.Generator) -> Array:
        """Those of variables that are jointly normal, given a draw of whatever else is random."""
        return bounds

    def draw(self, params: Array, count: int, random: np.random.Generator) -> Array:
        """(count, n) normal scores of simulated rows."""
        return self.plan.draw(params, count, random)

    def row_terms(self, bounds: Array, params: Array, warm: WarmStart) -> Array:
        """`predictive`, with each group's remainder shared among its intervals."""
        assert not self.plan.has_no_filter
        terms, units = self.predictive(bounds, params, warm), self.units
        remainder = np.bincount(units, self.evaluate(bounds, params, False, warm).terms - terms)
        shares = (bounds[0] != bounds[1]) + 1e-9
        return terms + shares * (remainder / np.bincount(units, shares))[units]

    def accuracy_warning(self, bounds: Array, params: Array, log_density: Array) -> str | None:
        """A reason to distrust a fit by this method."""
        return None


def at_medians(form: Form, bounds: Array, are_points: bool = False) -> Estimator:
    """The copula density at each row's median, which for points is the exact answer."""
    z = bounds[0] if are_points else quantile(bounds, 0.5)
    terms, pullback = form.densities(z[None])

    def run(stream: Stream, gradient: bool) -> LogProbability:
        if not gradient:
            return LogProbability(terms[0])
        z_bar, form_bar = pullback(_ONE)
        slopes = _HALVES if are_points else quantile_slopes(bounds, 0.5, z)
        return LogProbability(terms[0], z_bar * slopes, form_bar)

    return Estimator(run)


def log_masses(bounds: Array) -> Array:
    """(3, n): those of the intervals, and their slopes in each end."""
    found = _ep.truncated(*bounds)[:3]
    found[1] *= -1
    return found


def divide_by_masses(ratio: Ratio, bounds: Array, weights: Array | float) -> None:
    found = weights * log_masses(bounds)
    ratio.terms -= found[0]
    ratio.bounds_bar -= found[1:]


class IndependentSites(Method):
    """Gaussian sites that ignore the correlation: right to second order about independence.

    With more than about ``most_rows``, it takes a sample of them and scales that up.
    """

    gives_ratio = True

    def __init__(self, plan: Plan, stream: Stream, most_rows: int | None = None) -> None:
        super().__init__(plan, stream)
        self._pieces = plan.some_pieces(most_rows) if most_rows else plan.pieces
        whole, own = (
            sum(p.sign * len(p.rows) for p in each) for each in (plan.pieces, self.pieces)
        )
        self.scale = max(whole, 1) / max(own, 1)

    @property
    def pieces(self) -> list[Piece]:
        return self._pieces

    def evaluate(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        ratio = super().evaluate(bounds, params, gradient, warm)
        return Ratio(self.scale * ratio.terms, ratio.bounds_bar, self.scale * ratio.params_bar)

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        posterior = form.guide.absorb(independent_sites(bounds))
        found = LogProbability(posterior.terms)
        return Estimator(
            lambda _, bar: replace(found, form_bar=posterior.form_bar() if bar else ())
        )
