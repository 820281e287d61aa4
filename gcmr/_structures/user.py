"""A user's own correlation, bound to the rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.transforms import Block, Bounded
from .._support.types import Array
from .layout import Layout
from .stacks import agree, scatter, submatrices
from .structure import Pullback, Structure


def _numerical_pullback(
    build: Callable[[Array], Array], params: Array, blocks: list[Block]
) -> Pullback:
    """Central differences of the matrices alone, one-sided at the end of a parameter's range."""

    def pullback(bar: Array) -> Array:
        slopes = np.empty(len(params))
        for index, (lower, upper) in enumerate(ends for block in blocks for ends in block.ranges):
            value, unit = params[index], np.arange(len(params)) == index
            room = min(value - lower, upper - value)
            scale = (abs(value) or 1.0) if np.isinf(room) else room + 1e-4 * (abs(value) or 1.0)
            high = min(value + 1e-5 * scale, upper)
            low = max(value - 1e-5 * scale, lower)
            change = build(np.where(unit, high, params)) - build(np.where(unit, low, params))
            slopes[index] = np.vdot(bar, change) / (high - low)
        return slopes

    return pullback


class UserStructure(Structure):
    """Calls `Correlation.matrix` on whole groups, once for each distinct one."""

    def __init__(self, correlation: Any, layout: Layout) -> None:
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
    def alike(self) -> Array | None:
        return None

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
        within = self.within[stack]
        together = agree(self.layout.groups[stack])  # in a sum a block may span groups
        users = []
        for number in np.unique(self.frame_of[stack]):
            is_own = self.frame_of[stack] == number
            uses = is_own.any(axis=1)
            cells = together[uses] & is_own[uses, :, None]
            users.append((self.frames[number], uses, within[uses] * is_own[uses], cells))

        def build(values: Array) -> Array:
            matrices = np.zeros(together.shape)
            for frame, uses, places, cells in users:
                matrices[uses] += cells * submatrices(self.whole(values, frame), places)
            return matrices

        def pullback(bar: Array) -> Array:
            total = np.zeros(len(params))
            for frame, uses, places, cells in users:
                derivatives = self.correlation.matrix_derivatives(params.copy(), frame)
                if derivatives is None:
                    return _numerical_pullback(build, params, self.blocks)(bar)
                total += np.tensordot(derivatives, scatter(cells * bar[uses], places, len(frame)))
            return total

        return build(params), pullback
