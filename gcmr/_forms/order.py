"""Orders in which each row meets the same uniforms, however the table is sorted or labelled."""

import numpy as np

from .._structures.layout import scramble
from .._structures.stacks import stacks
from .._structures.structure import Structure
from .._support.types import Array


def content_hashes(codes: Array, hashes: Array) -> Array:
    """For each row, a hash of the rows that have its code, which owes nothing to the codes."""
    totals = np.zeros(codes.max() + 1, np.uint64)
    np.add.at(totals, codes, hashes)
    return scramble(totals.view(np.int64))[codes]


def content_keys(structure: Structure) -> list[Array]:
    """Sort keys: by rank, and among equals by their place and their companions."""
    hashes, leaves = scramble(structure.layout.ranks), structure.leaves
    sets = [codes for leaf in leaves for codes in (leaf.units, *leaf.companions())]
    sets = [codes for codes in sets if 0 < codes.max() < len(codes) - 1]
    for _ in range(2):
        hashes = sum((content_hashes(codes, hashes) for codes in sets), hashes * np.uint64(3))
    fixed = (leaf.kinds if leaf.places is None else leaf.places for leaf in leaves)
    return [hashes, *(key for key in fixed if key is not None), structure.layout.ranks]


def sampling_keys(structure: Structure) -> list[Array]:
    """Without parts or kinds, rows of equal rank go by the ranks of those correlated with them."""
    if structure.parts:
        return content_keys(structure)
    if structure.kinds is not None:
        return [structure.kinds]
    ranks = structure.layout.ranks
    spread, around = scramble(ranks) / 2.0**64, np.zeros(len(ranks))
    for stack in stacks(*structure.sequence):
        matrices = structure.matrices(structure.starts[0], stack)[0]
        around[stack] = (matrices @ spread[stack][:, :, None])[:, :, 0]
    return [around.round(9), ranks]
