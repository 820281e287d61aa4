"""Units whose rows share a few effects, and otherwise have only noise of their own."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from .._gaussian.cross_products import EffectRows
from .._gaussian.factor import Factors
from .._structures.by_level import ByLevel
from .._structures.clustered import Equicorrelated
from .._structures.effects import TINY_VARIANCE
from .._structures.layout import edges_of, first_rows
from .._structures.levels import Levels
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support.designs import triangle
from .._support.resources import even_cuts
from .._support.transforms import BEND_STEP, COMPLEX_STEP
from .._support.types import Array

_LEAST_START = 0.02  # a share; nearer zero the likelihood is too flat to leave
_ROWS_AT_ONCE = 6000  # in a batch; a row here has many more numbers than in a chain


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

    def noise_share(self, params: Array) -> Array:
        """For (any, k) parameters."""
        return self.extended(params)[:, self.noise]

    def params_of(self, covariance: Array) -> Array:
        """For a G that its parameters can give."""
        variances, is_share = covariance.diagonal(), self.deviations < self.n_shares
        values = np.zeros(
            max(self.n_shares - 1, self.deviations.max(), self.correlations.max()) + 4
        )
        values[self.noise] = noise = 1 / (1 + variances[is_share].sum())
        values[self.deviations] = np.where(is_share, noise * variances, np.sqrt(noise * variances))
        values[self.correlations] = covariance / np.sqrt(np.outer(variances, variances))
        return values[:-3]

    def beside(self, other: "EffectCovariance") -> "EffectCovariance":
        """With the independent effects of another."""
        correlations = block_diag(self.correlations + 1, other.correlations + 1) - 1
        deviations = np.append(self.deviations, other.deviations)
        return replace(self, deviations=deviations, correlations=correlations)

    def is_valid(self, params: Array) -> bool:
        """Not for a negative share, which `Exchangeable` allows, nor without noise."""
        values = self.extended(params[None])[0]
        return bool(values[self.noise] > 0 and values[self.deviations].min() >= 0)


@dataclass(frozen=True)
class FactorBatch:
    rows: Array
    form: Factors


@dataclass(eq=False)
class SharedEffects:
    """The units that read one stretch of the parameters. Their ``rows`` start at the ``edges``."""

    rows: Array
    edges: Array
    features: Array  # (rows, rank); times the basis, they are the covariates
    basis: Array
    given: EffectCovariance
    own: slice
    inner_edges: Array | None = None  # as `Factors` has them

    @classmethod
    def of_design(
        cls, units: Array, rows: Array, design: Array, given: EffectCovariance, own: slice
    ) -> "SharedEffects":
        """The features are orthonormal, so that no origin or unit changes the rounding."""
        rows = rows[np.argsort(units[rows], kind="stable")]
        design = np.take(design, rows, axis=0)
        sizes = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
        root = triangle(design / sizes) / np.sqrt(len(rows))
        _, values, axes = np.linalg.svd(root, full_matrices=False)
        values, axes = values[values > 1e-12, None], axes[values > 1e-12]
        features = design @ (axes / sizes / values).T
        return cls(rows, edges_of(units[rows]), features, values * axes * sizes, given, own)

    @property
    def rank(self) -> int:
        return self.features.shape[1]

    @property
    def size(self) -> int:
        return self.rank * (len(self.edges) - 1)

    @cached_property
    def effect_rows(self) -> EffectRows:
        return EffectRows(self.rows, self.edges, self.features)

    @cached_property
    def batches(self) -> list[FactorBatch]:
        edges, marks = self.edges, even_cuts(len(self.rows), _ROWS_AT_ONCE)
        runs = (edges[a : b + 1] for a, b in pairwise(np.unique(np.searchsorted(edges, marks))))
        return [self._batch(run) for run in runs]

    def _batch(self, edges: Array) -> FactorBatch:
        own, inner = slice(edges[0], edges[-1]), self.inner_edges
        if inner is not None:
            inner = inner[slice(*np.searchsorted(inner, [own.start, own.stop + 1]))] - own.start
        return FactorBatch(self.rows[own], Factors(edges - own.start, self.features[own], inner))

    def moments(self, strengths: Array, scores: Array, weights: Array | float) -> Array | None:
        """A root of a rough A, free or nested, from E[s_i s_j] = p_i p_j x_i' A x_j in a group.

        The ``scores`` s have the ``strengths`` p as their variances (Haseman and Elston 1972). As
        those depend on the responses, weighting the pairs by them would add a bias.
        """
        r, inner_edges = self.rank, self.inner_edges
        is_free = inner_edges is not None or np.all(self.given.correlations != -1)
        if len(self.given.deviations) != r or not is_free:
            return None
        x, s, p = self.features.T.copy(), scores[self.rows], strengths[self.rows]
        by_row = np.broadcast_to(weights, len(scores))[self.rows]
        left, right = _moment_equations(self.edges[:-1], x, s, p, by_row)
        if inner_edges is not None:  # A is diagonal, and only its last entry links inner groups
            outer = left[-1, -1], right[-1]
            left, right = _moment_equations(inner_edges[:-1], x, s, p, by_row)
            left[-1, -1], right[-1] = outer
            left[1:-1] = left[:, 1:-1] = 0
        values, axes = np.linalg.eigh(np.linalg.lstsq(left, right, 1e-10)[0].reshape(r, r))
        return axes * np.sqrt(np.maximum(values, _LEAST_START))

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


def by_moments(
    sets: list[SharedEffects], strengths: Array, scores: Array, weights: Array | float
) -> Array | None:
    """Rough parameters of one set of effects, or of several whose groups seldom share two rows."""
    covariances, noise = [], 1.0
    for effects in sets:
        if (root := effects.moments(strengths, scores, weights)) is None:
            return None
        noise -= np.sum(root**2)
        root = np.linalg.solve(effects.basis, root)
        covariances.append(root @ root.T)
    given = reduce(EffectCovariance.beside, (effects.given for effects in sets))
    return given.params_of(reduce(block_diag, covariances) / max(noise, 0.05))


def _moment_equations(
    firsts: Array, x: Array, s: Array, p: Array, weights: Array
) -> tuple[Array, Array]:
    """Those of `SharedEffects.moments` in the flat A, for groups that start at ``firsts``."""
    r = len(x)
    first, second = np.triu_indices(r)
    cells = np.empty((r, r), int)
    cells[first, second] = cells[second, first] = np.arange(len(first))
    squares = x[first] * x[second]
    weighted = squares * p
    sums, grams = (np.add.reduceat(each, firsts, axis=1) for each in (x * s, weighted))
    right = sums * weights[firsts] @ sums.T - (squares @ (weights * s**2))[cells]
    left = (grams * weights[firsts]) @ grams.T - (weighted * weights) @ weighted.T
    return left[cells[:, None, :, None], cells[:, None]].reshape(r * r, -1), right.ravel()


def _of_terms(total: Sum, terms: list[int], noise: int) -> tuple[Array, EffectCovariance]:
    shares, own = total.block.stretches(np.arange(len(total.names)))
    places = np.append(shares, -3)[total.places_of_shares]
    by_slopes, designs, pairs = dict(zip(total.slopes, own, strict=True)), [], []
    deviations: list[int] = []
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
    covariance = EffectCovariance(len(shares), places[noise], np.array(deviations), correlations)
    return np.hstack(designs), covariance


def _effects(structure: Structure) -> list[tuple[Array, Array, EffectCovariance]]:
    """For each way in which its terms divide the rows: the codes, the covariates and their G."""
    if isinstance(structure, Equicorrelated):
        covariance = EffectCovariance(1, -3, np.zeros(1, int), np.full((1, 1), -2))
        return [(structure.units, np.ones((len(structure.layout), 1)), covariance)]
    if not isinstance(structure, Sum):
        return []
    parts, partitions = structure.parts, []
    noises = [at for at, part in enumerate(parts) if part.is_noise and at not in structure.slopes]
    terms = [at for at in range(len(parts)) if at not in noises]
    if len(noises) != 1 or parts[noises[0]].diagonal is not None:
        return []
    if not all(isinstance(parts[at], Levels) for at in terms):
        return []
    while terms:
        first, *rest = terms
        own = first_rows(parts[first].units) if rest else np.empty(0)
        alike = [first, *(at for at in rest if np.array_equal(first_rows(parts[at].units), own))]
        partitions.append((parts[first].units, *_of_terms(structure, alike, noises[0])))
        terms = [at for at in terms if at not in alike]
    return partitions


def crossed_effects(structure: Structure) -> list[SharedEffects]:
    """Sets of effects that may cross or nest, the largest first. Empty if it has other terms."""
    rows, own = np.arange(len(structure.layout)), slice(0, len(structure.names))
    found = [SharedEffects.of_design(codes, rows, x, g, own) for codes, x, g in _effects(structure)]
    return sorted(found, key=lambda effects: -effects.size)


def nested_effects(units: Array, inner: SharedEffects, outer: SharedEffects) -> list[SharedEffects]:
    """One set for both, if each has one effect and the outer groups are whole ``units``."""
    if not (inner.rank == outer.rank == 1 and len(outer.edges) == units.max() + 2):
        return []
    order = np.argsort(units[inner.rows], kind="stable")
    rows, codes = inner.rows[order], np.repeat(inner.edges[:-1], np.diff(inner.edges))
    by_row = np.empty_like(outer.features)
    by_row[outer.rows] = outer.features
    features = np.hstack([inner.features[order], by_row[rows]])
    rest = block_diag(inner.basis, outer.basis), inner.given.beside(outer.given), inner.own
    return [SharedEffects(rows, edges_of(units[rows]), features, *rest, edges_of(codes[order]))]


def effects_by_level(structure: ByLevel) -> list[SharedEffects]:
    """One set for each level, or none at all."""
    found = []
    for at, (part, own) in enumerate(zip(structure.parts, structure.stretches, strict=True)):
        if len(partitions := _effects(part)) != 1:
            return []
        if len(rows := np.flatnonzero(structure.codes == at)):
            found.append(SharedEffects.of_design(structure.units, rows, *partitions[0][1:], own))
    return found
