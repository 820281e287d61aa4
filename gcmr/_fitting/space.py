"""The free coordinates in which the optimiser moves, with some parameters fixed."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._support.transforms import (
    BEND_STEP,
    Block,
    Coefficients,
    Increasing,
    Relative,
    free_blocks,
    split,
    stretches,
)
from .._support.types import Array


class ParameterSpace:
    """``fixed_params`` has the value of each fixed parameter, and NaN for the others."""

    def __init__(self, blocks: Sequence[Block], fixed_params: Array) -> None:
        self.fixed_params, self.is_free = fixed_params, np.isnan(fixed_params)
        self.blocks = free_blocks(blocks, fixed_params)
        pairs = split(self.blocks, np.flatnonzero(self.is_free))
        self.scaled = [
            self._in_units_of_scale(block, at)
            for block, at in pairs
            if isinstance(block, Increasing) and block.scale_centre.any()
        ]
        self.relative = [(block, at[0]) for block, at in pairs if isinstance(block, Relative)]
        self.centred = [
            (at, slice(at[0] - len(block.centre), at[0]), block.centre)
            for block, at in pairs
            if isinstance(block, Increasing)
        ]
        sizes = [len(block.names) for block in self.blocks]
        self._parts = list(zip(self.blocks, stretches(sizes), strict=True))
        self.limits = np.repeat([block.limit for block in self.blocks], sizes)
        self._last: tuple[bytes | None, Array] = None, np.empty(0)
        self.is_coefficient = np.repeat(
            [isinstance(b, Coefficients) for b in self.blocks], sizes
        ).astype(bool)

    def _in_units_of_scale(self, thresholds: Increasing, at: Array) -> tuple[Array, slice, Array]:
        """The free coefficients and thresholds; the scale's parameters; and their typical row."""
        of_scale = slice(at[0] - len(thresholds.scale_centre), at[0])
        own = np.r_[at[0] - len(thresholds.centre) : of_scale.start, at]
        return own[self.is_free[own]], of_scale, thresholds.scale_centre

    @classmethod
    def whole(cls, blocks: Sequence[Block]) -> "ParameterSpace":
        """With nothing fixed."""
        return cls(blocks, np.full(sum(len(block.names) for block in blocks), np.nan))

    @staticmethod
    def _joined(parts: list[Array]) -> Array:
        return np.concatenate(parts) if parts else np.empty(0)

    def natural(self, free: Array) -> Array:
        params = self.fixed_params.copy()
        params[self.is_free] = self._joined([block.natural(free[at]) for block, at in self._parts])
        for block, at in self.relative:
            params[at] *= np.exp(block.log_unit(params))
        for own, of_scale, typical in self.scaled:
            params[own] *= np.exp(typical @ params[of_scale])
        for at, before, centre in self.centred:
            params[at] += centre @ params[before]
        return params

    def nearest(self, free: Array) -> Array:
        """The closest coordinates within the limits."""
        return np.minimum(np.maximum(free, -self.limits), self.limits)

    def free(self, params: Array) -> Array:
        """The coordinates of ``params``, or the nearest within the limits."""
        params = params.copy()
        with np.errstate(all="ignore"):
            for block, at in self.relative:
                params[at] /= np.exp(block.log_unit(params))
            for at, before, centre in self.centred:
                params[at] -= centre @ params[before]
            for scaled, of_scale, typical in self.scaled:
                params[scaled] /= np.exp(typical @ params[of_scale])
            own = params[self.is_free]
            return self.nearest(self._joined([block.free(own[at]) for block, at in self._parts]))

    def canonical(self, free: Array) -> Array:
        return self._joined([block.canonical(free[at]) for block, at in self._parts])

    def on_edge(self, free: Array) -> Array:
        """The coordinates of the blocks that are on a boundary which is no limit of theirs."""
        flags = [np.full(len(x), b.is_on_edge(b.natural(x))) for b, x in split(self.blocks, free)]
        return self._joined(flags).astype(bool)

    def chain_rule(self, free: Array, gradient: Array) -> Array:
        """A gradient in the parameters as one in the coordinates."""
        if self.relative or self.centred or self._last[0] == free.tobytes():
            return gradient @ self.jacobian(free)
        own = gradient[self.is_free]
        return self._joined([own[at] @ block.jacobian(free[at]) for block, at in self._parts])

    def bend(self, free: Array, gradient: Array) -> Array:
        """The second derivatives of the parameters' product with a fixed gradient."""
        rule = partial(self.chain_rule, gradient=gradient)
        changes = np.array([rule(free + h) - rule(free - h) for h in BEND_STEP * np.eye(len(free))])
        return (changes + changes.T) / (4 * BEND_STEP)

    def jacobian(self, free: Array) -> Array:
        """(parameters, coordinates), with zero rows for those fixed."""
        if (last := self._last)[0] == free.tobytes():
            return last[1].copy()
        jacobian = np.zeros((len(self.fixed_params), len(free)))
        rows = np.flatnonzero(self.is_free)
        for block, own in self._parts:
            jacobian[rows[own], own] = block.jacobian(free[own])
        for block, at in self.relative:
            params = self.natural(free)
            jacobian[at] *= np.exp(block.log_unit(params))
            jacobian[at] += params[at] * block.log_unit_slopes(params) @ jacobian
        for scaled, of_scale, typical in self.scaled:
            params = self.natural(free)
            for at, before, centre in self.centred:
                params[at] -= centre @ params[before]
            jacobian[scaled] *= np.exp(typical @ params[of_scale])
            jacobian[scaled] += np.outer(params[scaled], typical @ jacobian[of_scale])
        for at, before, centre in self.centred:
            jacobian[at] += centre @ jacobian[before]
        self._last = free.tobytes(), jacobian.copy()
        return jacobian
