"""Some pairs of rows whose correlations show every part of a structure."""

from collections.abc import Iterator

import numpy as np

from .._support.resources import generator
from .._support.types import Array
from ._structure import Structure

_N_PAIRS = 400  # of each kind


def _at_any_lag(codes: Array, order: Array, random: np.random.Generator) -> Array:
    """Rows with one code, at short and long lags of the order. A row that is alone has no turn."""
    order = order[np.argsort(codes[order], kind="stable")]
    left = np.cumsum(np.bincount(codes))[codes[order]] - 1 - np.arange(len(order))
    first = np.flatnonzero(left)
    first = random.choice(first, _N_PAIRS) if len(first) else first
    lags = np.floor((left[first] + 1) ** random.random(len(first))).astype(int)
    return order[np.column_stack([first, first + lags])]


def _kinds_of_pairs(structure: Structure, random: np.random.Generator) -> Iterator[Array]:
    for part, _ in structure.walk():
        if part.layout.labels is not structure.layout.labels:  # the rows of a joint model
            continue
        yield from part.telling_pairs()
        if not part.is_noise:
            yield _at_any_lag(part.units, part.sequence[0], random)


def telling_pairs(structure: Structure) -> Array:
    """(any, 2) rows. Each part has its share, however few rows it links."""
    random = generator(None)
    kinds = list(_kinds_of_pairs(structure.source, random))
    pairs = np.vstack(
        [np.empty((0, 2), int), *(random.permutation(own)[:_N_PAIRS] for own in kinds)]
    )
    return pairs[pairs[:, 0] != pairs[:, 1]]
