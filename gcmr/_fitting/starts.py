"""Starting values: the independence fit, and then the correlation with the marginal held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from .. import _ep
from .._gaussian.ep import lone_sites
from .._gaussian.ghk import Stream
from .._resources import generator
from .._transforms import Block, split
from .._typing import Array
from ..correlations._structure import Piece
from ..exceptions import DomainError
from ..likelihoods._method import Warm
from .climb import Point, climb
from .objective import Objective
from .space import Space
from .surface import Surface

_ROUGH, _SAME_HILL = 0.05, 8.0  # squared standard errors
_MOST_ADJUSTED = 30  # parameters; each costs a pass
_OUT_OF_REACH = 0.3  # log-likelihood a row; rival modes come with weak evidence, not such gaps
_RIVAL = 2.5  # a mode this close in log-likelihood may overtake once the marginal moves too


@dataclass(frozen=True)
class Start:
    params: Array
    curvature: Array  # in the free coordinates


def _completions(blocks: list[Block], held: Array, params: Array, attempts: int) -> Iterator[Array]:
    """``params`` with the held values put in; then, in case that is not valid, other tries."""
    is_held = ~np.isnan(held)
    yield np.where(is_held, held, params)
    if not is_held.any():
        return
    random = generator(None)
    whole = Space(blocks, np.full(len(held), np.nan))
    shares_block = np.concatenate(
        [np.full(len(flags), flags.any()) for _, flags in split(blocks, is_held)]
    )
    centre = np.nan_to_num(whole.free(params))
    for attempt in range(attempts):
        moves = (shares_block | (attempt % 2 & ~whole.is_coefficient).astype(bool)) * (
            0.2 + attempt / 100
        )
        moved = np.clip(
            centre + moves * random.standard_normal(len(held)), -whole.limits, whole.limits
        )
        yield np.where(is_held, held, whole.natural(moved))


def first_valid(
    function: "Surface | _Screen", blocks: list[Block], params: Array, attempts: int = 400
) -> tuple[float, Array]:
    """The value and the coordinates of the first completion at which ``function`` exists."""
    errors = []
    for candidate in _completions(blocks, function.space.held, params, attempts):
        try:
            for block, values in split(blocks, candidate):
                block.check(values)
            x = function.space.free(candidate)
            return function.value(x), x
        except DomainError as error:
            errors.append(error)
    raise errors[0]


def marginal_curvature(objective: Objective, space: Space, params: Array) -> Array:
    """The outer product of the independence scores, and a modest guess for the correlation."""
    x, n = space.free(params), len(objective.design)
    scores = (
        objective.independent_scores(params) @ space.jacobian(x)[: len(objective.regression.names)]
    )
    # Far from the optimum a few rows swamp this estimate, so no row may count for too much.
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    scores *= np.minimum(1, 10 * np.sqrt(len(x)) / np.maximum(lengths, 1e-300))
    product = scores.T @ scores
    return product + np.diag(np.where(product.diagonal() > 0, 0.01, 0.1) * n)


def independence_fit(
    objective: Objective, held: Array, tolerance: float, max_iterations: int
) -> Start:
    independent = objective.independent()
    surface = Surface(independent, Space(independent.blocks, held[: len(independent.names)]))
    try:
        x = first_valid(surface, independent.blocks, objective.rough_params)[1]
    except DomainError as error:
        raise DomainError(
            f"No valid starting values were found. {error} Give start_params, or use another link."
        ) from None
    curvature = marginal_curvature(independent, surface.space, surface.space.natural(x))
    top = surface.climb(x, curvature, tolerance, max_iterations)
    return Start(surface.space.natural(top.x), top.curvature)


class _Screen:
    """A cheap objective in the correlation parameters alone."""

    def __init__(self, objective: Objective, marginal_params: Array, held: Array) -> None:
        self.method = objective.method.screen()
        self.structure = objective.structure
        self.space = Space(self.structure.blocks, objective.correlation_params(held))
        self.objective = objective
        self.marginal_held = held[: len(marginal_params)]
        with np.errstate(all="ignore"):
            self.latent = objective.latent_map(objective.predictors(marginal_params))
            self.bounds = self.latent.bounds
        self.sites = lone_sites(self.bounds)

    @np.errstate(all="ignore")
    def __call__(self, x: Array, gradient: bool = True) -> tuple[float, Array]:
        params = self.space.natural(x)
        self.structure.check(params)
        ratio = self.method.evaluate(self.bounds, params, gradient, Warm())
        if not np.isfinite(ratio.terms.sum() + ratio.params_bar.sum()):
            raise DomainError("The likelihood overflows at these parameters.")
        return ratio.terms.sum(), self.space.pull(x, ratio.params_bar)

    def value(self, x: Array) -> float:
        return self(x, gradient=False)[0]

    def modes(self, max_iterations: int) -> list[Point]:
        """Distinct local maxima that are nearly as good as the best, best first."""
        valid, errors = [], []
        for params in self.structure.starts:
            try:
                valid.append(first_valid(self, self.structure.blocks, params))
            except DomainError as error:
                errors.append(error)
        if not valid:
            raise DomainError(
                f"No valid starting values were found. {errors[0]} Check fixed=, or give the "
                "correlation a nugget."
            )
        valid.sort(key=lambda pair: -pair[0])
        tops: list[Point] = []
        for value, x in valid[: self.structure.n_searches]:
            if not tops or value > tops[0].value - _OUT_OF_REACH * max(self.bounds.shape[1], 100):
                tops += self._new_top(x, tops, max_iterations)
        tops.sort(key=lambda top: -top.value)
        return [top for top in tops if top.value > tops[0].value - _RIVAL]

    def _new_top(self, x: Array, known: list[Point], max_iterations: int) -> list[Point]:
        """The mode above x, unless the way there leads to a known one."""

        def is_known(at: Array) -> bool:
            return any((at - top.x) @ top.curvature @ (at - top.x) < _SAME_HILL for top in known)

        # A row tells of the correlation in proportion to the square of its site's strength.
        curvature = (
            0.4 * np.sum(self.sites[0] ** 2) * np.mean(self.method.row_weights) * np.eye(len(x))
        )
        # Staying off the boundary leaves the real objective a slope to follow.
        limits = np.where(np.isfinite(self.space.limits), np.maximum(4, abs(x)), np.inf)
        top = climb(
            self,
            x,
            known[0].curvature if known else curvature + np.eye(len(x)),
            limits,
            _ROUGH,
            min(max_iterations, 30),
            is_known,
        )
        if top.walls:
            top = replace(top, x=0.5 * (x + top.x), curvature=curvature + np.eye(len(x)))
        return [] if is_known(top.x) else [top]

    @np.errstate(all="ignore")
    def adjusted(self, start: Start, params: Array) -> Array:
        """The marginal's curvature with the Gauss-Newton term of the correlation, -S' H S.

        S is the slope of the sites' means. Without this, BFGS must learn from scratch that a strong
        correlation leaves far less information about a level or a trend.
        """
        objective = self.objective
        curvature = start.curvature * np.mean(self.method.row_weights)
        if not 0 < len(curvature) <= _MOST_ADJUSTED or not self.method.pieces:
            return curvature
        _, at_lower, at_upper, mean, _ = _ep.truncated(*self.bounds)
        by_ends = np.nan_to_num(np.stack([at_lower, -at_upper]) * (mean - self.bounds))
        by_ends[0] += self.bounds[0] == self.bounds[1]
        slopes = objective.latent_map.slopes(self.latent, 0.0, by_ends)
        space = Space(objective.independent().blocks, self.marginal_held)
        rows = objective.regression.chain_rule(
            start.params, objective.design.covariates, slopes, True
        )
        rows = rows @ space.jacobian(space.free(start.params))

        def coupled(piece: Piece, stream: Stream) -> Array:
            posterior = piece.at(params)[0].absorb(np.take(self.sites, piece.rows, axis=1))
            own = rows[piece.rows].T
            return piece.sign * own @ np.array([posterior.couple(0 * row, row)[1] for row in own]).T

        ratios, axes = eigh(
            curvature - sum(self.method.each_piece(coupled)), curvature, check_finite=False
        )
        return (curvature @ axes * np.clip(ratios, 0.02, 50)) @ (curvature @ axes).T


def default_starts(objective: Objective, held: Array, max_iterations: int) -> list[Start]:
    marginal = independence_fit(objective, held, _ROUGH, max_iterations)
    if not objective.structure.names:
        return [marginal]
    screen = _Screen(objective, marginal.params, held)
    starts = []
    for mode in screen.modes(max_iterations):
        own = screen.space.natural(mode.x)
        curvature = np.zeros((len(marginal.curvature) + len(mode.x),) * 2)
        k = len(marginal.curvature)
        curvature[:k, :k], curvature[k:, k:] = screen.adjusted(marginal, own), mode.curvature
        starts.append(Start(np.concatenate([marginal.params, own]), curvature))
    return starts
