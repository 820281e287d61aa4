"""Blocks of parameters, each with a map from free coordinates of unit scale to valid values."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise
from math import inf

import numpy as np
from scipy import linalg, special

from ..exceptions import DomainError
from .designs import triangle
from .types import Array

COMPLEX_STEP = 1e-30
BEND_STEP = 1e-4  # of a free coordinate, for a second derivative from exact first ones


def complex_steps(values: Array) -> Array:
    """One copy of the values for each derivative, which a function leaves in its imaginary part."""
    steps = np.empty((len(values), len(values)), complex)
    steps[:] = values
    steps.imag.flat[:: len(values) + 1] = COMPLEX_STEP
    return steps


@dataclass(frozen=True)
class Parameter:
    """A parameter of a correlation, or a further one of a marginal.

    Parameters
    ----------
    name : str
        Its name in the results.
    start : float
        A valid value at which the model is not flat in the parameter. Beside an open-ended
        range it also sets the scale.
    lower, upper : float
        The ends of its range.
    """

    name: str
    start: float
    lower: float = -inf
    upper: float = inf

    def __post_init__(self) -> None:
        if not self.lower < self.start < self.upper:
            raise ValueError(
                f"The start of {self.name!r}, {self.start}, must lie strictly between its lower "
                f"and upper ends, {self.lower} and {self.upper}."
            )


class Block:
    """Parameters that are mapped together. The base class is the identity."""

    limit = inf  # the free coordinates stay within plus or minus this

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.ranges = [(-inf, inf)] * len(names)

    def natural(self, free: Array) -> Array:
        return free

    def free(self, natural: Array) -> Array:
        return natural

    def jacobian(self, free: Array) -> Array:
        return np.array([self.natural(step).imag for step in complex_steps(free)]).T / COMPLEX_STEP

    def log_volume(self, free: Array) -> float:
        """Of the values that a unit of the coordinates covers."""
        return float(np.linalg.slogdet(self.jacobian(free))[1])

    def check(self, natural: Array) -> None:
        """Raise DomainError for values that are not valid."""

    def canonical(self, free: Array) -> Array:
        """The coordinates to report, where several give the same model."""
        return free

    def is_on_edge(self, natural: Array) -> bool:
        """Whether the values are on a boundary that the coordinates pass through."""
        return False

    def is_singular(self, free: Array) -> bool:
        """Whether the values are all but those of a singular correlation matrix."""
        return False

    def with_fixed(self, mask: Array, values: Array) -> "Block":
        """The block of the rest when some are fixed. What `check` refuses is then infeasible."""
        rest = Block(list(compress(self.names, ~mask)))
        rest.ranges = list(compress(self.ranges, ~mask))
        return rest


class Bounded(Block):
    """One parameter on a log or logit scale. ``closed`` says which ends are valid values."""

    def __init__(
        self, parameter: Parameter, limit: float = 20.0, closed: tuple[bool, bool] = (False, False)
    ) -> None:
        super().__init__([parameter.name])
        self.lower = parameter.lower
        self.upper = parameter.upper
        self.closed = closed
        self.ranges = [(self.lower, self.upper)]
        self.end = self.lower if np.isfinite(self.lower) else self.upper
        self.two_sided = bool(np.isfinite(self.upper - self.lower))
        self.open = not np.isfinite(self.end)
        self.scale = (abs(parameter.start) or 1.0) if self.open else parameter.start - self.end
        self.limit = inf if self.open else limit

    def natural(self, free: Array) -> Array:
        if self.two_sided:
            return self.lower + (self.upper - self.lower) * special.expit(free)
        return self.scale * free if self.open else self.end + self.scale * np.exp(free)

    def free(self, natural: Array) -> Array:
        if self.two_sided:
            return special.logit((natural - self.lower) / (self.upper - self.lower))
        return natural / self.scale if self.open else np.log((natural - self.end) / self.scale)

    def jacobian(self, free: Array) -> Array:
        if self.two_sided:
            return ((self.upper - self.lower) * special.expit(free) * special.expit(-free))[None]
        return self.scale * (np.ones(1) if self.open else np.exp(free))[None]

    def check(self, natural: Array) -> None:
        value = natural[0]
        on_end = (self.closed[0] and value == self.lower) or (
            self.closed[1] and value == self.upper
        )
        if not (self.lower < value < self.upper or on_end):
            raise DomainError(
                f"{self.names[0]} = {value:g} must lie between {self.lower:g} and {self.upper:g}."
            )


class Relative(Bounded):
    """A positive parameter whose coordinate is taken against a unit that the others set."""

    def log_unit(self, params: Array) -> float:
        raise NotImplementedError

    def log_unit_slopes(self, params: Array) -> Array:
        raise NotImplementedError


class Coefficients(Block):
    """Regression coefficients, through an orthogonal design with unit mean square."""

    def __init__(self, names: Sequence[str], design: Array, scale: float = 1.0) -> None:
        super().__init__(names)
        self.design, self.scale = design, scale
        self.triangle = triangle(design) / (scale * np.sqrt(len(design)))
        self.inverse = np.linalg.inv(self.triangle)

    def scaled(self, scale: float) -> "Coefficients":
        other, factor = copy.copy(self), scale / self.scale
        other.triangle, other.inverse = self.triangle / factor, self.inverse * factor
        other.scale = scale
        return other

    def least_squares(self, target: Array) -> Array:
        projected = (target @ self.design[: len(target)]) @ self.inverse
        return self.inverse @ projected / (self.scale**2 * len(self.design))

    def natural(self, free: Array) -> Array:
        return self.inverse @ free

    def free(self, natural: Array) -> Array:
        return self.triangle @ natural

    def jacobian(self, free: Array) -> Array:
        return self.inverse

    def with_fixed(self, mask: Array, values: Array) -> Block:
        return Coefficients(
            super().with_fixed(mask, values).names, self.design[:, ~mask], self.scale
        )


class CorrelationMatrix(Block):
    """The upper triangle of a correlation matrix, row by row, through partial correlations."""

    limit = 7.0

    def __init__(self, names: Sequence[str], size: int) -> None:
        super().__init__(names)
        self.size, self.upper = size, np.triu_indices(size, 1)
        self.ranges = [(-1.0, 1.0)] * len(names)

    def matrix(self, natural: Array) -> Array:
        half = np.zeros((self.size, self.size), natural.dtype)
        half[self.upper] = natural
        return half + half.T + np.eye(self.size)

    def natural(self, free: Array) -> Array:
        partial = np.eye(self.size, dtype=free.dtype)
        partial[self.upper] = np.tanh(free)
        left = np.cumprod(np.sqrt(1 - np.triu(partial, 1) ** 2), axis=0)
        partial[1:] *= left[:-1]
        return (partial.T @ partial)[self.upper]

    def free(self, natural: Array) -> Array:
        self.check(natural)
        factor = np.linalg.cholesky(self.matrix(natural)).T
        left = 1 - np.cumsum(factor**2, axis=0) + factor**2
        return np.arctanh(factor[self.upper] / np.sqrt(left[self.upper]))

    def check(self, natural: Array) -> None:
        if not np.linalg.eigvalsh(self.matrix(natural))[0] > 1e-14:
            raise DomainError(f"The correlations {natural} are not positive definite.")

    def is_singular(self, free: Array) -> bool:
        return bool(abs(free).max() > 4)  # a partial correlation beyond 0.999


class Increasing(Block):
    """Ordered thresholds: the first, then the logs of the gaps.

    They are taken against ``centre`` times so many of the parameters before them. They and the
    coefficients are in units of the latent scale at ``scale_centre``, the mean of its design.
    """

    limit = 200.0
    centre: Array = np.empty(0)
    scale_centre: Array = np.empty(0)

    def natural(self, free: Array) -> Array:
        return np.cumsum(np.concatenate([free[:1], np.exp(free[1:])]))

    def free(self, natural: Array) -> Array:
        return np.concatenate([natural[:1], np.log(np.diff(natural))])

    def check(self, natural: Array) -> None:
        if not np.all(np.diff(natural) > 0):
            raise DomainError(f"{', '.join(self.names)} = {natural} must increase.")


class Concatenated(Block):
    """Several blocks as one."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        super().__init__([name for block in blocks for name in block.names])
        self.blocks, self.limit = blocks, min(block.limit for block in blocks)
        self.ranges = [ends for block in blocks for ends in block.ranges]

    def natural(self, free: Array) -> Array:
        return np.concatenate([block.natural(x) for block, x in split(self.blocks, free)])

    def free(self, natural: Array) -> Array:
        return np.concatenate([block.free(own) for block, own in split(self.blocks, natural)])

    def jacobian(self, free: Array) -> Array:
        return linalg.block_diag(*(block.jacobian(x) for block, x in split(self.blocks, free)))


def stretches(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def split(blocks: Sequence[Block], values: Array) -> list[tuple[Block, Array]]:
    """Pair each block with its stretch of ``values``."""
    pairs, start = [], 0
    for block in blocks:
        pairs.append((block, values[start : start + len(block.names)]))
        start += len(block.names)
    return pairs


def free_blocks(blocks: Sequence[Block], fixed_params: Array) -> list[Block]:
    """Those of the parameters that are NaN, with the others held."""
    return [
        block if np.isnan(values).all() else block.with_fixed(~np.isnan(values), values)
        for block, values in split(blocks, fixed_params)
        if np.isnan(values).any()
    ]


def check_all(blocks: Sequence[Block], values: Array) -> None:
    for block, own in split(blocks, values):
        block.check(own)
