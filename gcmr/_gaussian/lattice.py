"""Korobov lattices for the sampler's uniforms, and the split of the draws among threads."""

from functools import cache

import numpy as np

from .. import _ghk
from .._support.types import Array

_NEARBY_ROWS = 8
_CANDIDATES = 64
_WORTH_SHARING = 2**19  # rows times draws


@cache
def _powers(n_draws: int) -> Array:
    """One period of powers of the multiplier whose lattice best integrates nearby rows.

    Every run of consecutive rows sees the same lattice, which suits a series. The criterion is
    the weighted P_2 of Sloan and Joe (1994).
    """
    index = np.arange(n_draws)
    factor = 1 + 0.3 * (6 * (index / n_draws - 0.5) ** 2 - 0.5)  # 1 + weight * Bernoulli B_2
    # Multipliers that are 5 modulo 8 have the longest period, n_draws / 4.
    candidates = range(5, n_draws, 8 * max(1, n_draws // (8 * _CANDIDATES) - 1))

    def criterion(multiplier: int) -> float:
        steps = [pow(multiplier, lag, n_draws) for lag in range(_NEARBY_ROWS)]
        return round(factor[np.outer(steps, index) % n_draws].prod(axis=0).mean(), 12)

    best = min(candidates, key=criterion)
    powers = [pow(best, lag, n_draws) * (2**32 // n_draws) for lag in range(n_draws // 4)]
    return np.array(powers, dtype=np.uint32)


def generators(edges: Array, n_draws: int, place: int = 0) -> Array:
    """Each row's lattice step, by its position in its group. The first row has this ``place``."""
    powers, firsts = _powers(n_draws), np.append(-place, edges[1:-1])
    return powers[(np.arange(edges[-1]) - np.repeat(firsts, np.diff(edges))) % len(powers)]


def whole_draws(n_draws: float) -> int:
    """The next power of two that fills a tile."""
    return max(_ghk.TILE, 2 ** int(np.ceil(np.log2(n_draws))))


def shares(n_rows: int, n_draws: int, least: int = 1, most: int = 256) -> list[range]:
    """Ranges of tiles for threads to take. They set the order of sums, so ignore the threads."""
    tiles = range(n_draws // _ghk.TILE)
    size = (
        len(tiles) if n_rows * n_draws < _WORTH_SHARING else min(max(len(tiles) // 8, least), most)
    )
    return [tiles[at : at + size] for at in range(0, len(tiles), size)]
