"""From a structure to the plan of the form that is predicted to cost least."""

from collections.abc import Callable, Collection

import numpy as np

from .._forms.chain import chained
from .._forms.dynamics import dynamics_of
from .._forms.effects import has_effects
from .._forms.neighbours import asked_neighbours, by_neighbours
from .._forms.plan import Plan, Unlinked
from .._forms.sparse import SparseRule, SparseUnits
from .._structures.by_level import ByLevel
from .._structures.structure import Structure
from .._support.resources import GIB
from .._support.types import Array
from . import sizes

forced: str | None = None  # for tests: the one form to try before blocks, whatever it costs

# Costs, in the time of one of LAPACK's operations on a dense block.
_STATE_ENTRY = 16  # for each row, and each entry of a transition
_SPARSE_OPERATION = 10
_PAIR = 100  # of effects that meet in a group
_ROW_PASS = 50_000  # for each row, in the several passes that one from cross-products replaces
_LEAST_BLOCK = 9  # rows; a smaller block costs about as much for each of its own


def _chain(structure: Structure) -> Plan | None:
    if not (dynamics := dynamics_of(structure)):
        return None
    is_cheaper = _STATE_ENTRY * dynamics.size**2 < max(structure.largest_unit, _LEAST_BLOCK) ** 2
    one = structure.parts[0] if isinstance(structure, ByLevel) else structure
    is_plain = len(list(one.walk())) == 1  # its transitions are then sparse
    return chained(structure, dynamics) if is_cheaper or is_plain or forced else None


def _neighbours(structure: Structure) -> Plan | None:
    """An approximation, which only the user may ask for."""
    count = asked_neighbours(structure)
    return by_neighbours(structure, count) if count else None


def _sparse(structure: Structure) -> Plan | None:
    rule = SparseRule(
        2 if forced else sizes.SPARSE_FROM,
        sizes.DENSE_BELOW,
        sizes.THINNED_FROM,
        lambda operations, n_rows: bool(forced) or _SPARSE_OPERATION * operations <= n_rows**3,
    )
    is_large = structure.largest_unit >= rule.sparse_from
    return SparseUnits(structure, rule) if is_large and has_effects(structure) else None


# Each gives a plan if the structure offers its form, and that beats the later ones.
FORMS: dict[str, Callable[[Structure], Plan | None]] = {
    "chain": _chain,
    "neighbours": _neighbours,
    "sparse": _sparse,
}


def plan_for(structure: Structure, without: Collection[str] = ()) -> Plan:
    """``without`` are the forms that the likelihood method cannot use."""
    if structure.is_noise:
        return Unlinked(structure)
    names = (name for name in FORMS if name not in without and forced in (None, name))
    plan = next(filter(None, (FORMS[name](structure) for name in names)), Plan(structure))
    plan.may_integrate = forced in (None, "factor")
    return plan


def _corner_blocks(plan: Plan) -> Array:
    """How many effects each unit has, beyond those of the largest set."""
    units = plan.structure.units
    counts = np.zeros(units.max() + 1)
    for effects in plan.crossed_effects[1:]:
        counts += effects.rank * np.bincount(
            units[effects.rows[effects.edges[:-1]]], None, len(counts)
        )
    return counts


def has_sparse_corner(plan: Plan) -> bool:
    """Whether cross-products leave their effects in many independent units, as nesting does."""
    if len(plan.crossed_effects) < 2:
        return False
    blocks = _corner_blocks(plan)
    is_large = blocks.sum() >= sizes.SPARSE_CORNER_FROM
    return bool(is_large and _SPARSE_OPERATION * np.sum(blocks**3) < blocks.sum() ** 3)


def has_cross_products(plan: Plan) -> bool:
    """Whether a Gaussian model of these rows costs least from their cross-products.

    The largest set of effects is eliminated group by group, and the others make one matrix.
    """
    if not plan.crossed_effects or not all(effects.rank for effects in plan.crossed_effects):
        return False
    (first, *others), n_rows = plan.crossed_effects, len(plan.layout)
    blocks = np.array([sum(effects.size for effects in others)], float)
    if has_sparse_corner(plan):
        blocks = _corner_blocks(plan)
    met = np.minimum(np.diff(first.edges) * sum(effects.rank for effects in others), blocks.max())
    n_pairs = first.rank**2 * float(np.sum(met**2.0))
    gib = plan.layout.dense_gib(np.linalg.norm(blocks).astype(int), 8) + 32 * n_pairs / GIB
    is_cheaper = np.sum(blocks**3) + _PAIR * n_pairs <= _ROW_PASS * max(n_rows, 1000)
    return bool(is_cheaper and gib <= plan.layout.memory_limit)
