"""One correlation, with its own parameters for each level of a column."""

from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.transforms import Block
from .._support.types import Array
from .._tables import levels
from .composite import Composite
from .layout import Layout, crossed_codes
from .stacks import agree
from .structure import Pullback, Structure
from .sums import Sum


def level_codes(values: Array, labels: list[Any], column: Any, rows: pd.Index) -> Array:
    codes = levels.match(values, labels)
    if codes.min() < 0:
        raise ValueError(
            f"Column {column!r} has a level that the fit did not see in "
            f"{messages.rows(rows, codes < 0)}. Its levels are {messages.listing(labels)}."
        )
    return codes


class ByLevel(Composite):
    """Each part is bound to all the rows, and serves those whose code is its number."""

    def __init__(
        self, layout: Layout, parts: list[Structure], column: Any, labels: list[Any], codes: Array
    ) -> None:
        for part, label in zip(parts, labels, strict=True):
            for block in part.blocks:
                block.names = [f"{name}[{label}]" for name in block.names]
            part.names = [name for block in part.blocks for name in block.names]
            for total in (inner for inner, _ in part.walk() if isinstance(inner, Sum)):
                total.share_labels = [f"{name}[{label}]" for name in total.share_labels]
                total.titles = [
                    f"{title} for {messages.listing([label])}" for title in total.titles
                ]
        super().__init__(layout, parts, list(map(repr, labels)), Block([]), [np.empty(0)])
        self.column, self.labels, self.codes, first = column, labels, codes, parts[0]
        self.starts = np.hstack([part.starts for part in parts])
        self.units, self.alike = first.units, first.alike
        self.has_nugget, self.diagonal = first.has_nugget, first.diagonal
        self.kinds = None if first.kinds is None else crossed_codes(codes, first.kinds)

    def require_estimable(self, is_alone: bool) -> None:
        self.parts[0].require_estimable(is_alone)

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        codes, found = self.codes[stack], []
        matrices = np.zeros((*stack.shape, stack.shape[1]))
        for at in np.unique(codes):
            uses = (codes == at).any(axis=1)
            cells = agree(codes[uses]) & (codes[uses] == at)[:, :, None]
            own, own_pullback = self.parts[at].matrices(params[self.stretches[at]], stack[uses])
            matrices[uses] += cells * own
            found.append((self.stretches[at], uses, cells, own_pullback))

        def pullback(bar: Array) -> Array:
            params_bar = np.zeros(len(params))
            for stretch, uses, cells, own_pullback in found:
                params_bar[stretch] = own_pullback(cells * bar[uses])
            return params_bar

        return matrices, pullback
