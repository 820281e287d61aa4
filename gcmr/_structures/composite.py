"""What sums and products have in common: parts, each with a stretch of the parameters."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._support.transforms import Block, split, stretches
from .._support.types import Array
from .layout import Layout
from .stacks import agree, set_diagonal
from .structure import Pullback, Structure


def distinct_labels(labels: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label}{seen[label]}")
    return distinct


def _rename_clashes(parts: list[Structure], labels: list[str], taken: list[str]) -> None:
    counts = Counter(taken + [name for part in parts for name in part.names])
    for part, label in zip(parts, labels, strict=True):
        for block in part.blocks:
            block.names = [
                f"corr.{label}.{name.removeprefix('corr.')}" if counts[name] > 1 else name
                for name in block.names
            ]


def _nudged(part: Structure, by: float) -> Array:
    """The part's first start, moved so that two like parts start apart."""
    pairs = split(part.blocks, part.starts[0])
    return np.concatenate([[], *(block.natural(block.free(own) + by) for block, own in pairs)])


class Composite(Structure):
    """The parameters are those of the ``own`` block, and then each part's."""

    def __init__(
        self,
        layout: Layout,
        parts: list[Structure],
        labels: list[str],
        own: Block,
        own_starts: list[Array],
    ) -> None:
        self.parts, distinct = parts, distinct_labels(labels)
        _rename_clashes(parts, distinct, own.names)
        self.own, *self.stretches = stretches(map(len, [own.names, *(p.names for p in parts)]))
        firsts = [
            part.starts[0] if labels[at] == distinct[at] else _nudged(part, 1.0 + at / 4)
            for at, part in enumerate(parts)
        ]
        starts = [np.concatenate([start, *firsts]) for start in own_starts]
        for part, stretch in zip(parts, self.stretches, strict=True):
            for start in part.starts[1:]:
                starts.append(starts[0].copy())
                starts[-1][stretch] = start
        blocks = [own] * bool(own.names) + [block for part in parts for block in part.blocks]
        super().__init__(layout, blocks, starts)
        self.n_searches = 3 if 0 < len(own.names) < len(self.names) else 1

    def walk(self, offset: int = 0) -> Iterator[tuple[Structure, int]]:
        yield self, offset
        for part, stretch in zip(self.parts, self.stretches, strict=True):
            yield from part.walk(offset + stretch.start)

    def require_estimable(self, is_alone: bool) -> None:
        for part in self.parts:
            part.require_estimable(False)

    @cached_property
    def _repeated(self) -> list[Array | None]:
        """For each part with a nugget, the codes of the rows at one site."""
        return [part.alike_in_parts if part.has_nugget else None for part in self.parts]

    def part_matrices(self, at: int, params: Array, stack: Array) -> tuple[Array, Pullback]:
        """Ones between the rows that repeat the part's site, whatever its nugget."""
        matrices, pullback = self.parts[at].matrices(params[self.stretches[at]], stack)
        codes = self._repeated[at]
        if codes is None:
            return matrices, pullback
        is_same = set_diagonal(agree(codes[stack]), 0)
        return np.where(is_same, 1.0, matrices), lambda bar: pullback(np.where(is_same, 0.0, bar))
