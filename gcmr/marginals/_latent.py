"""The seam: responses become latent points and intervals, and derivatives come back."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from .._kernels import _ep
from .._support.lazy import lazy
from .._support.resources import even_cuts, workers
from .._support.types import Array
from ._base import Marginal
from ._rows import Predictors, Response

# A narrower interval is a point times its mass. The error is its squared width over 24.
_NARROW = 1e-4


@dataclass(frozen=True)
class Latent:
    at: Predictors
    log_density: Array  # of each response alone: a density, a mass or a censored probability
    scores: Array  # (2, n) ends before narrow intervals are merged
    slopes: Array | None = None  # as `LatentMap.all_slopes` gives them, if they came at no cost

    @lazy
    def narrow(self) -> Array:
        return self.scores[1] - self.scores[0] < _NARROW

    @property
    def bounds(self) -> Array:
        if not self.narrow.any():
            return self.scores
        return np.where(self.narrow, 0.5 * (self.scores[0] + self.scores[1]), self.scores)


class LatentMap:
    """One marginal applied to one set of responses."""

    def __init__(self, marginal: Marginal, response: Response, needs_bounds: bool = True) -> None:
        self.marginal, self.needs_bounds = marginal, needs_bounds
        self.response, self.y = response, np.ascontiguousarray(response.values, float)
        n = len(response.values)
        trials = np.ones(n) if response.trials is None else response.trials
        n_further = sum(len(block.names) for block in marginal._constant_blocks(response))
        n_further += len(marginal._further_parts)
        self.n_slopes = 1 + marginal._has_dispersion_slope + n_further
        is_atom = marginal._is_atom(self.y) & ~response.censored
        by_mass = response.censored | (not marginal._has_density)
        self.by_mass = np.flatnonzero(by_mass)
        self.by_density = np.flatnonzero(~by_mass) if by_mass.any() else slice(None)
        self.has_densities = not by_mass.all()
        if marginal.discrete:
            ends = np.stack([self.y - 1, self.y])
            self.is_point = np.zeros(n, bool)
        else:
            ends = np.stack([self.y, self.y if response.upper is None else response.upper])
            self.is_point = ~by_mass & ~is_atom
        is_top = (ends[1] >= marginal._highest(trials, n_further)) | self.is_point
        is_open = np.stack([ends[0] <= marginal.support[0] - marginal.discrete, is_top])
        # Every finite end in one flat list, so that each special function is called once.
        self.slots = np.flatnonzero(~is_open & (by_mass | needs_bounds))
        self.rows, self.ends = self.slots % n, ends.ravel()[self.slots]

    def __call__(self, at: Predictors) -> Latent:
        found = self.marginal._intervals(self.y, at)
        if found is None:
            return self._step_by_step(at)
        if len(rows := np.isnan(found[0, 0]).nonzero()[0]):
            rest = LatentMap(self.marginal, self.response[rows], self.needs_bounds)
            latent = rest._step_by_step(at[rows])
            found[0, 0, rows], found[0, 1:][:, rows] = latent.log_density, latent.scores
            found[1:, :, rows] = rest.all_slopes(latent)
        return Latent(at, found[0, 0], found[0, 1:], found[1:])

    def _step_by_step(self, at: Predictors) -> Latent:
        scores = np.empty((2, len(self.y)))
        scores[0], scores[1] = -np.inf, np.inf
        log_density = np.empty(len(self.y))
        if len(self.slots):
            finite = self.marginal._score(self.ends, at[self.rows])
            is_top = self.marginal._has_moving_end & (finite > 0)
            scores.ravel()[self.slots] = np.where(np.isinf(finite) & ~is_top, np.nan, finite)
            np.copyto(scores[1], scores[0], where=self.is_point & self.needs_bounds)
        if self.has_densities:
            rows = self.by_density
            log_density[rows] = self.marginal._log_density(self.y[rows], at[rows])
        if len(self.by_mass):
            lower, upper = scores[0, self.by_mass], scores[1, self.by_mass]
            log_masses = _ep.truncated(lower, upper)[0]
            log_density[self.by_mass] = np.where(lower < upper, log_masses, np.nan)
        return Latent(at, log_density, scores)

    def all_slopes(self, latent: Latent) -> Array:
        """(slopes, 3, n): of the log density and of each score. A point has only a lower one."""
        if latent.slopes is not None:
            return latent.slopes
        slopes, at = np.zeros((self.n_slopes, 3, len(self.y))), latent.at
        if len(self.slots):
            z = latent.scores.ravel()[self.slots]
            own = self.marginal._score_slopes(self.ends, z, at[self.rows])
            for total, slope in zip(slopes, own, strict=True):
                total[1:].ravel()[self.slots] = slope
        if self.has_densities:
            rows = self.by_density
            slopes[:, 0, rows] = self.marginal._log_density_slopes(self.y[rows], at[rows])
        if len(rows := self.by_mass):
            cut = _ep.truncated(latent.scores[0, rows], latent.scores[1, rows])
            slopes[:, 0, rows] = cut[2] * slopes[:, 2, rows] - cut[1] * slopes[:, 1, rows]
        return slopes

    def bound_slopes(self, latent: Latent) -> Array:
        """`all_slopes`, with the bounds in place of the scores."""
        slopes = self.all_slopes(latent)
        if not latent.narrow.any():
            return slopes
        merged = (slopes[:, 1] + slopes[:, 2]) * np.where(self.is_point, 1.0, 0.5)
        ends = np.where(latent.narrow, merged[:, None], slopes[:, 1:])
        return np.concatenate([slopes[:, :1], ends], axis=1)

    def slopes(self, latent: Latent, weights: Array | float, bounds_bar: Array | None) -> Array:
        """Row-wise slopes of ``weights * log_density`` plus ``bounds_bar * bounds``."""
        if bounds_bar is None:
            return weights * self.all_slopes(latent)[:, 0]
        return combined(self.bound_slopes(latent), weights, bounds_bar)


def combined(slopes: Array, weights: Array | float, bounds_bar: Array) -> Array:
    return weights * slopes[:, 0] + bounds_bar[0] * slopes[:, 1] + bounds_bar[1] * slopes[:, 2]


@dataclass(frozen=True)
class Stacked:
    """The rows of every response, one response after another."""

    parts: list[Latent]
    log_density: Array
    bounds: Array


class StackedMap:
    """Each response's marginal, applied to a stretch of its rows at a time."""

    def __init__(self, responses: Sequence[tuple[Marginal, Response]], needs_bounds: bool) -> None:
        self.maps: list[LatentMap] = []
        self.stretches: list[tuple[int, slice]] = []  # a response, and some of its rows
        for index, (marginal, response) in enumerate(responses):
            for rows in starmap(slice, pairwise(even_cuts(len(response.values)))):
                self.maps.append(LatentMap(marginal, response[rows], needs_bounds))
                self.stretches.append((index, rows))
        self.edges = np.cumsum([0, *(len(own.y) for own in self.maps)])
        self.is_long = len(even_cuts(self.edges[-1])) > 2

    def __call__(self, predictors: Sequence[Predictors], n_threads: int = 1) -> Stacked:
        if len(self.maps) == 1:
            latent = self.maps[0](predictors[0])
            return Stacked([latent], latent.log_density, np.ascontiguousarray(latent.bounds))
        log_density, bounds = np.empty(self.edges[-1]), np.empty((2, self.edges[-1]))

        def task(at: int) -> Latent:
            (index, rows), place = self.stretches[at], slice(*self.edges[at : at + 2])
            latent = self.maps[at](predictors[index][rows])
            log_density[place], bounds[:, place] = latent.log_density, latent.bounds
            return latent

        with workers(n_threads if self.is_long else 1) as each:
            return Stacked(list(each(task, range(len(self.maps)))), log_density, bounds)

    def slopes(
        self, latent: Stacked, weights: Array | float, bounds_bar: Array | None, n_threads: int = 1
    ) -> list[Array]:
        """`LatentMap.slopes`, for each response."""
        if len(self.maps) == 1:
            return [self.maps[0].slopes(latent.parts[0], weights, bounds_bar)]

        def task(at: int) -> Array:
            place = slice(*self.edges[at : at + 2])
            own = weights[place] if isinstance(weights, np.ndarray) else weights
            bar = None if bounds_bar is None else bounds_bar[:, place]
            return self.maps[at].slopes(latent.parts[at], own, bar)

        by_response: dict[int, list[Array]] = {}
        with workers(n_threads if self.is_long else 1) as each:
            for (index, _), slopes in zip(
                self.stretches, each(task, range(len(self.maps))), strict=True
            ):
                by_response.setdefault(index, []).append(slopes)
        return [np.hstack(parts) if len(parts) > 1 else parts[0] for parts in by_response.values()]

    def bound_slopes(self, latent: Stacked, n_threads: int = 1) -> Array:
        """Of a single response."""
        with workers(n_threads if self.is_long else 1) as each:
            pairs = zip(self.maps, latent.parts, strict=True)
            return np.concatenate(list(each(lambda pair: LatentMap.bound_slopes(*pair), pairs)), 2)
