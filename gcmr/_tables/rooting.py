"""A tree as each node's parent and the length of the branch above it.

Every node comes after its parent, and the root is -1.
"""

import numpy as np

from .._support.types import Array


def depths_of(parents: Array, lengths: Array) -> Array:
    depths = [*lengths.tolist(), 0.0]
    for node, parent in enumerate(parents.tolist()):
        depths[node] += depths[parent]
    return np.array(depths[:-1])


def common_ancestor(parents: Array, nodes: Array) -> int:
    """The latest. The nodes are numbered as Newick lists them, so the first and last settle it."""
    first, last = int(nodes.min()), int(nodes.max())
    while first != last:
        first, last = sorted([first, int(parents[last])])
    return first


def rerooted(parents: Array, lengths: Array, root: int) -> tuple[Array, Array, Array]:
    """The same tree hung from one of its nodes: its parents, lengths, and each old node's number.

    The branches between the two roots turn round, and come first.
    """
    path = [root]
    while path[-1] >= 0:
        path.append(int(parents[path[-1]]))
    others = np.setdiff1d(np.arange(len(parents)), path)
    numbers = np.empty(len(parents) + 1, np.int64)  # the last is the old root's
    numbers[path], numbers[others] = (
        np.arange(len(path)) - 1,
        len(path) - 1 + np.arange(len(others)),
    )
    return (
        np.concatenate([numbers[path[:-1]], numbers[parents[others]]]),
        np.concatenate([lengths[path[:-1]], lengths[others]]),
        numbers,
    )
