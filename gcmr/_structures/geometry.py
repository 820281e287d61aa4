"""Where the rows of a structure lie: in space, along a line, or only in clusters."""

from collections.abc import Callable
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from .._support.types import Array
from .structure import Structure

_LANDMARKS = 4


@runtime_checkable
class Spatial(Protocol):
    separation_name: str

    def separation(self, rows: Array) -> Array:
        """The matrix of distances between some rows."""

    def compact_sample(self, rows: Array, size: int) -> Array:
        """At most about ``size`` of the rows, among which there are close pairs."""

    def coordinates(self) -> Array:
        """For each row, a point in a space where near rows are close."""


def landmark_coordinates(distances_from: Callable[[int], Array], start: int) -> Array:
    """The distances from a few points, each of which lies farthest from those before it."""
    columns = [distances_from(int(distances_from(start).argmax()))]
    for _ in range(_LANDMARKS - 1):
        columns.append(distances_from(int(np.min(columns, axis=0).argmax())))
    return np.transpose(columns)


def along_a_curve(points: Array) -> Array:
    """Each point's place in a k-d tree, in which every stretch is a compact patch or two."""
    from scipy.spatial import cKDTree

    distinct, codes = np.unique(points, axis=0, return_inverse=True)
    return np.argsort(cKDTree(distinct, leafsize=1).indices)[codes.ravel()]


def spatial_part(structure: Structure) -> Spatial | None:
    leaves = (leaf for leaf in structure.leaves if leaf.places is None)
    return next((leaf for leaf in leaves if isinstance(leaf, Spatial)), None)


def line_of(structure: Structure) -> Array:
    """Each row's place in its series."""
    lines = (leaf.places for leaf in structure.leaves if leaf.places is not None)
    return next(lines, structure.layout.time)


def geometry(structure: Structure) -> Literal["space", "series", "clusters"]:
    if spatial_part(structure):
        return "space"
    are_lines = {leaf.places is not None for leaf in structure.leaves if leaf.names}
    layout = structure.layout
    is_series = are_lines == {True} and not (structure.parts and layout.repeats(layout.time).any())
    return "series" if is_series or structure.is_noise else "clusters"
