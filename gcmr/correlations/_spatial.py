"""Correlations that decay with distance."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._ghk import decays
from .._structures.fields import Decayed, ExponentialOnLine, Field
from .._structures.layout import Layout
from .._structures.sites import DistanceMatrix, Sites, longitude_first, reject_degrees
from .._structures.structure import Structure
from .._support import messages
from .._support.transforms import Block, Bounded, Parameter
from .._support.types import Array
from .._tables import frames, labelled, times
from ._base import Correlation


def _are_names(coords: Any) -> bool:
    """Up to three whole numbers name columns too: they are too few to be the rows' places."""
    if not isinstance(coords, list | tuple | pd.Index) or isinstance(coords, pd.DatetimeIndex):
        return False
    kinds = (str, int, np.integer) if len(coords) <= 3 else str
    return all(isinstance(name, kinds) for name in coords)


class _Isotropic(Correlation):
    _shape_parameter: Parameter
    _exponential_shape: float | None = None
    _n_range_starts = 4
    _ids: Array | None = None  # of the rows of the coordinates or distances
    _index_name: Any = None
    _coordinate_names: Sequence[Any] = ()  # of a table's columns
    _has_stated_metric = True
    id: Any = None

    def _place(
        self,
        coords: Any,
        nugget: bool,
        metric: str | None,
        neighbors: int | None,
        distances: Any,
        id: Any,
    ) -> None:
        if (coords is None) == (distances is None):
            raise ValueError(f"{type(self).__name__} needs either coords or distances=, not both.")
        self._require_no_name(nugget)
        if not isinstance(nugget, bool | np.bool_):
            raise ValueError(
                f"nugget={nugget!r} must be True or False. To hold it at a value, give nugget=True "
                'and fit(fixed={"corr.nugget": value}).'
            )
        messages.require_choice("metric", metric, (None, "euclidean", "haversine"))
        if neighbors is not None and distances is not None:
            raise ValueError("neighbors= needs coords to search; it cannot use distances=.")
        self.nugget, self.metric, self.id = bool(nugget), metric or "euclidean", id
        self._has_stated_metric = metric is not None
        self.neighbors = (
            None if neighbors is None else messages.require_count("neighbors", neighbors)
        )
        self.coords: Any = None
        self.distances = None
        if coords is not None:
            self._take_coords(frames.to_pandas(coords))
            return
        self._index_name = labelled.index_name(labelled.as_table(distances))
        distances, self._ids = labelled.square_matrix(distances, "distances")
        self.distances = np.array(distances, dtype=float)
        if self.distances.shape != (len(self.distances),) * 2:
            raise ValueError(
                f"distances must be a square matrix, not of shape {self.distances.shape}."
            )
        self._number_rows(len(self.distances))

    def _number_rows(self, count: int) -> None:
        """For ``id``, the labels of a plain array are 0, 1, ..."""
        if self._ids is None and self.id is not None:
            self._ids = np.arange(count)

    def _require_no_name(self, second_argument: Any) -> None:
        if isinstance(second_argument, str) or np.ndim(second_argument):
            name = type(self).__name__
            raise ValueError(
                f'{name} takes all its coordinates as one argument, as in {name}(["x", "y"]). Its '
                "other arguments are no columns."
            )

    def _take_coords(self, coords: Any) -> None:
        coords = [coords] if np.isscalar(coords) else coords
        if _are_names(coords):
            if self.id is not None:
                raise ValueError(
                    "id= matches a table of coordinates or distances to the data, but coords names "
                    "columns of the data themselves. Leave id= out."
                )
            order = (
                longitude_first(list(coords)) if self.metric == "haversine" else range(len(coords))
            )
            self.coords = self.columns = tuple(coords[at] for at in order)
            return
        if self.id is not None and isinstance(coords, pd.DataFrame) and self.id in coords:
            coords = coords.set_index(self.id)
        self._ids, self._index_name = labelled.row_ids(coords), labelled.index_name(coords)
        table = pd.DataFrame(coords)
        if self.id is not None and not table.index.is_unique:
            repeated = messages.listing(table.index[table.index.duplicated()].unique())
            raise ValueError(f"coords repeats the ids {repeated}. Keep one row for each.")
        self._number_rows(len(table))
        self._coordinate_names = list(table.columns)
        if self.metric == "haversine":
            table = table.iloc[:, longitude_first(list(table.columns))]
        if table.shape[1] == 1 and not table.isna().any(axis=None):
            table = times.as_instants(times.read(table.iloc[:, 0], table.index)[0]).to_frame()
        self.coords = np.array(table)

    @property
    def _column_roles(self) -> dict[Any, str]:
        return {self.columns[0]: "time"} if len(self.columns) == 1 else {}

    @property
    def _what(self) -> str:
        """Its array, told from that of another term with other labels."""
        name = self._index_name if self.id is None else self.id
        what = "coords" if self.distances is None else "distances"
        return what if name is None else f"{what} (by {name!r})"

    @property
    def _labelled(self) -> dict[str, labelled.Labels]:
        if self._ids is None:
            return {}
        return {self._what: labelled.Labels.of(self._ids, self.id, self._index_name)}

    def _checked_shape(self, shape: float | None) -> float | None:
        ends = self._shape_parameter
        self._require_no_name(shape)
        if shape is not None and not ends.lower < shape <= ends.upper:
            raise ValueError(
                f"{ends.name.removeprefix('corr.')}={shape!r} must be above 0 and at most "
                f"{ends.upper:g}, or None to estimate it."
            )
        return shape

    @property
    def _shape(self) -> float | None:
        return 0.0

    @staticmethod
    def _decay(x: Array, shape: float) -> Decayed:
        raise NotImplementedError

    def _arguments(self) -> str:
        arguments = {"nugget": self.nugget, "neighbors": self.neighbors}
        given = [f"{name}={value}" for name, value in arguments.items() if value]
        if self._exponential_shape:
            given.insert(0, f"{self._shape_parameter.name.removeprefix('corr.')}={self._shape}")
        return ", ".join(given + ["metric='haversine'"] * (self.metric == "haversine"))

    def _bind(self, layout: Layout) -> Structure:
        sites: Sites | DistanceMatrix
        if self.distances is None:
            sites = Sites(layout, self.coords, self.metric == "haversine", self._ids, self._what)
            if not self._has_stated_metric:
                reject_degrees(list(self.columns or self._coordinate_names), sites.coords)
        else:
            sites = DistanceMatrix(layout, self.distances, self._ids, self._what)
        near, far = sites.scales if np.ptp(sites.codes) else (1.0, 1.0)
        ranges = np.geomspace(near, max(far / 2, 2 * near), self._n_range_starts)
        blocks: list[Block] = [Bounded(Parameter("corr.range", ranges[1], 0), 18)]
        starts: list[Any] = [np.roll(ranges, -1)]
        if self.nugget:
            blocks.append(Bounded(Parameter("corr.nugget", 0.3, 0, 1), 18, closed=(True, True)))
            starts.append([0.3, 0.8])
        if self._shape is None:
            blocks.append(Bounded(self._shape_parameter, 12, closed=(False, True)))
            starts.append([self._shape_parameter.start])
        arguments = layout, blocks, list(product(*starts)), sites, self._decay, self._shape
        on_line = isinstance(sites, Sites) and sites.points.shape[1] == 1
        if on_line and self._shape is not None and self._shape == self._exponential_shape:
            return ExponentialOnLine(*arguments)
        return Field(*arguments, self.neighbors)


