"""The elementwise product of structures."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import numpy as np

from .._support.transforms import Block
from .._support.types import Array
from ._base import Correlation
from ._chain import runs_of
from ._effects import Effects
from ._layout import Layout, crossed_codes
from ._parts import Composite, common_units
from ._shared import Levels
from ._structure import Pullback, Structure


def kronecker(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    transitions = np.einsum("kmab,kmcd->kmacbd", first[0], second[0])
    g = (first[1][:, :, None] * second[1][:, None, :]).reshape(len(transitions), -1)
    return transitions.reshape(*transitions.shape[:2], g.shape[1], -1), g


class Product(Composite):
    def __init__(
        self, layout: Layout, factors: list[Structure], correlations: Sequence[Correlation]
    ) -> None:
        self.layout = layout
        self._join(factors, correlations, Block([]), [np.empty(0)])

    @cached_property
    def units(self) -> Array:
        return common_units(self.parts)

    @cached_property
    def alike(self) -> Array | None:
        known = [part.alike_in_parts for part in self.parts if part.alike is not None]
        codes = crossed_codes(self.units, *known)
        return codes if len(known) == len(self.parts) or codes.max() + 1 == len(codes) else None

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        found = [self.part_matrices(at, params, stack) for at in range(len(self.parts))]

        def pullback(bar: Array) -> Array:
            params_bar = np.zeros(len(params))
            for at, (_, part_pullback) in enumerate(found):
                if self.parts[at].names:
                    others = (matrices for other, (matrices, _) in enumerate(found) if other != at)
                    params_bar[self.stretches[at]] = part_pullback(reduce(np.multiply, others, bar))
            return params_bar

        return reduce(np.multiply, (matrices for matrices, _ in found)), pullback

    @property
    def state_size(self) -> int:  # type: ignore[override]
        return int(np.prod([part.state_size for part in self.parts])) * self._are_chains

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        own = runs_of(self.units, order, runs)
        return own is not None and all(part.is_chain_along(order, own) for part in self.parts)

    def transitions(self, params: Array, moves: Iterator[Array]) -> tuple[Array, Array]:
        return reduce(kronecker, self.part_transitions(params, moves))

    def effects(self, rows: Array, copies: Array) -> Effects | None:
        levels = [part for part in self.parts if isinstance(part, Levels)]
        copies = crossed_codes(copies, *(part.codes[rows] for part in levels))
        others = [at for at, part in enumerate(self.parts) if not isinstance(part, Levels)]
        if not others:
            return Effects.independent(copies)
        # A single factor needs only the times or sites that each copy has.
        own = copies if len(others) == 1 else np.zeros_like(copies)
        factors = []
        for at in others:
            if (effects := self.parts[at].effects(rows, own)) is None:
                return None
            factors.append(effects.reading(self.stretches[at]))
        return factors[0] if len(others) == 1 else reduce(Effects.times, factors).repeated(copies)

    def neighbour_space(self) -> Array | None:
        spaces = [part.neighbour_space() for part in self.parts]
        known = [space for space in spaces if space is not None]
        return np.hstack(known) if known else None
