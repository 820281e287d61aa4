"""The factor form: given a few normal effects, the rows of a group are independent.

Row i is (x_i' M u + e_i) / t_i, with u and e standard normal, and t_i^2 = 1 + x_i' G x_i for the
effects' covariance G = M M'. ``native/factor.h`` integrates over u. Values are log copula ratios:
a group's probability over the product of its rows' own.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from .. import _ghk
from .._kernels import _ep
from .._support.types import Array
from ..exceptions import DomainError

# By rank: the spacing h of the lattice's planes, which leaves an error of some exp(-2 pi^2 / h^2)
# in a group at worst, and the depth below the peak at which it ends. A rough one serves the search
# and the Hessian.
_LATTICES = {1: (0.88, 26.0), 2: (1.028, 19.0), 3: (1.124, 17.0)}
_ROUGH_LATTICES = {1: _LATTICES[1], 2: (1.42, 12.5), 3: (1.444, 13.0)}
# In the outer variance's second derivative, large terms of the inner groups all but cancel.
_LEAST_NESTED_DEPTH = 17.0
MOST_RANK, LATTICE_RANK = _ghk.MOST_RANK, max(_LATTICES)  # for points, and for intervals
_MOST_NODES = {1: 2**24, 2: 2**14, 3: 2**15}  # beyond them the sampler is the quicker


class Rule(NamedTuple):
    spacing: float
    depth: float
    most_nodes: int
    probes: Array
    fixed: Array


def _probes(rank: int) -> Array:
    if rank == 1:
        return np.array([[0, 0.8, 1.1, 1.8, -0.8, -1.1, -1.8, -1.35]])
    if rank == 2:
        angles = 2 * np.pi * np.arange(15) / 15
        return np.pad([np.cos(angles), np.sin(angles)], ((0, 0), (1, 0)))
    cube = np.array(list(product((0.0, -1, 1), repeat=3)))
    sphere = cube / np.maximum(np.linalg.norm(cube, axis=1), 1)[:, None]
    return np.vstack([sphere, 2 * np.eye(3), -2 * np.eye(3)[:2]]).T


def _degree_five(rank: int) -> Array:
    """Weights and nodes for the standard normal, after McNamee and Stenger (1967)."""
    axes = np.sqrt(3) * np.eye(rank)
    rule = [[1 + rank * (rank - 7) / 18, *np.zeros(rank)]]
    rule += [[(4 - rank) / 18, *node] for node in (*axes, *-axes)]
    for (first, second), (up, down) in product(combinations(axes, 2), product((1, -1), repeat=2)):
        rule.append([1 / 36, *(up * first + down * second)])
    return np.pad(rule, ((0, -len(rule) % 8), (0, 0))).T


@cache
def rule_for(rank: int, is_rough: bool, is_nested: bool) -> Rule:
    own = min(rank, LATTICE_RANK)
    spacing, depth = (_ROUGH_LATTICES if is_rough else _LATTICES)[own]
    depth = max(depth, _LEAST_NESTED_DEPTH) if is_nested else depth
    arrays = map(np.ascontiguousarray, (_probes(own), _degree_five(rank)))
    return Rule(spacing, depth, _MOST_NODES[own] // (1 + (is_rough and own > 1)), *arrays)


@dataclass(frozen=True)
class Directions:
    """Along which second derivatives are wanted. The last of them change G, linearly."""

    bounds: Array  # (2, any, n); the two ends of a point move together, and an open end does not
    covariances: Array  # (some, r, r)
    turns: Array  # of M, which give those changes
    weights: Array  # of each row's group


@dataclass
class Integral:
    log_ratios: Array  # by group
    bounds_bar: Array | None = None  # a point's slope is in its lower end
    covariances_bar: Array | None = None  # (groups, r, r)
    hessian: Array | None = None  # summed over the groups, with their weights


def symmetric_root(covariance: Array) -> tuple[Array, float]:
    """It is smooth even where G is singular. G's least eigenvalue comes with it."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, values[0]


def least_turns(covariance: Array, changes: Array) -> Array:
    """The smallest changes T of G's symmetric root M for which T M + M T' are those of G.

    Any others would divide by a weak effect's deviation, and magnify the errors of a lattice.
    """
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-300)
    scales = np.sqrt(values) / np.add.outer(values, values)
    return vectors @ (vectors.T @ changes @ vectors * scales) @ vectors.T


def _outer(first: Array, second: Array) -> Array:
    """Of each column, flat."""
    return (first[:, None] * second).reshape(-1, first.shape[1])


