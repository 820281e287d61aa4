"""A correlation as Z = F u, where F and the precision Q of the effects u are sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz

from .._support.types import Array
from .layout import crossed_codes

# Added to a variance before its root is taken, so that a variance of zero still has a slope.
TINY_VARIANCE = 1e-20


class Values(NamedTuple):
    """Complex where the parameters are, for derivatives by the complex step."""

    loadings: Array  # of each row on each of its nodes
    entries: Array  # of Q, at the links
    log_det: complex  # of Q


@dataclass(frozen=True)
class Effects:
    nodes: Array  # (rows, any): the effects on which each row loads
    size: int
    links: Array  # (2, any): the entries of Q, with both triangles and the diagonal
    values: Callable[[Array], Values]

    @classmethod
    def independent(cls, codes: Array, width: int = 1) -> "Effects":
        """``width`` standard normal effects for each code, with loadings of 1."""
        levels = pd.factorize(codes)[0]
        size = width * (levels.max() + 1)
        nodes = width * levels[:, None] + np.arange(width)
        values = Values(np.ones(nodes.shape), np.ones(size), 0.0)
        return cls(nodes, size, np.tile(np.arange(size), (2, 1)), lambda params: values)

    def reading(self, own: slice) -> "Effects":
        """For a longer vector of parameters, of which ``own`` are these effects'."""
        return Effects(self.nodes, self.size, self.links, lambda params: self.values(params[own]))

    def times(self, other: "Effects") -> "Effects":
        """The elementwise product of two correlations has the Kronecker product of their Q."""

        def values(params: Array) -> Values:
            first, second = self.values(params), other.values(params)
            loadings = first.loadings[:, :, None] * second.loadings[:, None, :]
            return Values(
                loadings.reshape(len(loadings), -1),
                np.outer(first.entries, second.entries).ravel(),
                other.size * first.log_det + self.size * second.log_det,
            )

        nodes = self.nodes[:, :, None] * other.size + other.nodes[:, None, :]
        links = self.links[:, :, None] * other.size + other.links[:, None, :]
        size = self.size * other.size
        return Effects(nodes.reshape(len(nodes), -1), size, links.reshape(2, -1), values)

    def repeated(self, copies: Array) -> "Effects":
        """An independent copy for each code."""
        if not np.ptp(copies):
            return self
        return Effects.independent(copies).times(self)


def side_by_side(
    terms: list[Effects],
    mix: Callable[[Array, list[Array]], Array],
    join: Callable[[list[Array]], Array] = np.hstack,
) -> Effects:
    """Independent sets of effects. ``mix`` joins their loadings, as ``join`` does their nodes."""
    firsts = np.cumsum([0] + [term.size for term in terms])

    def values(params: Array) -> Values:
        own = [term.values(params) for term in terms]
        return Values(
            mix(params, [each.loadings for each in own]),
            np.concatenate([each.entries for each in own]),
            sum(each.log_det for each in own),
        )

    nodes = join([term.nodes + first for term, first in zip(terms, firsts, strict=False)])
    links = np.hstack([term.links + first for term, first in zip(terms, firsts, strict=False)])
    return Effects(nodes, int(firsts[-1]), links, values)


def markov(places: Array, copies: Array, decay: Callable[[Array, Array], Array]) -> Effects:
    """A Markov process on a line. ``decay`` gives its correlations from the parameters and gaps."""
    codes = crossed_codes(pd.factorize(copies)[0], places)
    _, firsts = np.unique(codes, return_index=True)
    later = 1 + np.flatnonzero(np.diff(copies[firsts]) == 0)
    gaps = places[firsts[later]] - places[firsts[later - 1]]
    every = np.arange(len(firsts))

    def values(params: Array) -> Values:
        slopes = decay(params, gaps)
        variances = 1 - slopes**2
        diagonal = np.ones(len(every), slopes.dtype)
        diagonal[later] += slopes**2 / variances
        diagonal[later - 1] += slopes**2 / variances
        entries = np.concatenate([diagonal, -slopes / variances, -slopes / variances])
        return Values(np.ones((len(codes), 1)), entries, -np.log(variances).sum())

    links = np.hstack([[every, every], [later, later - 1], [later - 1, later]])
    return Effects(codes[:, None], len(every), links, values)


def autoregression(steps: Array, order: int, correlations: Callable[[Array], Array]) -> Effects:
    """On every step from the first to the last, from its correlations at lags 0 to ``order``."""
    size = int(np.ptp(steps)) + 1
    times, near, far = np.indices((size, order + 1, order + 1)).reshape(3, -1)
    exists = times >= np.maximum(near, far)
    times, near, far = times[exists], near[exists], far[exists]
    orders = np.minimum(np.arange(size), order)
    links, slots = np.unique([times - near, times - far], axis=1, return_inverse=True)

    def values(params: Array) -> Values:
        rho = correlations(params)
        filters = np.zeros((order + 1, order + 1), rho.dtype)  # the residual of each order
        filters[:, 0] = 1
        for p in range(1, order + 1):
            filters[p, 1 : p + 1] = -solve_toeplitz((rho[:p], rho[:p]), rho[1 : p + 1])
        variances = (filters @ rho)[orders]
        entries = np.zeros(links.shape[1], rho.dtype)
        used = orders[times]
        np.add.at(
            entries, slots.ravel(), filters[used, near] * filters[used, far] / variances[times]
        )
        return Values(np.ones((len(steps), 1)), entries, -np.log(variances).sum())

    return Effects((steps - steps.min())[:, None], size, links, values)
