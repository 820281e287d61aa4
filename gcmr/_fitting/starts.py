"""Starting values: the independence fit, and then the correlation with the marginal held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._resources import generator
from .._transforms import Block, split
from .._typing import Array
from ..exceptions import DomainError
from ..likelihoods._method import Warm
from .climb import Point, climb
from .objective import Objective
from .space import Space
from .surface import Surface

_ROUGH = 1e-2  # squared standard errors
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
    random, whole = generator(None), Space(blocks, np.full(len(held), np.nan))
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
        self.method, self.structure = objective.method.screen(), objective.structure
        self.space = Space(self.structure.blocks, objective.correlation_params(held))
        with np.errstate(all="ignore"):
            self.bounds = objective.latent_map(objective.predictors(marginal_params)).bounds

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
                f"No valid starting values were found. {errors[0]} Check fixed=, or give the correlation a nugget."
            )
        curvature = 0.1 * self.bounds.shape[1] * np.eye(len(self.space.limits))
        # Staying off the boundary leaves the real objective a slope to follow.
        limits = np.minimum(self.space.limits, np.where(np.isfinite(self.space.limits), 4, np.inf))
        valid.sort(key=lambda pair: -pair[0])
        tops = []
        for _, x in valid[: self.structure.n_searches]:
            top = climb(
                self, x, curvature, np.maximum(limits, abs(x)), _ROUGH, min(max_iterations, 30)
            )
            tops.append(
                replace(top, x=0.5 * (x + top.x), curvature=curvature) if top.walls else top
            )
        tops.sort(key=lambda top: -top.value)
        modes = tops[:1]
        for top in tops[1:]:
            is_new = all((top.x - mode.x) @ mode.curvature @ (top.x - mode.x) > 1 for mode in modes)
            if is_new and top.value > tops[0].value - _RIVAL:
                modes.append(top)
        return modes


def default_starts(objective: Objective, held: Array, max_iterations: int) -> list[Start]:
    marginal = independence_fit(objective, held, _ROUGH, max_iterations)
    if not objective.structure.names:
        return [marginal]
    screen = _Screen(objective, marginal.params, held)
    size = len(marginal.curvature) + len(screen.space.limits)
    weight = np.mean(objective.method.row_weights)
    return [
        Start(
            np.concatenate([marginal.params, screen.space.natural(mode.x)]),
            block_diag(weight * marginal.curvature, mode.curvature)[:size, :size],
        )
        for mode in screen.modes(max_iterations)
    ]
