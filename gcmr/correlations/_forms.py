"""From a correlation and the rows to the cheapest structure that its parts allow."""

import numpy as np

from .._support import sizes
from ._base import Correlation
from ._chain import ComposedChain
from ._clustered import Independence
from ._composed import CorrelationSum
from ._identifiability import is_singular, require_identifiable
from ._layout import Layout
from ._parts import Composite
from ._shared import Shared
from ._sparse import SparseUnits
from ._structure import Structure
from ._vecchia import Vecchia


def checked(correlation: Correlation, layout: Layout) -> tuple[Correlation, Structure]:
    """The correlation as it will be fitted, with any noise that it needs, and its structure."""
    structure = correlation._bind(layout) if not isinstance(correlation, Shared) else None
    if structure is None or (correlation._is_composed and is_singular(structure)):
        correlation = CorrelationSum(correlation, Independence())
        structure = correlation._bind(layout)
    structure.require_estimable()
    structure.require_distinct()
    for leaf in structure.leaves:
        leaf.require_tied_repeats(structure)
    if isinstance(structure, Composite):
        require_identifiable(structure, repr(correlation))
    return correlation, structure


def cheapest(structure: Structure, may_be_sparse: bool = True) -> Structure:
    """Dense blocks cost the cube of a unit's rows, and a chain the square of its state a row."""
    if not structure.is_dense:
        return structure
    largest, state_size = np.bincount(structure.units).max(), structure.state_size
    if state_size and (state_size <= 2 or largest > 4 * state_size):
        chain = ComposedChain.along_some_order(structure)
        if chain:
            return chain
    if structure.neighbors:
        return Vecchia(structure)
    has_effects = all(leaf.has_effects for leaf in structure.leaves)
    if may_be_sparse and has_effects and largest >= sizes.SPARSE_FROM:
        return SparseUnits(structure)
    return structure
