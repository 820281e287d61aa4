"""A correlation that decays with distance, in any dimension and on a line."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._support import messages
from .._support.transforms import Block
from .._support.types import Array
from .effects import Effects, markov
from .geometry import landmark_coordinates
from .layout import Layout, arrange
from .sites import DistanceMatrix, Sites
from .stacks import set_diagonal
from .structure import Pullback, Structure

Decayed = tuple[Array, Callable[[], Array]]  # rho(x), and a function giving its slope in log x
Decay = Callable[[Array, float], Decayed]  # from scaled distances x and a shape


class Field(Structure):
    """(1 - nugget) rho(d / range), with the parameters ordered range, nugget, shape."""

    separation_name = "Distance"

    def __init__(
        self,
        layout: Layout,
        blocks: list[Block],
        starts: list[tuple[float, ...]],
        sites: Sites | DistanceMatrix,
        decay: Decay,
        shape: float | None,
        neighbors: int | None = None,
    ) -> None:
        super().__init__(layout, blocks, starts)
        self.sites, self.decay, self.shape, self.neighbors = sites, decay, shape, neighbors
        self.kinds = sites.codes if isinstance(sites, Sites) else None
        self.has_nugget = "corr.nugget" in self.names
        self.n_searches = 3 if len(starts) > 8 else 1

    def require_estimable(self, is_alone: bool) -> None:
        if not np.ptp(self.sites.codes):
            raise ValueError("All rows lie at one site, so the range cannot be estimated.")
        repeated = self.layout.repeats(self.sites.codes)
        if is_alone and repeated.any() and not self.has_nugget:
            raise ValueError(
                f"A site repeats within a group in {messages.rows(self.layout.labels, repeated)}, "
                "and those rows would be perfectly correlated. Give the correlation nugget=True, "
                "or separate them with groups=."
            )

    @cached_property
    def alike(self) -> Array | None:
        return self.sites.codes

    def is_surely_positive(self, params: Array) -> bool:
        """Every decay is valid in three Euclidean dimensions."""
        sites = self.sites
        is_flat = isinstance(sites, Sites) and not sites.haversine and sites.points.shape[1] <= 3
        return is_flat and self.has_nugget and params[1] > 1e-6

    def neighbour_space(self) -> Array | None:
        return self.sites.points / self.sites.spacing if isinstance(self.sites, Sites) else None

    def separation(self, rows: Array) -> Array:
        return self.sites.within(rows[None])[0].copy()

    def coordinates(self) -> Array:
        if isinstance(self.sites, Sites):
            return self.sites.points
        matrix = self.sites.matrix
        return landmark_coordinates(matrix.__getitem__, int(matrix.sum(axis=1).argmax()))

    def compact_sample(self, rows: Array, size: int) -> Array:
        return rows[:: 1 + len(rows) // size]

    def in_each_unit(self, find_pairs: Callable[[Array, Any], Array], reach: float) -> Array:
        """The pairs of rows that a method of the sites finds."""
        order, edges = arrange(self.units, [self.sites.codes], self.layout.ranks)
        return np.vstack([rows[find_pairs(rows, reach)] for rows in np.split(order, edges[1:-1])])

    def telling_pairs(self) -> list[Array]:
        return [self.in_each_unit(self.sites.nearest_pairs, 2)]

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        scaled = self.sites.within(stack) * (1 / params[0])
        sill = 1 - params[1] if self.has_nugget else 1.0
        shape = params[-1] if self.shape is None else self.shape
        values, slopes = self.decay(scaled, shape)

        def pullback(bar: Array) -> Array:
            params_bar = [-sill / params[0] * np.vdot(bar, slopes())]
            if self.has_nugget:
                params_bar.append(np.einsum("gii->", bar) - np.vdot(bar, values))
            if self.shape is None:
                high, low = (self.decay(scaled, shape * (1 + step))[0] for step in (1e-5, -1e-5))
                params_bar.append(sill * np.vdot(bar, high - low) / (2e-5 * shape))
            return np.array(params_bar)

        return set_diagonal(sill * values, 1), pullback


class ExponentialOnLine(Field):
    """The exponential correlation on one coordinate is Markov: a continuous-time AR(1)."""

    state_size = 1

    @cached_property
    def places(self) -> Array:  # type: ignore[override]
        assert isinstance(self.sites, Sites)
        return self.sites.coords[:, 0]

    @property
    def has_effects(self) -> bool:
        return not self.has_nugget

    def effects(self, rows: Array, copies: Array) -> Effects:
        return markov(self.places[rows], copies, lambda params, gaps: np.exp(-gaps / params[0]))

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        g = 1 - params[:, 1:] if self.has_nugget else np.ones_like(params)
        return np.exp(-gaps / params[:, :1])[:, :, None, None], g
