"""Correlations for small groups."""

from .._structures.clustered import Equicorrelated, FreeMatrix
from .._structures.layout import Layout
from .._structures.structure import Structure
from ._base import Correlation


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
