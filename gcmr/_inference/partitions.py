"""The sandwich that suits a design, as the ways in which it divides the rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._fitting.specification import Specification
from .._structures.geometry import along_a_curve, spatial_part
from .._structures.kinship import Kinship
from .._structures.layout import crossed_codes, is_nested
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support import limits
from .._support.types import Array
from .clusters import Clusters, in_several_ways

_ENOUGH_GROUPS = 15  # with fewer, long series and fields are cut into blocks
_LONG = 30  # rows in a group
_SHIFTS = 4  # of the blocks. Their average sandwich is nearly that of Bartlett's kernel.
_FEWEST_BLOCKS = 5

CLUSTER, BY_ROW, SERIAL, SPATIAL = "cluster", "HC2", "HAC (corrected)", "spatial HAC"


@dataclass(frozen=True)
class Partitions:
    """The sandwich is the weighted sum of those of some sets of clusters."""

    name: str
    clusters: list[Clusters]  # none if the rows are too many to be predicted one from another
    are_crossed_effects: bool = False


def _effective_count(codes: Array) -> float:
    """Of the sets of rows, which is near 1 if one has nearly all of them."""
    sizes = np.bincount(codes)
    return float(len(codes) ** 2 / (sizes @ sizes))


def _ways(structure: Structure) -> list[Array]:
    """How the terms divide the rows, without any division that lies within another."""
    terms = structure.parts if isinstance(structure, Sum) else [structure]
    ways: list[Array] = []
    for codes in sorted((term.units for term in terms if not term.is_noise), key=np.max):
        if not any(is_nested(codes, coarser) for coarser in ways):
            ways.append(codes)
    return ways


def _nested(specification: Specification, codes: Array, weight: float = 1) -> Clusters:
    """Clusters that occur as often as the sets of rows that a frequency weight counts."""
    design, clusters = specification.design, Clusters.of(specification.design, codes, weight)
    if design.weights is None or not is_nested(codes, specification.repeating_sets):
        return clusters
    copies = np.ones(len(clusters.copies))
    copies[codes] = design.weights
    return replace(clusters, copies=copies)


def _blocks(
    specification: Specification, sets: Array, places: Array, are_whitened: bool
) -> list[Clusters]:
    """Stretches of neighbouring places, within each independent set of rows.

    Whitened scores keep only what the correlation misses, so short blocks will do. Other scores
    get the length that Lazarus, Lewis, Stock and Watson (2018) advise.
    """
    steps = crossed_codes(sets, places)
    count = steps.max() + 1
    length = 1.5 * count ** (1 / 3) if are_whitened else 1.3 * count**0.5
    length = int(max(min(np.ceil(length), count // _FEWEST_BLOCKS), 1))
    firsts = np.full(sets.max() + 1, count)
    np.minimum.at(firsts, sets, steps)
    shifts = np.unique(np.arange(_SHIFTS) * length // _SHIFTS)
    blocks = (crossed_codes(sets, (steps - firsts[sets] + shift) // length) for shift in shifts)
    return [_nested(specification, codes, 1 / len(shifts)) for codes in blocks]


def default_clusters(specification: Specification) -> Partitions | None:
    """The model's groups, or else those of its random effects. None if it has neither."""
    structure, groups = specification._structure, specification.design.groups
    if max(_effective_count(groups), _effective_count(structure.units)) < _ENOUGH_GROUPS:
        ways = _ways(structure)
        if 1 < len(ways) <= limits.WAYS and min(map(_effective_count, ways)) > 1.5:
            return Partitions(CLUSTER, in_several_ways(specification.design, ways), True)
    codes = groups if groups.any() or structure.is_noise else structure.units
    return Partitions(CLUSTER, [_nested(specification, codes)]) if codes.any() else None


def suited_partitions(specification: Specification, are_whitened: bool = True) -> Partitions:
    structure, design = specification._structure, specification.design
    objective, clusters = specification.objective(), default_clusters(specification)
    if clusters and clusters.are_crossed_effects:
        return clusters
    if clusters and _effective_count(clusters.clusters[0].codes) >= _ENOUGH_GROUPS:
        return clusters
    space = spatial_part(structure)
    line = next((leaf.places for leaf in structure.leaves if leaf.places is not None), None)
    if structure.is_noise and "time" in specification.schema.keywords:
        line = design.time
    has_relatives = any(isinstance(leaf, Kinship) for leaf in structure.leaves)
    can_be_cut = (space or line is not None or has_relatives) and not len(
        objective.method.copula_start
    )
    if clusters and not (can_be_cut and np.bincount(clusters.clusters[0].codes).max() > _LONG):
        return clusters
    name = SPATIAL if space else BY_ROW if line is None else SERIAL
    if are_whitened and objective.method.links_rows and objective.plan.has_no_filter:
        return Partitions(name, [])
    if name == BY_ROW:  # any repeated rows of one animal stay together
        rows = next(iter(_ways_within(structure)), np.arange(len(design)))
        return Partitions(name, [_nested(specification, rows)])
    places = along_a_curve(space.coordinates()) if space else line
    assert places is not None
    return Partitions(name, _blocks(specification, design.groups, places, are_whitened))


def _ways_within(structure: Structure) -> list[Array]:
    """The levels of the terms that have many, the coarsest first."""
    terms = (term for term in structure.parts if not (term.is_noise or isinstance(term, Kinship)))
    many = (term.units for term in terms if _effective_count(term.units) >= _ENOUGH_GROUPS)
    return sorted(many, key=np.max)
