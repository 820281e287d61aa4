"""Which observed rows serve which new ones, in each form."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .._forms.chain import Chained
from .._forms.neighbours import Vecchia
from .._forms.plan import Plan
from .._forms.site_order import clusters
from .._forms.sparse import SparseUnits
from .._support.types import Array

_REACH = 96  # observed rows on each side that a series treats exactly
Nearby = Iterator[tuple[Array, Array, bool]]  # observed, new, and whether EP must add the rest


def _in_series(observed: Array, new: Array, slots: Array) -> Nearby:
    """``slots`` say how many observed rows precede each new one."""
    while len(new):
        count = np.searchsorted(slots, slots[0] + _REACH)
        yield observed[max(slots[0] - _REACH, 0) : slots[count - 1] + _REACH], new[:count], True
        new, slots = new[count:], slots[count:]


def _in_space(plan: Vecchia, observed: Array, new: Array, count: int) -> Nearby:
    tree, others = KDTree(plan.points[observed]), plan.companions(observed)
    for own in clusters(plan.points, new):
        near = observed[np.unique(tree.query(plan.points[own], count)[1])]
        for companions in others:
            near = np.union1d(near, companions.of(own, len(observed)))
        yield near, own, False


def nearby(plan: Plan) -> Nearby:
    (order, edges), is_new = plan.sequence, plan.layout.is_new
    for unit in np.flatnonzero(np.add.reduceat(is_new[order], edges[:-1], dtype=int)):
        rows = order[edges[unit] : edges[unit + 1]]
        observed, new = rows[~is_new[rows]], rows[is_new[rows]]
        if isinstance(plan, Chained) and len(observed) > 3 * _REACH:
            yield from _in_series(observed, new, np.cumsum(~is_new[rows])[is_new[rows]])
        elif isinstance(plan, Vecchia) and len(observed) > (count := 2 * plan.count * plan.repeats):
            yield from _in_space(plan, observed, new, count)
        elif isinstance(plan, SparseUnits) and plan.is_large(rows):  # where no few rows stand out
            yield rows[:0], new, True
        else:
            yield observed, new, False
