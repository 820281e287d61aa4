"""The (any, 2) rows that a pairwise likelihood takes."""

import numpy as np

from .._forms.plan import Plan
from .._structures.clustered import FreeMatrix
from .._structures.fields import Field
from .._structures.responses import Responses
from .._structures.serial import Stationary
from .._structures.structure import Structure
from .._support.types import Array


def default_partners(structure: Structure) -> int:
    """Of each row: enough for every parameter to show."""
    if isinstance(structure, Responses):
        return (default_partners(structure.rows) + 1) * structure.block.size - 1
    if isinstance(structure, Stationary):
        return max(len(structure.names) + 2, structure.state_size + 1, 5)
    if isinstance(structure, FreeMatrix):
        return structure.block.size - 1
    return max(map(default_partners, structure.parts), default=10)


def nearest_pairs(plan: Plan, count: int) -> Array:
    """Each row with its nearest in space, or else with its closest earlier ones."""
    if isinstance(plan.structure, Field):
        return plan.structure.in_each_unit(plan.structure.sites.nearest_pairs, count)
    earlier = plan.earlier(count)
    pairs = [np.column_stack([earlier[earlier >= 0], np.nonzero(earlier >= 0)[0]])]
    # In a large sparse unit, rows that follow each other in the order of drawing.
    for rows in (piece.rows for piece in plan.ordered_pieces if piece.is_sparse):
        pairs += [np.column_stack([rows[:-lag], rows[lag:]]) for lag in range(1, count + 1)]
    return np.vstack(pairs)


def pairs_within(structure: Structure, distance: float) -> Array:
    if isinstance(structure, Responses):
        first, second = structure.table[pairs_within(structure.rows, distance).T]
        across = np.stack(np.broadcast_arrays(first[:, :, None], second[:, None, :]), axis=-1)
        within = structure.table[:, np.transpose(structure.block.upper)]
        pairs = np.vstack([across.reshape(-1, 2), within.reshape(-1, 2)])
        return pairs[pairs.min(axis=1) >= 0]
    fields = [leaf for leaf in structure.leaves if isinstance(leaf, Field)]
    if not fields:
        raise ValueError("max_distance needs a spatial correlation. Use max_lag or neighbors.")
    field = min(fields, key=lambda each: each.places is not None)  # a map before a line
    return field.in_each_unit(field.sites.pairs_within, distance)


def pairs_by_lag(structure: Structure, max_lag: float) -> Array:
    groups, time = structure.layout.groups, structure.layout.time
    order = np.lexsort([time, groups])
    found = [np.empty((0, 2), int)]
    for shift in range(1, len(order)):
        first, second = order[:-shift], order[shift:]
        close = (groups[first] == groups[second]) & (time[second] - time[first] <= max_lag)
        if not close.any():
            break
        found.append(np.column_stack([first[close], second[close]]))
    return np.vstack(found)
