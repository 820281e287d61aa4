"""The base class of correlations, which derives all that a fit needs from one matrix."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._support.transforms import Parameter, check_all
from .._support.types import Array
from .._tables.privacy import holds_rows
from ._layout import Layout
from ._structure import Structure
from ._user import UserStructure


class Correlation:
    """Base class of correlations.

    A subclass sets ``parameters`` and defines `matrix`. It holds no fitted state. Any two
    correlations add, as a weighted mean, and multiply, entry by entry.

    Attributes
    ----------
    parameters : sequence of Parameter
        Names, starting values and ranges.
    columns : sequence of str
        The columns of the data that `matrix` reads. None unless set.
    """

    parameters: Sequence[Parameter] = ()
    columns: Sequence[Any] = ()

    # What it needs of `time`: "order", "levels" (no repeats in a group) or "steps" (and a grid).
    _time = "order"
    _is_composed = False  # if it is, rows may repeat a time, and noise is added where needed
    _needs_time = False  # whether the order of the rows cannot stand in for it

    def matrix(self, params: Array, rows: pd.DataFrame) -> Array:
        """The correlation matrix of one group.

        Parameters
        ----------
        params : ndarray
            Values of ``parameters``, in order. A built-in correlation takes those that its
            results list.
        rows : DataFrame
            The group's rows in time order, with ``time`` and the ``columns``. Rows with missing
            values are absent, so take lags from ``rows["time"]`` and not from positions.

        Returns
        -------
        ndarray
            Symmetric, with ones on the diagonal. Where it is not positive definite, the optimiser
            steps back.
        """
        if self._is_users:
            raise NotImplementedError(
                f"{type(self).__name__} must define matrix(self, params, rows)."
            )
        layout = Layout.of_group(rows, self.columns, self._formulas, self._time == "steps")
        structure = self._sum(self)._bind(layout) if self._formulas else self._bind(layout)
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(structure.names),):
            raise ValueError(
                f"On these rows {self!r} has {len(structure.names)} parameters "
                f"({', '.join(structure.names)}), but params has shape {values.shape}."
            )
        check_all(structure.blocks, values)
        with np.errstate(all="ignore"):
            return structure.matrix(values, np.arange(len(rows)))

    def matrix_derivatives(self, params: Array, rows: pd.DataFrame) -> Array | None:
        """Derivatives of `matrix`, if known.

        Parameters
        ----------
        params : ndarray
            As for `matrix`.
        rows : DataFrame
            As for `matrix`.

        Returns
        -------
        ndarray or None
            One matrix for each parameter. None, the default, asks for central differences.
        """
        return None

    @staticmethod
    def _sum(*terms: "Correlation") -> "Correlation":
        from ._composed import CorrelationSum  # which is a subclass of this one

        return CorrelationSum(*terms)

    def __add__(self, other: "Correlation") -> "Correlation":
        return self._sum(self, other) if isinstance(other, Correlation) else NotImplemented

    def __radd__(self, other: int) -> "Correlation":
        """For the built-in ``sum``, which starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Correlation") -> "Correlation":
        from ._composed import CorrelationProduct

        return CorrelationProduct(self, other) if isinstance(other, Correlation) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"

    @property
    def _is_users(self) -> bool:
        return type(self)._bind is Correlation._bind

    @property
    def _reads_time(self) -> bool:
        """Whether `time` sets correlations, as it may in a user's matrix, or only an order."""
        return self._time != "order" or self._is_users

    @property
    def _column_roles(self) -> dict[Any, str]:
        """The columns that hold "ids" or a "time", for the readers of those."""
        return {}

    @property
    def _grouping_columns(self) -> list[Any]:
        """The columns without which a row is incomplete, as it is without its group."""
        return []

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        """As a sum of terms: the columns in which two rows must agree for each term to link them.

        Noise is no term, and one with no columns may link any rows of a group.
        """
        return [()]

    def _sets(self, layout: Layout) -> Array:
        """Codes of the sets of rows that it leaves independent as ``groups`` would."""
        return layout.groups

    @property
    def _formulas(self) -> list[str]:
        """Those whose designs it reads from the layout."""
        return []

    @property
    def _label(self) -> str:
        """For the name of its share in a sum."""
        return type(self).__name__.lower()

    @property
    def _labelled(self) -> dict[str, Array]:
        """The labels of each array that has a row for each row of the data."""
        return {}

    def _without_rows(self, n_rows: int) -> "Correlation":
        """A copy for ``remove_data``, which can only be printed."""
        bare = copy.copy(self)
        for name, value in vars(self).items():
            if holds_rows(value, n_rows):
                vars(bare)[name] = None
        return bare

    def _arguments(self) -> str:
        return ""

    def _bind(self, layout: Layout) -> Structure:
        return UserStructure(self, layout)
