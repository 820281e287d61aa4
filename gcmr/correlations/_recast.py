"""The base of structures that give another's matrix in a cheaper form."""

from functools import cached_property

from .._support.types import Array
from ._structure import Pullback, Structure


class Recast(Structure):
    is_dense = False

    def __init__(self, inner: Structure) -> None:
        super().__init__(inner.layout, inner.blocks, inner.starts)
        self.inner, self.kinds = inner, inner.kinds
        self.display, self.avoid_dense = inner.display, inner.avoid_dense
        self.n_searches, self.n_partners = inner.n_searches, inner.n_partners

    @property
    def source(self) -> Structure:
        return self.inner

    @cached_property
    def units(self) -> Array:
        return self.inner.units

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        return self.inner.matrices(params, stack)

    def pairs_within(self, distance: float) -> Array:
        return self.inner.pairs_within(distance)

    def content_keys(self) -> list[Array]:
        return self.inner.content_keys()