class Factors:
    """Groups that start at ``edges``, with (n, r) ``features`` x.

    With ``inner_edges`` there are two effects and a diagonal G. The first is new from each edge.
    """

    def __init__(self, edges: Array, features: Array, inner_edges: Array | None = None) -> None:
        self.inner_edges = inner_edges
        self.edges, self.features, self.rank = edges, features, features.shape[1]
        self.columns = np.ascontiguousarray(features.T)
        self.squares = _outer(self.columns, self.columns)

    def _by_group(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.edges[:-1], axis=-1)

    def integrate(
        self,
        bounds: Array,
        loadings: Array,
        gradient: bool,
        is_rough: bool = False,
        along: Directions | None = None,
    ) -> Integral | None:
        """None if there would be too many nodes. The ``loadings`` are x' M."""
        variances = 1 + loadings**2 @ np.ones(self.rank)
        scales, is_point = np.sqrt(variances), bounds[0] == bounds[1]
        # Three times as fast as `np.where`, whose branches binary responses make a coin toss.
        finite = np.clip(bounds, -1e300, 1e300) * np.isfinite(bounds)
        second = along and _SecondOrder(self, along, finite, scales)
        rule = rule_for(self.rank, is_rough, self.inner_edges is not None)
        moves = second.for_kernel if second else {}
        rows = bounds * scales, loadings, self.features
        found = _ghk.integrate_factors(rule, self.edges, self.inner_edges, *rows, gradient, **moves)
        if not found:
            return None
        (logs, slopes, pulls, bends, spread), points = found, finite[0] * is_point
        log_masses, *at_ends = _ep.truncated(*bounds)[:3]
        if is_point.any():
            log_masses -= 0.5 * (points**2 + is_point * np.log(variances))
        logs -= self._by_group(log_masses)
        if not gradient:
            return Integral(logs)
        bounds_bar = slopes[:2] * scales
        log_scales_bar = bounds_bar[0] * finite[0] + bounds_bar[1] * finite[1] + is_point
        # A normal expectation changes with its covariance by half its second derivative.
        by_rows = self._by_group((slopes[2] + log_scales_bar / variances) * self.squares)
        covariances_bar, hessian = 0.5 * (pulls + by_rows.T.reshape(pulls.shape)), None
        if second:
            bends *= second.weights
            hessian = spread + second.in_ends(bends, at_ends, is_point)
            second.add_loadings(hessian, bends)
            second.add_scales(hessian, bends, bounds_bar, log_scales_bar + is_point)
            second.remove_bend_of_root(hessian, pulls, slopes[2])
        bounds_bar[0] += points + at_ends[0]
        bounds_bar[1] -= at_ends[1]
        return Integral(logs, bounds_bar, covariances_bar, hessian)


class _SecondOrder:
    """The kernel takes the scaled ends z t and the root M as linear along the directions."""

    def __init__(self, form: Factors, along: Directions, finite: Array, scales: Array) -> None:
        self.form, self.along, self.weights, self.finite = form, along, along.weights, finite
        self.scales = scales
        changes, self.turns = along.covariances, along.turns
        self.last = slice(along.bounds.shape[1] - len(changes), None)
        self.log_scales = changes.reshape(-1, form.rank**2) @ form.squares * (0.5 / scales**2)
        self.moves = along.bounds * scales
        self.moves[:, self.last] += (finite * scales)[:, None] * self.log_scales
        self.by_group = self.weights[form.edges[:-1]]
        self.for_kernel = {"moves": self.moves, "turns": self.turns, "weights": self.by_group}

    def _add_across(self, hessian: Array, across: Array) -> None:
        hessian[:, self.last] += across
        hessian[self.last] += across.T

    def in_ends(self, bends: Array, at_ends: list[Array], is_point: Array) -> Array:
        """The mean of each row's own second derivatives, less those of its own mass or density."""
        (lower, upper), (at_lower, at_upper), ends = self.along.bounds, at_ends, self.finite
        by_lower, across, by_upper = bends[:3] * self.scales**2
        by_lower += self.weights * (at_lower * (at_lower - ends[0]) + is_point)
        across -= self.weights * at_lower * at_upper
        by_upper += self.weights * at_upper * (at_upper + ends[1])
        mixed = lower @ (across * upper).T
        return lower @ (by_lower * lower).T + upper @ (by_upper * upper).T + mixed + mixed.T

    def add_loadings(self, hessian: Array, bends: Array) -> None:
        """The rows' own second derivatives in which M changes."""
        form, r, (lower, upper) = self.form, self.form.rank, self.moves
        across = lower @ _outer(form.columns, bends[3 : 3 + r]).T
        across += upper @ _outer(form.columns, bends[3 + r : 3 + 2 * r]).T
        turns = self.turns.reshape(-1, r * r)
        self._add_across(hessian, across @ turns.T)
        in_root = (form.squares @ bends[3 + 2 * r :].T).reshape((r,) * 4).transpose(0, 2, 1, 3)
        hessian[self.last, self.last] += turns @ in_root.reshape(r * r, -1) @ turns.T

    def add_scales(self, hessian: Array, bends: Array, bounds_bar: Array, bend: Array) -> None:
        """Those in which t changes, and the ``bend`` of the ends z t and of the points' log t."""
        (lower, upper), logs, ends = self.along.bounds, self.log_scales, self.finite * self.scales
        pulls = bends[:2] * ends[0] + bends[1:3] * ends[1]
        by_lower, by_upper = self.scales * pulls + self.weights * bounds_bar
        self._add_across(hessian, lower @ (by_lower * logs).T + upper @ (by_upper * logs).T)
        own = pulls[0] * ends[0] + pulls[1] * ends[1] - self.weights * bend
        hessian[self.last, self.last] += (own * logs) @ logs.T

    def remove_bend_of_root(self, hessian: Array, pulls: Array, bends: Array) -> None:
        """A linear change of M bends G."""
        flat = self.by_group @ pulls.reshape(len(pulls), -1) + self.form.squares @ (
            self.weights * bends
        )
        twice_bar, turns = flat.reshape(pulls.shape[1:]), self.turns
        hessian[self.last, self.last] -= np.einsum("jde,df,kfe->jk", turns, twice_bar, turns)


def pairs(bounds: Array, rho: Array) -> tuple[Array, Array, Array]:
    """Rows two by two with correlations from 0: log ratios, and slopes in the bounds and rho."""
    form = Factors(np.arange(0, 2 * len(rho) + 1, 2), np.ones((2 * len(rho), 1)))
    found = form.integrate(bounds, np.repeat(np.sqrt(rho / (1 - rho)), 2)[:, None], True)
    if found is None or found.bounds_bar is None or found.covariances_bar is None:
        raise DomainError("A pair of rows has no probability at these parameters.")
    return found.log_ratios, found.bounds_bar, found.covariances_bar.ravel() / (1 - rho) ** 2
