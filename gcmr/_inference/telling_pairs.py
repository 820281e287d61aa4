"""Some pairs of rows whose correlations show every part of a structure."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from .._structures.responses import Responses
from .._structures.structure import Structure
from .._support.resources import generator
from .._support.types import Array

_N_PAIRS = 400  # of each kind


@runtime_checkable
class HasTellingPairs(Protocol):
    def telling_pairs(self) -> list[Array]:
        """Arrays of (any, 2) rows that a structure links, which a sample of its pairs may miss."""


def _of_responses(joint: Responses) -> list[Array]:
    of_rows = telling_pairs(joint.rows)
    pairs = [joint.table[:, list(pair)] for pair in zip(*joint.block.upper, strict=True)]
    pairs += [own[of_rows] for own in joint.table.T]
    return [own[own.min(axis=1) >= 0] for own in pairs]


def _at_any_lag(codes: Array, order: Array, random: np.random.Generator) -> Array:
    """Rows with one code, at short and long lags of the order. A row that is alone has no turn."""
    order = order[np.argsort(codes[order], kind="stable")]
    left = np.cumsum(np.bincount(codes))[codes[order]] - 1 - np.arange(len(order))
    first = np.flatnonzero(left)
    first = random.choice(first, _N_PAIRS) if len(first) else first
    lags = np.floor((left[first] + 1) ** random.random(len(first))).astype(int)
    return order[np.column_stack([first, first + lags])]


def _kinds_of_pairs(structure: Structure, random: np.random.Generator) -> Iterator[Array]:
    if isinstance(structure, Responses):
        yield from _of_responses(structure)
    elif isinstance(structure, HasTellingPairs):
        yield from structure.telling_pairs()
    if not structure.is_noise:
        yield _at_any_lag(structure.units, structure.sequence[0], random)
    for part in structure.parts:
        yield from _kinds_of_pairs(part, random)


def telling_pairs(structure: Structure) -> Array:
    """(any, 2) rows. Each part has its share, however few rows it links."""
    random = generator(None)
    kinds = list(_kinds_of_pairs(structure, random))
    pairs = np.vstack(
        [np.empty((0, 2), int), *(random.permutation(own)[:_N_PAIRS] for own in kinds)]
    )
    return pairs[pairs[:, 0] != pairs[:, 1]]
