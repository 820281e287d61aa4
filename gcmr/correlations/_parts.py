"""What sums and products have in common: parts, each with a stretch of the parameters."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._support.transforms import Block, split
from .._support.types import Array
from ._base import Correlation
from ._layout import crossed_codes
from ._structure import Pullback, Structure, set_diagonal


def distinct_labels(correlations: Sequence[Correlation]) -> list[str]:
    seen: Counter[str] = Counter()
    labels = []
    for label in (correlation._label for correlation in correlations):
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label}{seen[label]}")
    return labels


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

    avoid_dense = "Give a spatial part neighbors=30, or split the rows with groups="

    def _join(
        self,
        parts: list[Structure],
        correlations: Sequence[Correlation],
        own: Block,
        own_starts: list[Array],
    ) -> None:
        self.parts, self.titles = parts, list(map(repr, correlations))
        labels = distinct_labels(correlations)
        _rename_clashes(parts, labels, own.names)
        edges = np.cumsum([len(own.names), *(len(part.names) for part in parts)])
        self.own = slice(0, edges[0])
        self.stretches = list(map(slice, edges[:-1], edges[1:]))
        firsts = [
            part.starts[0] if label == correlation._label else _nudged(part, 1.0 + at / 4)
            for at, (part, label, correlation) in enumerate(
                zip(parts, labels, correlations, strict=True)
            )
        ]
        starts = [np.concatenate([start, *firsts]) for start in own_starts]
        for part, stretch in zip(parts, self.stretches, strict=True):
            for start in part.starts[1:]:
                starts.append(starts[0].copy())
                starts[-1][stretch] = start
        blocks = [own] * bool(own.names) + [block for part in parts for block in part.blocks]
        Structure.__init__(self, self.layout, blocks, starts)
        has_rivals = edges[-1] > edges[0] > 0
        self.n_searches = max(1 + 2 * has_rivals, *(part.n_searches for part in parts))
        self.n_partners = max(part.n_partners for part in parts)
        displays = {leaf.display for leaf in self.leaves if leaf.names}
        self.display = "space" if "space" in displays else "clusters"
        if displays == {"series"} and not self.layout.repeats(self.layout.time).any():
            self.display = "series"

    @property
    def leaves(self) -> list[Structure]:
        return [leaf for part in self.parts for leaf in part.leaves]

    def walk(self, offset: int = 0) -> Iterator[tuple[Structure, int]]:
        yield self, offset
        for part, stretch in zip(self.parts, self.stretches, strict=True):
            yield from part.walk(offset + stretch.start)

    def require_estimable(self) -> None:
        for part in self.parts:
            part.require_estimable()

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
        is_same = set_diagonal(codes[stack][:, :, None] == codes[stack][:, None, :], 0)
        return np.where(is_same, 1.0, matrices), lambda bar: pullback(np.where(is_same, 0.0, bar))

    def pairs_within(self, distance: float) -> Array:
        field = self.spatial_part
        if field is None:
            return super().pairs_within(distance)
        return field.pairs_within(distance)

    def sampling_keys(self) -> list[Array]:
        return [*self.content_keys(), self.layout.ranks]

    # As a chain

    def chain_parts(self) -> list[int]:
        return list(range(len(self.parts)))

    @cached_property
    def _are_chains(self) -> bool:
        parts = [self.parts[at] for at in self.chain_parts()]
        repeats = (part.has_nugget and np.bincount(part.alike_in_parts).max() > 1 for part in parts)
        return all(part.state_size for part in parts) and not any(repeats)

    def moves(self, before: Array, after: Array) -> list[Array]:
        parts = (self.parts[at] for at in self.chain_parts())
        return [column for part in parts for column in part.moves(before, after)]

    def part_transitions(self, params: Array, moves: Iterator[Array]) -> list[tuple[Array, Array]]:
        return [
            self.parts[at].transitions(params[:, self.stretches[at]], moves)
            for at in self.chain_parts()
        ]


def common_units(parts: Sequence[Structure]) -> Array:
    return crossed_codes(*(part.units for part in parts))
