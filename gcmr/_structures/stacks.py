"""Stacks: (blocks, m) arrays of rows, and the (blocks, m, m) matrices that go with them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._support.types import Array

# Pieces this small stay in cache, and give threads and Ctrl-C their turns.
_ROWS_PER_PIECE = 8192
_ENTRIES_PER_PIECE = 2**18


def in_batches(stack: Array) -> Iterator[Array]:
    """A (blocks, m) array of rows, a piece's worth at a time."""
    m = stack.shape[1]
    step = max(1, min(_ROWS_PER_PIECE // m, _ENTRIES_PER_PIECE // m**2))
    return (stack[at : at + step] for at in range(0, len(stack), step))


def stacks(order: Array, edges: Array) -> Iterator[Array]:
    """The stretches of ``order`` between ``edges``, in batches of one size."""
    sizes = np.diff(edges)
    for size in np.unique(sizes):
        yield from in_batches(order[edges[:-1][sizes == size, None] + np.arange(size)])


def submatrices(matrix: Array, stack: Array) -> Array:
    return matrix[stack[:, :, None], stack[:, None, :]]


def sparse_submatrices(matrix: sparse.csr_array, stack: Array) -> Array:
    if stack.shape[1] > 30:
        return np.array([matrix[rows][:, rows].toarray() for rows in stack])
    first, second = np.broadcast_arrays(stack[:, :, None], stack[:, None, :])
    return np.asarray(matrix[first.ravel(), second.ravel()]).reshape(first.shape)


def scatter(bar: Array, stack: Array, size: int) -> Array:
    """Reverse of `submatrices`."""
    cells = stack[:, :, None] * size + stack[:, None, :]
    return np.bincount(cells.ravel(), bar.ravel(), size * size).reshape(size, size)


def set_diagonal(matrices: Array, value: Array | float) -> Array:
    np.einsum("...ii->...i", matrices)[...] = value
    return matrices


def agree(codes: Array) -> Array:
    """Which rows of each block have the same code."""
    return codes[:, :, None] == codes[:, None, :]
