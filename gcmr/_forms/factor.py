"""Units whose rows share a few effects, and otherwise have only noise of their own."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .. import _ghk
from .._gaussian.factor import Factors
from .._structures.by_level import ByLevel
from .._structures.clustered import Equicorrelated
from .._structures.effects import TINY_VARIANCE
from .._structures.layout import edges_of
from .._structures.levels import Levels
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support.transforms import BEND_STEP, COMPLEX_STEP
from .._support.types import Array

_ROWS_AT_ONCE = 4096  # so that they stay in cache, and threads have their turns


@dataclass(frozen=True)
class EffectCovariance:
    """G over the noise's share, as a function of a structure's parameters.

    Its entries are picked from the parameters, followed by the last share, 1 and 0.
    """

    n_shares: int  # among the parameters, which they lead
    noise: int
    deviations: Array  # of each effect; its variance instead where that is a share
    correlations: Array  # (effects, effects)

    def extended(self, params: Array) -> Array:
        """For (any, k) parameters."""
        ones = np.ones((len(params), 1))
        last = ones - params[:, : self.n_shares].sum(axis=1, keepdims=True)
        return np.hstack([params, last, ones, 0 * ones])

    def __call__(self, params: Array) -> Array:
        values = self.extended(params)
        deviations = values[:, self.deviations]
        is_share = self.deviations < self.n_shares  # the last one is at -3
        deviations[:, is_share] = np.sqrt(deviations[:, is_share] + TINY_VARIANCE)
        products = deviations[:, :, None] * deviations[:, None, :] * values[:, self.correlations]
        return products / values[:, self.noise, None, None]

    def is_valid(self, params: Array) -> bool:
        """Not for a negative share, which `Exchangeable` allows, nor without noise."""
        values = self.extended(params[None])[0]
        return bool(values[self.noise] > 0 and values[self.deviations].min() >= 0)


@dataclass(frozen=True)
class FactorBatch:
    rows: Array
    form: Factors


class SharedEffects:
    """The units that read one stretch of the parameters.

    Their covariates are made orthonormal, so that no origin or unit changes the rounding.
    """

    def __init__(
        self, units: Array, rows: Array, design: Array, covariance: EffectCovariance, own: slice
    ) -> None:
        self.rows = rows[np.argsort(units[rows], kind="stable")]
        self.edges, self.given, self.own = edges_of(units[self.rows]), covariance, own
        design = design[self.rows]
        sizes = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
        triangle = np.linalg.qr(design / sizes, mode="r") / np.sqrt(len(rows))
        _, values, axes = np.linalg.svd(triangle, full_matrices=False)
        values, axes = values[values > 1e-12], axes[values > 1e-12]
        self.basis = values[:, None] * axes * sizes
        self.features, self.rank = design @ (axes / sizes / values[:, None]).T, len(values)

    @cached_property
    def batches(self) -> list[FactorBatch]:
        n, edges = len(self.rows), self.edges
        marks = np.linspace(0, n, 1 + -(-n // _ROWS_AT_ONCE))
        runs = (edges[a : b + 1] for a, b in pairwise(np.unique(np.searchsorted(edges, marks))))
        return [
            FactorBatch(self.rows[own], Factors(run - run[0], self.features[own]))
            for run in runs
            for own in [slice(run[0], run[-1])]
        ]

    def covariance(self, params: Array, directions: Array) -> tuple[Array, Array]:
        """G of the features, and its slopes along some (any, k) directions of the parameters."""
        moved = (params + 1j * COMPLEX_STEP * directions)[..., self.own]
        found = self.basis @ self.given(moved.reshape(-1, moved.shape[-1])) @ self.basis.T
        return found[0].real, found.imag / COMPLEX_STEP

    def bend(self, params: Array, directions: Array, covariance_bar: Array) -> Array:
        """The second derivatives of G's product with a fixed ``covariance_bar``."""
        ends = params + BEND_STEP * np.stack([directions, -directions])[:, :, None]
        slopes = self.covariance(ends, directions)[1].reshape(*ends.shape[:2], len(directions), -1)
        return (slopes[0] - slopes[1]) @ covariance_bar.ravel() / (2 * BEND_STEP)


def _of_sum(total: Sum) -> tuple[Array, EffectCovariance] | None:
    noises = [at for at, part in enumerate(total.parts) if part.is_noise and at not in total.slopes]
    terms = [at for at in range(len(total.parts)) if at not in noises]
    parts = (total.parts[at] for at in terms)
    if len(noises) != 1 or total.parts[noises[0]].diagonal is not None:
        return None
    if not all(
        isinstance(part, Levels) and part.units.max() == total.units.max() for part in parts
    ):
        return None
    shares, own = total.block.stretches(np.arange(len(total.names)))
    places = np.append(shares, -3)[total.places_of_shares]
    by_slopes, designs, deviations, pairs = dict(zip(total.slopes, own, strict=True)), [], [], []
    for at in terms:
        first, slopes = len(deviations), total.slopes.get(at)
        designs.append(slopes.design if slopes else np.ones((len(total.layout), 1)))
        deviations += [places[at]] * (not slopes or slopes.has_intercept)
        if slopes:
            deviations += list(by_slopes[at][: slopes.n_deviations])
            pairs.append((first + np.array(slopes.pairs), by_slopes[at][slopes.n_deviations :]))
    correlations = -1 - np.eye(len(deviations), dtype=int)
    for (rows, columns), indices in pairs:
        correlations[rows, columns] = correlations[columns, rows] = indices
    covariance = EffectCovariance(
        len(shares), places[noises[0]], np.array(deviations), correlations
    )
    return np.hstack(designs), covariance


def _effects(structure: Structure) -> tuple[Array, EffectCovariance] | None:
    if isinstance(structure, Equicorrelated):
        covariance = EffectCovariance(1, -3, np.zeros(1, int), np.full((1, 1), -2))
        return np.ones((len(structure.layout), 1)), covariance
    return _of_sum(structure) if isinstance(structure, Sum) else None


def shared_effects(structure: Structure) -> list[SharedEffects]:
    """Empty if the structure does not offer the form."""
    strata = [(structure, np.arange(len(structure.layout)), slice(0, len(structure.names)))]
    if isinstance(structure, ByLevel):
        members = (np.flatnonzero(structure.codes == at) for at in range(len(structure.parts)))
        strata = list(zip(structure.parts, members, structure.stretches, strict=True))
    found = []
    for part, rows, own in strata:
        effects = _effects(part)
        if effects is None or effects[0].shape[1] > _ghk.MOST_RANK:
            return []
        if len(rows):
            found.append(SharedEffects(structure.units, rows, *effects, own))
    return found
