"""The free coordinates in which the optimiser moves, with some parameters fixed."""

from collections.abc import Sequence

import numpy as np

from .._support.transforms import Block, Coefficients, Increasing, Relative, free_blocks, split
from .._support.types import Array


class ParameterSpace:
    """``fixed_params`` has the value of each fixed parameter, and NaN for the others."""

    def __init__(self, blocks: Sequence[Block], fixed_params: Array) -> None:
        self.fixed_params, self.is_free = fixed_params, np.isnan(fixed_params)
        self.blocks = free_blocks(blocks, fixed_params)
        pairs = split(self.blocks, np.flatnonzero(self.is_free))
        self.relative = [(block, at[0]) for block, at in pairs if isinstance(block, Relative)]
        self.centred = [
            (at, slice(at[0] - len(block.centre), at[0]), block.centre)
            for block, at in pairs
            if isinstance(block, Increasing)
        ]
        sizes = [len(block.names) for block in self.blocks]
        self.limits = np.repeat([block.limit for block in self.blocks], sizes)
        self._last: tuple[bytes | None, Array] = None, np.empty(0)
        self.is_coefficient = np.repeat(
            [isinstance(b, Coefficients) for b in self.blocks], sizes
        ).astype(bool)

    @classmethod
    def whole(cls, blocks: Sequence[Block]) -> "ParameterSpace":
        """With nothing fixed."""
        return cls(blocks, np.full(sum(len(block.names) for block in blocks), np.nan))

    def natural(self, free: Array) -> Array:
        params = self.fixed_params.copy()
        params[self.is_free] = np.concatenate(
            [[], *(b.natural(x) for b, x in split(self.blocks, free))]
        )
        for block, at in self.relative:
            params[at] *= np.exp(block.log_unit(params))
        for at, before, centre in self.centred:
            params[at] += centre @ params[before]
        return params

    def nearest(self, free: Array) -> Array:
        """The closest coordinates within the limits."""
        return np.clip(free, -self.limits, self.limits)

    def free(self, params: Array) -> Array:
        """The coordinates of ``params``, or the nearest within the limits."""
        params = params.copy()
        with np.errstate(all="ignore"):
            for block, at in self.relative:
                params[at] /= np.exp(block.log_unit(params))
            for at, before, centre in self.centred:
                params[at] -= centre @ params[before]
            parts = [
                block.free(values) for block, values in split(self.blocks, params[self.is_free])
            ]
        return self.nearest(np.concatenate([[], *parts]))

    def canonical(self, free: Array) -> Array:
        return np.concatenate([[], *(block.canonical(x) for block, x in split(self.blocks, free))])

    def on_edge(self, free: Array) -> Array:
        """The coordinates of the blocks that are on a boundary which is no limit of theirs."""
        flags = [np.full(len(x), b.is_on_edge(b.natural(x))) for b, x in split(self.blocks, free)]
        return np.concatenate([[], *flags]).astype(bool)

    def chain_rule(self, free: Array, gradient: Array) -> Array:
        """A gradient in the parameters as one in the coordinates."""
        if self.relative or self.centred or self._last[0] == free.tobytes():
            return gradient @ self.jacobian(free)
        pairs = zip(
            split(self.blocks, free), split(self.blocks, gradient[self.is_free]), strict=True
        )
        return np.concatenate([[], *(part @ block.jacobian(x) for (block, x), (_, part) in pairs)])

    def jacobian(self, free: Array) -> Array:
        """(parameters, coordinates), with zero rows for those fixed."""
        if (last := self._last)[0] == free.tobytes():
            return last[1].copy()
        jacobian = np.zeros((len(self.fixed_params), len(free)))
        places = split(
            self.blocks, np.array([np.flatnonzero(self.is_free), range(len(free))], int).T
        )
        for block, at in places:
            jacobian[at[:, :1], at[:, 1]] = block.jacobian(free[at[:, 1]])
        for block, at in self.relative:
            params = self.natural(free)
            jacobian[at] *= np.exp(block.log_unit(params))
            jacobian[at] += params[at] * block.log_unit_slopes(params) @ jacobian
        for at, before, centre in self.centred:
            jacobian[at] += centre @ jacobian[before]
        self._last = free.tobytes(), jacobian.copy()
        return jacobian
