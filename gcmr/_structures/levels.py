"""A level, and perhaps slopes, that some rows share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.types import Array
from .effects import Effects
from .layout import Layout, crossed_codes, first_rows
from .shares import Slopes
from .stacks import agree
from .structure import Pullback, Structure


class Levels(Structure):
    """Ones within each level. A sum multiplies them by the ``slopes``."""

    state_size = 1
    has_effects = True
    slopes: Slopes | None = None

    def __init__(self, layout: Layout, codes: Array, title: str, columns: Sequence[Any]) -> None:
        super().__init__(layout, [], [[]])
        self.units, self.title, self.columns = codes, title, columns
        self.alike = np.zeros(len(layout), np.int64)

    def require_estimable(self, is_alone: bool) -> None:
        if self.slopes is None:
            return
        if self.largest_unit < 2:
            raise ValueError(f"Every level of {self.title} has one row. Leave that term out.")
        firsts = first_rows(self.units)
        varies = np.array([np.any(column != column[firsts]) for column in self.slopes.design.T])
        for name, does_vary in zip(self.slopes.columns, varies, strict=True):
            if not does_vary and name != "Intercept" and self.slopes.has_intercept:
                raise ValueError(
                    f"The slope {name!r} of {self.title} never varies within a level, so it cannot "
                    "be told from the level. Keep it among the mean's terms only."
                )
        if not varies.any():
            raise ValueError(
                f"The slopes of {self.title} never vary within a level. Keep them among the mean's "
                "terms only."
            )

    def telling_pairs(self) -> list[Array]:
        """For each slope, among the rows in which it is not zero: they may be few."""
        pairs = []
        for column in () if self.slopes is None else self.slopes.design.T:
            rows = np.flatnonzero(column)
            own = np.column_stack([rows, rows[first_rows(crossed_codes(self.units[rows]))]])
            pairs.append(own[own[:, 0] != own[:, 1]])
        return pairs

    def state_space(self, params: Array, gaps: Array) -> tuple[Array, Array]:
        return np.ones((len(params), len(gaps), 1, 1), complex), np.ones((len(params), 1), complex)

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        return 1.0 * agree(self.units[stack]), lambda bar: np.empty(0)

    def effects(self, rows: Array, copies: Array) -> Effects:
        width = len(self.slopes.columns) if self.slopes else 1
        return Effects.independent(crossed_codes(copies, self.units[rows]), width)
