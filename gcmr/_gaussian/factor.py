"""The factor form: given a few normal effects, the rows of a group are independent.

Row i is (x_i' M u + e_i) / t_i, with u and e standard normal, and t_i^2 = 1 + x_i' G x_i for the
effects' covariance G = M M'. ``native/factor.h`` integrates over u. Values are log probabilities of
the intervals times copula densities of the points, as in `ep.LogProbability`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from .. import _ghk
from .._support.types import Array
from ..exceptions import DomainError

# By rank: the lattice's step, whose error is exp(-2 pi^2 / step^2) at worst, and the depth below the
# peak at which it ends. That is 1e-11, 1e-8 and 3e-7 for each group.
_LATTICES = {1: (0.88, 26.0), 2: (1.04, 19.0), 3: (1.15, 17.0)}
LATTICE_RANK = max(_LATTICES)  # the most for intervals
_MOST_NODES = {1: 2**24, 2: 2**14, 3: 2**15}  # beyond them the sampler is the quicker
_FINER = 0.85  # takes the error to its power 1.4


class Rule(NamedTuple):
    spacing: float
    depth: float
    most_nodes: int
    probes: Array
    fixed: Array


def _probes(rank: int) -> Array:
    if rank == 1:
        return np.array([[0.6, 1, 1.5, 3, -0.6, -1, -1.5, -3]])
    if rank == 2:
        return np.stack([function(np.pi * np.arange(16) / 8) for function in (np.cos, np.sin)])
    cube = np.array([each for each in product((-1.0, 0, 1), repeat=3) if any(each)])
    return np.vstack(
        [cube / np.linalg.norm(cube, axis=1)[:, None], 2 * np.eye(3), -2 * np.eye(3)]
    ).T


def _degree_five(rank: int) -> Array:
    """Weights and nodes for the standard normal, after McNamee and Stenger (1967)."""
    axes = np.sqrt(3) * np.eye(rank)
    rule = [[1 + rank * (rank - 7) / 18, *np.zeros(rank)]]
    rule += [[(4 - rank) / 18, *node] for node in (*axes, *-axes)]
    for (first, second), (up, down) in product(combinations(axes, 2), product((1, -1), repeat=2)):
        rule.append([1 / 36, *(up * first + down * second)])
    return np.pad(rule, ((0, -len(rule) % 8), (0, 0))).T


@cache
def rule_for(rank: int, is_finer: bool = False) -> Rule:
    own = min(rank, LATTICE_RANK)
    (spacing, depth), most = _LATTICES[own], _MOST_NODES[own]
    if is_finer:
        spacing, depth, most = _FINER * spacing, depth / _FINER**2, 8 * most
    arrays = map(np.ascontiguousarray, (_probes(own), _degree_five(rank)))
    return Rule(spacing, depth, most, *arrays)


@dataclass(frozen=True)
class Directions:
    """Along which second derivatives are wanted. The last of them change G, linearly."""

    bounds: Array  # (2, n, any); the two ends of a point move together, and an open end does not
    covariances: Array  # (some, r, r)


@dataclass
class Integral:
    log_probabilities: Array  # by group
    bounds_bar: Array | None = None  # a point's slope is in its lower end
    covariances_bar: Array | None = None  # (groups, r, r)
    hessian: Array | None = None  # summed over the groups, with their weights


def _outer(first: Array, second: Array) -> Array:
    """Of each row, flat."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


class Factors:
    """Groups that start at ``edges``, with (n, r) ``features`` x."""

    def __init__(self, edges: Array, features: Array) -> None:
        self.edges, self.features, self.rank = edges, features, features.shape[1]
        self.squares = _outer(features, features)

    def _by_group(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.edges[:-1])

    def integrate(
        self,
        bounds: Array,
        loadings: Array,
        gradient: bool,
        is_finer: bool = False,
        along: tuple[Directions, Array, Array] | None = None,
    ) -> Integral | None:
        """None if there would be too many nodes. ``along`` has M and the rows' weights too."""
        variances = 1 + np.einsum("nr,nr->n", loadings, loadings)
        scales, is_point = np.sqrt(variances), bounds[0] == bounds[1]
        ends = bounds * scales
        finite, points = np.where(np.isinf(ends), 0, ends), np.where(is_point, bounds[0], 0)
        second = along and _SecondOrder(self, *along, finite, scales)
        arguments = self.edges, ends, loadings, self.features, gradient, *(second or ())
        if not (found := _ghk.integrate_factors(rule_for(self.rank, is_finer), *arguments)):
            return None
        logs, slopes, pulls, bends, spread = found
        if is_point.any():
            logs += 0.5 * self._by_group(points**2 + is_point * np.log(variances))
        if not gradient:
            return Integral(logs)
        ends_bar = np.ascontiguousarray(slopes.T[:2])
        log_scales_bar = (ends_bar * finite).sum(axis=0) + is_point
        # A normal expectation changes with its covariance by half its second derivative.
        by_rows = self._by_group(
            (slopes[:, 2] + log_scales_bar / variances)[:, None] * self.squares
        )
        result = Integral(logs, ends_bar * scales, 0.5 * (pulls + by_rows.reshape(pulls.shape)))
        assert result.bounds_bar is not None
        result.bounds_bar[0] += points
        if second:
            result.hessian = spread + second.within_rows(bends)
            result.hessian += second.of_scales(ends_bar, log_scales_bar, is_point)
            second.remove_bend_of_root(result.hessian, pulls, slopes[:, 2])
        return result


