"""The core of a correlation that is bound to rows.

This is all that the dense form needs. A structure offers another form by having the members of that
form's protocol, in `gcmr._forms`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._support.transforms import Block
from .._support.types import Array
from .layout import Layout, arrange, crossed_codes

Pullback = Callable[[Array], Array]  # from the adjoint of some matrices to that of the parameters


class Structure:
    parts: Sequence["Structure"] = ()  # of a sum or a product
    kinds: Array | None = None  # rows of one kind are alike to `matrices`
    places: Array | None = None  # of the rows, if it runs along a line
    diagonal: Array | None = None  # of a known matrix, if uneven, before `matrices` scaled it
    has_nugget = False  # whether rows that are `alike` have a correlation below 1

    def __init__(self, layout: Layout, blocks: list[Block], starts: Any) -> None:
        self.layout, self.blocks = layout, blocks
        self.names = [name for block in blocks for name in block.names]
        self.starts = np.array(starts, dtype=float).reshape(len(starts), len(self.names))

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        """The correlation matrices of a (blocks, m) array of rows, each block within one group."""
        raise NotImplementedError

    def matrix(self, params: Array, rows: Array) -> Array:
        """That of one block."""
        return self.matrices(params, rows[None])[0][0]

    def is_surely_positive(self, params: Array) -> bool:
        """Whether no factorisation need show that its matrices are far from singular."""
        return False

    def require_estimable(self, is_alone: bool) -> None:
        """Refuse rows that say nothing of a parameter or, if no term joins it, that coincide."""

    @cached_property
    def units(self) -> Array:
        """Codes of the sets of rows that are independent whatever the parameters."""
        return self.layout.groups

    @cached_property
    def alike(self) -> Array | None:
        """Codes of the rows that repeat a time or a site. None if its rank may be lower still."""
        return np.arange(len(self.layout)) if self.places is None else self.places

    def companions(self) -> list[Array]:
        """Codes of the rows that it ties most closely."""
        return [] if self.alike is None else [self.alike_in_parts]

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        """The rows of each unit in the order of prediction, and the units' edges."""
        keys = [self.layout.positions, self.layout.time, self.places]
        return arrange(self.units, [key for key in keys if key is not None], self.layout.ranks)

    def walk(self, offset: int = 0) -> Iterator[tuple["Structure", int]]:
        """The structure and all within it, each with the position of its first parameter."""
        yield self, offset

    @property
    def leaves(self) -> list["Structure"]:
        return [leaf for part in self.parts for leaf in part.leaves] or [self]

    @cached_property
    def alike_in_parts(self) -> Array:
        """`alike`, which in a sum or a product gives a correlation of 1, within each unit."""
        assert self.alike is not None
        return crossed_codes(self.units, self.alike)

    @property
    def is_full_rank(self) -> bool:
        return self.alike is not None and self.alike_in_parts.max() + 1 == len(self.layout)

    @cached_property
    def largest_unit(self) -> int:
        return int(np.bincount(self.units).max())

    @property
    def is_noise(self) -> bool:
        return not self.names and self.largest_unit == 1