def _bessel_term(x: Array, smoothness: float, extra: int) -> Array:
    """2^(1 - nu) / Gamma(nu) x^(nu + extra) K_(nu - extra)(x), found once for each distinct x."""
    index, distinct = pd.factorize(x.ravel())
    log_front = (1 - smoothness) * np.log(2) - special.gammaln(smoothness) - distinct
    bessel = special.kve(smoothness - extra, np.minimum(distinct, 1e4))
    values = np.exp(log_front + (smoothness + extra) * np.log(distinct) + np.log(bessel))
    # K overflows only where x is so small that the limit at zero is exact to rounding.
    return np.where(np.isfinite(bessel), values, 1 - extra)[index].reshape(x.shape)


class Matern(_Isotropic):
    """Matérn correlation: (1 - nugget) rho(distance / ``corr.range``) + nugget I.

    Here rho(x) = 2^(1 - nu) x^nu K_nu(x) / Gamma(nu), with no factor sqrt(2 nu).

    Parameters
    ----------
    coords : str, list of str or array_like, optional
        Columns of coordinates, or an array with a row for each row of the data. One coordinate
        gives a series in continuous time, at a cost linear in the rows if ``smoothness`` is 0.5.
        Dates count in days. A DataFrame is matched to the rows by its labels.
    smoothness : float or None, default 0.5
        nu, at most 30; 0.5 is the exponential correlation. None estimates ``corr.smoothness``.
    nugget : bool, default False
        Whether to estimate ``corr.nugget``. Repeated sites need it.
    metric : {"euclidean", "haversine"}, optional
        ``"haversine"`` reads (longitude, latitude) in degrees and gives kilometres. Columns
        named as latitude and longitude may come in either order. By default distances are
        Euclidean, but coordinates that have such names and could be degrees need this stated.
    neighbors : int, optional
        Use the Vecchia approximation, conditioning each site on at least this many nearby sites.
        The cost is then linear in the sites.
    distances : array_like, optional
        A matrix of distances between the rows of the data, in place of ``coords``. A DataFrame is
        matched to the rows by its labels.
    id : str, optional
        The column that holds the labels of ``coords`` or ``distances``, if the data's index does
        not.
    """

    _shape_parameter = Parameter("corr.smoothness", 0.8, 0, 30)
    _exponential_shape = 0.5

    def __init__(
        self,
        coords: Any = None,
        smoothness: float | None = 0.5,
        nugget: bool = False,
        metric: str | None = None,
        neighbors: int | None = None,
        *,
        distances: Any = None,
        id: Any = None,
    ) -> None:
        self.smoothness = self._checked_shape(smoothness)
        self._place(coords, nugget, metric, neighbors, distances, id)

    @property
    def _shape(self) -> float | None:
        return self.smoothness

    @staticmethod
    def _decay(x: Array, shape: float) -> Decayed:
        if shape not in (0.5, 1.5, 2.5):
            return _bessel_term(x, shape, 0), lambda: -_bessel_term(x, shape, 1)
        if shape == 0.5:  # whose matrices are too well conditioned to need the last digits
            falling = decays(logs := -x)
            return falling, lambda: logs * falling
        falling = np.exp(-x)
        if shape == 1.5:
            return (1 + x) * falling, lambda: -(x**2) * falling
        return (1 + x + x**2 / 3) * falling, lambda: -(x**2) * (1 + x) / 3 * falling


