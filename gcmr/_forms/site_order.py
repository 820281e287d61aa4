"""The order of the sites and the choice of their neighbours, for Vecchia's approximation.

Sites come in max-min order and are grouped as in Guinness (2018): each small cluster conditions on
the union of its members' neighbours.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .._support.types import Array

_CLUSTER, _FEW = 32, 16
_OPENING = 64  # so many first sites form one exact block


def maxmin_order(points: Array) -> Array:
    """Start in the middle, then always take the site farthest from those taken."""
    tree, centred = KDTree(points), points - points.mean(axis=0)
    extent = np.linalg.norm(centred, axis=1).max() or 1.0

    def lengths(offsets: Array) -> Array:
        # Rounded so that ties on a grid fall the same way in any units.
        return (np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) / extent).round(7)

    # Most sites come when their gap is so small that only their nearest few can be within it.
    nearest = tree.query(points, np.arange(min(_FEW, len(points))) + 1)[1]
    to_nearest = np.column_stack([lengths(centred[each] - centred) for each in nearest.T])
    order = [int(lengths(centred).argmin())]
    gaps = lengths(centred - centred[order[0]])
    heap = [(-gap, site) for site, gap in enumerate(gaps.tolist()) if site != order[0]]
    heapq.heapify(heap)
    while heap:
        promised, site = heapq.heappop(heap)
        if -promised > gaps[site]:
            heapq.heappush(heap, (-float(gaps[site]), site))
            continue
        order.append(site)
        if gaps[site] + 1e-7 < to_nearest[site, -1]:
            near, found = nearest[site], to_nearest[site]
        else:
            near = np.array(tree.query_ball_point(points[site], (gaps[site] + 1e-7) * extent))
            found = lengths(centred.take(near, 0) - centred[site])
        gaps[near] = np.minimum(gaps[near], found)
    return np.array(order)


def clusters(points: Array, sites: Array, most: int = _CLUSTER) -> Iterator[Array]:
    """The leaves of a k-d tree over ``sites``."""
    if len(sites) <= most:
        yield sites
        return
    widths = np.ptp(points[sites], axis=0)
    axis = np.argmax(widths >= (1 - 1e-7) * widths.max())
    for half in np.array_split(sites[np.argsort(points[sites, axis], kind="stable")], 2):
        yield from clusters(points, half, most)


def _nearest_earlier(points: Array, first: int, count: int) -> Array:
    """For each of ``points[first:]``, its ``count`` nearest among those before it."""
    tree = KDTree(points)
    nearest = np.empty((len(points) - first, count), int)
    extent = np.ptp(points, axis=0).max() or 1.0
    pending = np.arange(first, len(points))
    k = 3 * count
    while len(pending):
        lengths, found = tree.query(points[pending], min(k, len(points)))
        is_later = found >= pending[:, None]
        best = np.lexsort([found, (lengths / extent).round(7), is_later])[:, :count]
        nearest[pending - first] = np.take_along_axis(found, best, axis=1)
        pending, k = pending[(~is_later).sum(axis=1) < count], 2 * k
    return nearest


def conditionals(points: Array, neighbors: int, repeats: int) -> Iterator[tuple[Array, Array]]:
    """Each cluster's conditioning sites and its members, in order. A site has ``repeats`` rows."""
    done = max(_OPENING // repeats, neighbors + 1)
    order = maxmin_order(points) if len(points) > done else np.arange(len(points))
    yield order[:0], order[:done]
    while done < len(points):
        # Within one doubling the spacing barely changes, so its sites may be regrouped by place.
        leaves = list(clusters(points, order[done : 2 * done], _CLUSTER // repeats))
        order = np.concatenate([order[:done], *leaves, order[2 * done :]])
        nearest = _nearest_earlier(points[order[: 2 * done]], done, neighbors)
        first = done
        for members in leaves:
            union = np.unique(nearest[done - first :][: len(members)])
            yield order[union[union < done]], members
            done += len(members)
