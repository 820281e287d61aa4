"""Whether the rows can tell the parts of a sum or product apart, found from their matrices."""

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from .._support.messages import listing
from .._support.resources import generator
from .._support.transforms import Concatenated
from .._support.types import Array
from .by_level import ByLevel
from .composite import Composite
from .layout import arrange, crossed_codes
from .levels import Levels
from .serial import Stationary
from .stacks import in_batches, stacks
from .structure import Structure
from .sums import Sum, terms_of

_WINDOW = 48
_DEPENDENT = 1e-7  # a singular value of slopes of unit length; differences are good to 1e-9
_MOST_BATCHES = 200


def _most_rank(structure: Structure) -> int:
    """A bound on the rank, which spares all but a few sums the trial of their matrix."""
    if isinstance(structure, Levels) and structure.slopes:
        width = len(structure.slopes.columns)
        return int(np.minimum(np.bincount(structure.units), width).sum())
    if structure.alike is not None:
        return int(structure.alike_in_parts.max()) + 1
    if isinstance(structure, ByLevel):
        return _most_rank(structure.parts[0])
    if not structure.parts:
        return len(structure.layout)
    ranks = map(_most_rank, structure.parts)
    bound = sum(ranks) if isinstance(structure, Sum) else math.prod(ranks)
    if any(leaf.alike is None or getattr(leaf, "slopes", None) for leaf in structure.leaves):
        return bound
    # Rows that are alike in every part are alike in the whole.
    return min(bound, crossed_codes(*(leaf.alike_in_parts for leaf in structure.leaves)).max() + 1)


def is_singular(structure: Structure) -> bool:
    """Whether the matrix is singular whatever the parameters."""
    if structure.is_full_rank:
        return False
    if structure.alike is not None:
        return True
    if _most_rank(structure) < len(structure.layout):
        return True
    structure.layout.require_memory(structure.largest_unit, "Add Independence()")
    return any(
        np.linalg.eigvalsh(structure.matrices(structure.starts[0], stack)[0]).min() < 1e-11
        for stack in stacks(*structure.sequence)
    )


def _windows(structure: Composite, leaf: Structure) -> Iterator[Array]:
    """Whole small units, and stretches of large ones in which the leaf's like rows are together."""
    layout = structure.layout
    keys = [layout.positions, layout.time, leaf.units if leaf.alike is None else leaf.alike]
    order, edges = arrange(structure.units, [*keys, leaf.units], layout.ranks)
    states = (each.state_size for each in structure.leaves if isinstance(each, Stationary))
    width = max(_WINDOW, 3 * max(states, default=0))
    sizes = np.diff(edges)
    for size in np.unique(sizes[sizes > 1])[::-1]:
        shifts = np.arange(0, max(size - width, 0) + 1, width - 7)
        firsts = generator(None).permutation((edges[:-1][sizes == size, None] + shifts).ravel())
        windows = order[firsts[:, None] + np.arange(min(size, width))]
        yield windows[:4]
        yield from in_batches(windows[4:])


def _dependent_params(structure: Composite) -> Array:
    """Those that take part in a change that moves no correlation, at an ordinary point."""
    random, count = generator(None), len(structure.names)
    whole = Concatenated(structure.blocks)
    x = whole.free(structure.starts[0]) + random.uniform(-0.3, 0.3, count)
    params, jacobian = whole.natural(x), whole.jacobian(x)
    slopes, dependent = np.zeros((count + 3, count)), np.ones(count, bool)
    orders = [islice(_windows(structure, leaf), _MOST_BATCHES) for leaf in structure.leaves]
    # Any rows that tell the parameters apart settle it, and those of one unit mostly do.
    unit = np.flatnonzero(structure.units == np.bincount(structure.units).argmax())
    count = _WINDOW // len(structure.leaves) + 1
    alike = (unit[leaf.units[unit] == leaf.units[unit[0]]][:count] for leaf in structure.leaves)
    some = np.unique(np.concatenate([unit[:count], *alike]))[None]
    later = iter(lambda: [stack for each in orders for stack in islice(each, 1)], [])
    for batches in chain([[some]], later):
        for stack in batches:
            matrices, pullback = structure.matrices(params, stack)
            for total in slopes:
                total += pullback(random.standard_normal(matrices.shape)) @ jacobian
        lengths = np.linalg.norm(slopes, axis=0)
        _, values, axes = np.linalg.svd(slopes / np.maximum(lengths, 1e-7 * lengths.max() + 1e-100))
        dependent = abs(axes[values < _DEPENDENT]).max(axis=0, initial=0) > 1e-3
        if not dependent.any():
            break
    return dependent


def _is_one_level(structure: Composite) -> bool:
    """Whether its only parameter is the correlation of some rows that share a level."""
    if not (isinstance(structure, Sum) and len(structure.names) == 1) or structure.is_uneven:
        return False
    linked = [part for part in structure.parts if not part.is_noise]
    return len(linked) == 1 and isinstance(linked[0], Levels)


def require_identifiable(structure: Composite, title: str) -> None:
    for term in terms_of(structure):
        if isinstance(term, Levels) and term.units.max() == 0:
            raise ValueError(
                f"All rows share one level of {term.title}, which cannot be "
                "told from the intercept. Name the clusters, as in Shared('id') or with groups=."
            )
    if not structure.names or _is_one_level(structure):
        return
    if (dependent := _dependent_params(structure)).any():
        names = listing(np.array(structure.names)[dependent])
        raise ValueError(
            f"These rows cannot tell the terms of {title} apart: other values of {names} give the "
            "same correlations. Leave a term out, or check that its levels have several rows and "
            "differ from the other terms'."
        )
