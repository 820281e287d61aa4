"""Correlations for small groups, and none at all."""

from typing import Any

import numpy as np

from .._structures.clustered import Equicorrelated, FreeMatrix, Noise
from .._structures.layout import Layout
from .._structures.structure import Structure
from .._support.types import Array
from ._base import Correlation


class Independence(Correlation):
    """No correlation: the fit is that of the marginal regression alone."""

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return []

    def _sets(self, layout: Layout) -> Array:
        return np.arange(len(layout))

    def _bind(self, layout: Layout) -> Structure:
        return Noise(layout)


class Exchangeable(Correlation):
    """One correlation, ``corr.rho``, between every two rows of a group.

    It may be negative, down to -1 / (m - 1) where the largest group has m rows. For rho >= 0 the
    likelihood is exact. Time and memory are linear in the rows, however large the groups.
    """

    def _bind(self, layout: Layout) -> Structure:
        return Equicorrelated(layout)


class Unstructured(Correlation):
    """A free correlation for every pair of ``time`` levels.

    ``corr.1.2`` joins the first and second levels in sorted order, and so on. A group may lack
    some levels.
    """

    _time = "levels"

    def _bind(self, layout: Layout) -> Structure:
        return FreeMatrix(layout)