class PoweredExponential(_Isotropic):
    """(1 - nugget) exp(-(distance / ``corr.range``)^power) + nugget I.

    Parameters
    ----------
    coords : str, list of str or array_like, optional
        As for `Matern`.
    power : float or None, default 1
        Above 0 and at most 2. None estimates ``corr.power``.
    nugget, metric, neighbors, distances, id
        As for `Matern`.
    """

    _shape_parameter = Parameter("corr.power", 1, 0, 2)
    _exponential_shape = 1.0

    def __init__(
        self,
        coords: Any = None,
        power: float | None = 1,
        nugget: bool = False,
        metric: str | None = None,
        neighbors: int | None = None,
        *,
        distances: Any = None,
        id: Any = None,
    ) -> None:
        self.power = self._checked_shape(power)
        self._place(coords, nugget, metric, neighbors, distances, id)

    @property
    def _shape(self) -> float | None:
        return self.power

    @staticmethod
    def _decay(x: Array, shape: float) -> Decayed:
        powered = x**shape
        values = np.exp(-powered)
        return values, lambda: -shape * powered * values


class Spherical(_Isotropic):
    """(1 - nugget) (1 - 1.5 x + 0.5 x^3) + nugget I for x = distance / ``corr.range`` below 1.

    Sites farther apart than the range are uncorrelated.

    Parameters
    ----------
    coords : str, list of str or array_like, optional
        As for `Matern`, in at most three dimensions.
    nugget, metric, neighbors, distances, id
        As for `Matern`.
    """

    _n_range_starts = 12  # its likelihood has many local maxima in the range

    def __init__(
        self,
        coords: Any = None,
        nugget: bool = False,
        metric: str | None = None,
        neighbors: int | None = None,
        *,
        distances: Any = None,
        id: Any = None,
    ) -> None:
        self._place(coords, nugget, metric, neighbors, distances, id)

    @staticmethod
    def _decay(x: Array, shape: float) -> Decayed:
        x = np.minimum(x, 1)
        return 1 - x * (1.5 - 0.5 * x**2), lambda: 1.5 * x * (x**2 - 1)
