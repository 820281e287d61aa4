"""The base class of correlations, which derives all that a fit needs from one matrix."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.transforms import Block, Bounded, Parameter, check_all
from .._support.types import Array
from .._tables.privacy import holds_rows
from ._layout import Layout
from ._structure import Pullback, Structure, numerical_pullback, scatter, submatrices


class Correlation:
    """Base class of correlations.

    A subclass sets ``parameters`` and defines `matrix`. It holds no fitted state.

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
        structure = self._bind(Layout.of_group(rows, self.columns, self._time == "steps"))
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(structure.names),):
            raise ValueError(
                f"On these rows {self!r} has {len(structure.names)} parameters "
                f"({', '.join(structure.names)}), but params has shape {values.shape}."
            )
        check_all(structure.blocks, values)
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
        return _UserStructure(self, layout)


class _UserStructure(Structure):
    """Calls `Correlation.matrix` on whole groups, once for each distinct one."""

    def __init__(self, correlation: Correlation, layout: Layout) -> None:
        blocks: list[Block] = [Bounded(parameter) for parameter in correlation.parameters]
        super().__init__(
            layout, blocks, [[parameter.start for parameter in correlation.parameters]]
        )
        self.correlation = correlation
        columns = {
            "time": layout.time,
            **{name: layout.column(name) for name in correlation.columns},
        }
        table, (order, edges) = pd.DataFrame(columns), self.sequence
        hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
        self.within, self.frame_of = np.empty((2, len(layout)), int)
        known: dict[bytes, int] = {}
        self.frames: list[pd.DataFrame] = []
        for rows in np.split(order, edges[1:-1]):
            self.frame_of[rows] = known.setdefault(hashes[rows].tobytes(), len(known))
            self.within[rows] = np.arange(len(rows))
            if len(known) > len(self.frames):
                self.frames.append(table.iloc[rows].reset_index(drop=True))
        self.kinds = self.frame_of * len(layout) + self.within

    @cached_property
    def pieces(self) -> list[Any]:
        return self.ordered_pieces

    def whole(self, params: Array, frame: pd.DataFrame) -> Array:
        matrix = np.asarray(self.correlation.matrix(params.copy(), frame), dtype=float)
        name = f"{type(self.correlation).__name__}.matrix"
        if matrix.shape != (len(frame), len(frame)):
            raise ValueError(f"{name} gave shape {matrix.shape} for a group of {len(frame)} rows.")
        if np.any(abs(matrix - matrix.T) > 1e-8) or np.any(abs(matrix.diagonal() - 1) > 1e-8):
            raise ValueError(
                f"{name} must be symmetric with ones on the diagonal; at {params} it is not."
            )
        return matrix

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        frame_of = self.frame_of[stack[:, 0]]
        within = self.within[stack]
        users = [(self.frames[number], frame_of == number) for number in np.unique(frame_of)]

        def build(values: Array) -> Array:
            matrices = np.empty((*stack.shape, stack.shape[1]))
            for frame, uses in users:
                matrices[uses] = submatrices(self.whole(values, frame), within[uses])
            return matrices

        def pullback(bar: Array) -> Array:
            total = np.zeros(len(params))
            for frame, uses in users:
                derivatives = self.correlation.matrix_derivatives(params.copy(), frame)
                if derivatives is None:
                    return numerical_pullback(build, params, self.blocks)(bar)
                total += np.tensordot(derivatives, scatter(bar[uses], within[uses], len(frame)))
            return total

        return build(params), pullback