class _SecondOrder:
    """The kernel takes the scaled ends and M as linear. Iterating gives its arguments."""

    def __init__(
        self,
        form: Factors,
        directions: Directions,
        root: Array,
        weights: Array,
        ends: Array,
        scales: Array,
    ) -> None:
        self.form, self.directions, self.weights, self.scales = form, directions, weights, scales
        changes = directions.covariances
        self.last = slice(directions.bounds.shape[2] - len(changes), None)
        self.turns = np.ascontiguousarray(0.5 * changes @ np.linalg.inv(root).T)
        self.log_scales = form.squares @ changes.reshape(-1, root.size).T
        self.log_scales *= (0.5 / scales**2)[:, None]
        self.moves = directions.bounds * scales[:, None]
        self.moves[:, :, self.last] += ends[:, :, None] * self.log_scales

    def __iter__(self) -> Iterator[Array]:
        moves = np.ascontiguousarray(self.moves.transpose(1, 0, 2))
        return iter([moves, self.turns, self.weights[self.form.edges[:-1]]])

    def _add_across(self, hessian: Array, across: Array) -> None:
        hessian[:, self.last] += across
        hessian[self.last] += across.T

    def within_rows(self, bends: Array) -> Array:
        """The mean of each row's own second derivatives."""
        form, r, (lower, upper) = self.form, self.form.rank, self.moves
        bends *= self.weights[:, None]
        hessian = lower.T @ (bends[:, :1] * lower + bends[:, 1:2] * upper)
        hessian += upper.T @ (bends[:, 1:2] * lower + bends[:, 2:3] * upper)
        across = lower.T @ _outer(form.features, bends[:, 3 : 3 + r])
        across += upper.T @ _outer(form.features, bends[:, 3 + r : 3 + 2 * r])
        turns = self.turns.reshape(-1, r * r)
        self._add_across(hessian, across @ turns.T)
        in_root = (form.squares.T @ bends[:, 3 + 2 * r :]).reshape((r,) * 4).transpose(0, 2, 1, 3)
        hessian[self.last, self.last] += turns @ in_root.reshape(r * r, -1) @ turns.T
        return hessian

    def of_scales(self, ends_bar: Array, log_scales_bar: Array, is_point: Array) -> Array:
        """From the bend of the ends z t, and of the points' z^2 / 2 + log t."""
        moves, logs = self.directions.bounds, self.log_scales
        points = moves[0, is_point]
        hessian = points.T @ (points * self.weights[is_point, None])
        bounds_bar = (ends_bar * self.scales * self.weights)[:, :, None]
        self._add_across(
            hessian, moves[0].T @ (bounds_bar[0] * logs) + moves[1].T @ (bounds_bar[1] * logs)
        )
        bend = self.weights * (log_scales_bar + is_point)
        hessian[self.last, self.last] -= logs.T @ (bend[:, None] * logs)
        return hessian

    def remove_bend_of_root(self, hessian: Array, pulls: Array, bends: Array) -> None:
        """A linear change of M bends G."""
        twice_bar = np.tensordot(self.weights[self.form.edges[:-1]], pulls, 1)
        twice_bar += ((self.weights * bends) @ self.form.squares).reshape(twice_bar.shape)
        hessian[self.last, self.last] -= np.einsum(
            "jde,df,kfe->jk", self.turns, twice_bar, self.turns
        )


def pairs(bounds: Array, rho: Array) -> tuple[Array, Array, Array]:
    """Rows two by two with correlations from 0: log probabilities, and slopes in bounds and rho."""
    form = Factors(np.arange(0, 2 * len(rho) + 1, 2), np.ones((2 * len(rho), 1)))
    found = form.integrate(bounds, np.repeat(np.sqrt(rho / (1 - rho)), 2)[:, None], True)
    if found is None or found.bounds_bar is None or found.covariances_bar is None:
        raise DomainError("A pair of rows has no probability at these parameters.")
    return found.log_probabilities, found.bounds_bar, found.covariances_bar.ravel() / (1 - rho) ** 2
