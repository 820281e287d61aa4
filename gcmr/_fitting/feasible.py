"""A point at which the likelihood exists, though fixed parameters may rule out the obvious one."""

from collections.abc import Callable, Iterator

import numpy as np

from .._support.resources import generator
from .._support.transforms import Block, check_all, split
from .._support.types import Array
from ..exceptions import DomainError
from .space import ParameterSpace


def _completions(
    blocks: list[Block], fixed_params: Array, params: Array, attempts: int
) -> Iterator[Array]:
    """``params`` with the fixed values put in; then, in case that is not valid, other tries."""
    is_fixed = ~np.isnan(fixed_params)
    yield np.where(is_fixed, fixed_params, params)
    if not is_fixed.any():
        return
    random = generator(None)
    whole = ParameterSpace.whole(blocks)
    shares_block = np.concatenate(
        [np.full(len(flags), flags.any()) for _, flags in split(blocks, is_fixed)]
    )
    centre = np.nan_to_num(whole.free(params))
    for attempt in range(attempts):
        moves = (shares_block | (attempt % 2 & ~whole.is_coefficient).astype(bool)) * (
            0.2 + attempt / 100
        )
        moved = whole.nearest(centre + moves * random.standard_normal(len(fixed_params)))
        yield np.where(is_fixed, fixed_params, whole.natural(moved))


def first_valid(
    function: Callable[[Array], float],
    space: ParameterSpace,
    blocks: list[Block],
    params: Array,
    attempts: int = 400,
) -> tuple[float, Array]:
    """The value and the coordinates of the first completion at which ``function`` exists."""
    errors = []
    for candidate in _completions(blocks, space.fixed_params, params, attempts):
        try:
            check_all(blocks, candidate)
            x = space.free(candidate)
            return function(x), x
        except DomainError as error:
            errors.append(error)
    raise errors[0]
