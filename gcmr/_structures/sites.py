"""Where the rows lie in space: checked coordinates or distances."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._kernels import _dense
from .._support import messages
from .._support.types import Array
from .layout import Layout

EARTH_RADIUS_KM = 6371.0088  # the IUGG's mean radius
_MOST_KEPT = 2**22  # distances


def _latitudes_and_longitudes(names: list[Any]) -> list[list[bool]]:
    """Which of the names are those of a latitude, and which of a longitude."""
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower() for name in names]
    return [
        [bool(re.search(rf"(?<![a-z])({pattern})(?![a-z])", word)) for word in words]
        for pattern in ("lat|latitude", "lon|long|lng|longitude")
    ]


def reject_degrees(names: list[Any], coords: Array) -> None:
    """Away from the equator a degree of longitude is shorter than one of latitude."""
    is_latitude, is_longitude = _latitudes_and_longitudes(names)
    if not (any(is_latitude) and any(is_longitude)):
        return
    if abs(coords[:, is_latitude]).max() <= 90 and abs(coords[:, is_longitude]).max() <= 360:
        raise ValueError(
            f"The coordinates {messages.listing(names)} look like degrees, between which straight "
            'distances are distorted. Give metric="haversine" for distances on the globe, in '
            'kilometres, or metric="euclidean" to take them as points of a plane.'
        )


def longitude_first(names: list[Any]) -> list[int]:
    """The order in which to read two coordinates on the sphere, going by their names."""
    is_latitude, is_longitude = _latitudes_and_longitudes(names)
    order = list(range(len(names)))
    is_swapped = (
        len(names) == 2 and is_latitude[0] + is_longitude[1] > is_latitude[1] + is_longitude[0]
    )
    return order[::-1] if is_swapped else order


def _numbers(values: Array, name: Any, labels: pd.Index) -> Array:
    column = pd.Series(values)
    if pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64"):
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if (is_bad := ~np.isfinite(numbers)).any():
        raise ValueError(
            f"The coordinate {name!r} is missing or not a finite number in "
            f"{messages.rows(labels, is_bad)} ({messages.listing(column[is_bad].unique())}). "
            "Fill it in, or drop those rows."
        )
    return numbers


def _on_sphere(coords: Array, names: list[Any], labels: pd.Index) -> Array:
    if coords.shape[1] != 2:
        raise ValueError('metric="haversine" needs two coordinates: longitude, then latitude.')
    for values, name, kind, end in zip(
        coords.T, names, ("longitude", "latitude"), (360, 90), strict=True
    ):
        if np.any(abs(values) > end):
            raise ValueError(
                f"The {kind} {name!r} is beyond {end} degrees in "
                f"{messages.rows(labels, abs(values) > end)}. Give (longitude, latitude) in that "
                'order, or use metric="euclidean" for projected coordinates.'
            )
    east, north = np.radians(coords.T)
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _distinct_pairs(nearest: Array) -> Array:
    """Each pair once, from a (sites, k) array of every site's nearest."""
    pairs = np.column_stack([np.repeat(np.arange(len(nearest)), nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


class Sites:
    """Rows at coordinates. ``points`` are Euclidean, with distances in the same order."""

    def __init__(
        self, layout: Layout, coords: Any, haversine: bool, ids: Array | None, what: str
    ) -> None:
        if isinstance(coords, np.ndarray):
            columns = dict(enumerate(coords[layout.locate(len(coords), what, ids)].T))
        else:
            columns = {name: layout.table[name][layout.positions] for name in coords}
        self.coords = np.column_stack(
            [_numbers(v, name, layout.labels) for name, v in columns.items()]
        )
        self.haversine = haversine
        self._kept: dict[Any, Array] = {}
        self._n_kept = 0
        self.names = [name if isinstance(name, str) else f"coords[:, {name}]" for name in columns]
        self.points = (
            _on_sphere(self.coords, self.names, layout.labels) if haversine else self.coords
        )
        self.codes = np.unique(self.coords, axis=0, return_inverse=True)[1].ravel()

    def from_straight(self, lengths: Array) -> Array:
        if not self.haversine:
            return lengths
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(lengths / 2, 1))

    def between(self, first: Array, second: Array) -> Array:
        """Distances between arrays of rows that broadcast."""
        return self.from_straight(np.sqrt(sum((x[first] - x[second]) ** 2 for x in self.points.T)))

    def within(self, stack: Array) -> Array:
        """Distances in each block. Every pass asks again, so some are kept, read-only."""
        key = stack.shape, stack.tobytes()
        if (found := self._kept.get(key)) is None:
            points = self.points[stack].transpose(0, 2, 1).copy()
            found = self.from_straight(_dense.distances(points))
            if self._n_kept + found.size <= _MOST_KEPT:
                found.flags.writeable = False
                self._kept[key], self._n_kept = found, self._n_kept + found.size
        return found

    def nearest_pairs(self, rows: Array, count: int) -> Array:
        """Positions in ``rows`` of the pairs in which one is among the other's nearest."""
        points = self.points[rows]
        return _distinct_pairs(
            KDTree(points).query(points, range(1, min(count + 1, len(rows)) + 1))[1]
        )

    def pairs_within(self, rows: Array, distance: float) -> Array:
        if self.haversine:
            distance = 2 * np.sin(min(distance / (2 * EARTH_RADIUS_KM), np.pi / 2))
        return KDTree(self.points[rows]).query_pairs(distance, output_type="ndarray")

    @cached_property
    def distinct(self) -> Array:
        return self.points[np.unique(self.codes, return_index=True)[1]]

    @cached_property
    def spacing(self) -> float:
        """The typical straight distance to the nearest other site."""
        return float(np.median(KDTree(self.distinct).query(self.distinct, 2)[0][:, 1]))

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The typical distance to the nearest other site, and the extent of them all."""
        extent = 2 * np.linalg.norm(self.distinct - self.distinct.mean(axis=0), axis=1).max()
        near, far = self.from_straight(np.array([self.spacing, extent]))
        return near, far


class DistanceMatrix:
    """Rows at given distances."""

    def __init__(self, layout: Layout, distances: Array, ids: Array | None, what: str) -> None:
        used = layout.locate(len(distances), what, ids)
        self.matrix = distances[np.ix_(used, used)]
        faults = (
            ~np.isfinite(self.matrix) | (self.matrix < 0) | np.diag(self.matrix.diagonal() != 0)
        )
        faults |= ~np.isclose(self.matrix, self.matrix.T, rtol=1e-9, atol=0)
        if faults.any():
            raise ValueError(
                "distances must be finite, symmetric and not negative, with a zero diagonal; see "
                f"{messages.rows(layout.labels, faults.any(axis=1))}."
            )
        self.codes = (self.matrix == 0).argmax(axis=1)

    def between(self, first: Array, second: Array) -> Array:
        return self.matrix[first, second]

    def within(self, stack: Array) -> Array:
        return self.between(stack[:, :, None], stack[:, None, :])

    def nearest_pairs(self, rows: Array, count: int) -> Array:
        return _distinct_pairs(np.argsort(self.within(rows[None])[0], axis=1)[:, : count + 1])

    def pairs_within(self, rows: Array, distance: float) -> Array:
        return np.argwhere(np.triu(self.within(rows[None])[0] <= distance, 1))

    @cached_property
    def scales(self) -> tuple[float, float]:
        nearest = self.matrix.min(axis=1, where=self.matrix > 0, initial=np.inf)
        return np.median(nearest), self.matrix.max()
