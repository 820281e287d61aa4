"""The elementwise product of structures."""

from functools import cached_property, reduce

import numpy as np

from .._support.transforms import Block
from .._support.types import Array
from .composite import Composite
from .layout import Layout, crossed_codes
from .structure import Pullback, Structure


class Product(Composite):
    def __init__(self, layout: Layout, factors: list[Structure], labels: list[str]) -> None:
        super().__init__(layout, factors, labels, Block([]), [np.empty(0)])
        self.units = crossed_codes(*(factor.units for factor in factors))
        diagonals = [factor.diagonal for factor in factors if factor.diagonal is not None]
        self.diagonal = np.prod(diagonals, axis=0) if diagonals else None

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
