"""The effects of a structure, from those that its parts offer."""

from functools import reduce
from typing import Protocol, runtime_checkable

import numpy as np

from .._structures.by_level import ByLevel
from .._structures.effects import Effects, Values, side_by_side
from .._structures.layout import crossed_codes
from .._structures.levels import Levels
from .._structures.products import Product
from .._structures.responses import Responses
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support.types import Array


@runtime_checkable
class HasEffects(Protocol):
    """What a structure has if it may offer the sparse form."""

    has_effects: bool

    def effects(self, rows: Array, copies: Array) -> Effects:
        """For some rows, which are independent where their ``copies`` differ."""


def has_effects(structure: Structure) -> bool:
    leaves = (structure.rows if isinstance(structure, Responses) else structure).leaves
    return all(isinstance(leaf, HasEffects) and leaf.has_effects for leaf in leaves)


def _of_sum(total: Sum, rows: Array, copies: Array) -> Effects:
    pairs = zip(total.parts, total.stretches, strict=True)
    terms = [effects_of(part, rows, copies).reading(own) for part, own in pairs]
    return side_by_side(terms, lambda params, each: total.mixed_loadings(params, each, rows))


def _of_product(product: Product, rows: Array, copies: Array) -> Effects:
    levels = [part for part in product.parts if isinstance(part, Levels)]
    copies = crossed_codes(copies, *(part.units[rows] for part in levels))
    pairs = zip(product.parts, product.stretches, strict=True)
    others = [(part, own) for part, own in pairs if part not in levels]
    if not others:
        return Effects.independent(copies)
    if len(others) == 1:  # which needs only the times or sites that each copy has
        return effects_of(others[0][0], rows, copies).reading(others[0][1])
    factors = (effects_of(part, rows, 0 * copies).reading(own) for part, own in others)
    return reduce(Effects.times, factors).repeated(copies)


def _by_level(whole: ByLevel, rows: Array, copies: Array) -> Effects:
    members = {at: np.flatnonzero(whole.codes[rows] == at) for at in np.unique(whole.codes[rows])}
    levels = [
        effects_of(whole.parts[at], rows[own], copies[own]).reading(whole.stretches[at])
        for at, own in members.items()
    ]
    back = np.argsort(np.concatenate(list(members.values())))

    def in_order(by_level: list[Array]) -> Array:
        return np.vstack(by_level)[back]

    return side_by_side(levels, lambda params, loadings: in_order(loadings), in_order)


def _of_responses(joint: Responses, rows: Array, copies: Array) -> Effects:
    distinct, firsts, back = np.unique(joint.origin[rows], return_index=True, return_inverse=True)
    of_rows, size = effects_of(joint.rows, distinct, copies[firsts]), joint.block.size

    def repeated(params: Array) -> Values:
        values = of_rows.values(params[joint.own])
        return values._replace(loadings=values.loadings[back])

    def between(params: Array) -> Values:
        matrix = joint.block.matrix(params[joint.between])
        precision = np.linalg.inv(matrix).ravel()
        return Values(np.ones((len(rows), 1)), precision, -np.log(np.linalg.det(matrix)))

    links = np.indices((size, size)).reshape(2, -1)
    first = Effects(of_rows.nodes[back], of_rows.size, of_rows.links, repeated)
    return first.times(Effects(joint.response[rows, None], size, links, between))


def effects_of(structure: Structure, rows: Array, copies: Array) -> Effects:
    if isinstance(structure, Sum):
        return _of_sum(structure, rows, copies)
    if isinstance(structure, Product):
        return _of_product(structure, rows, copies)
    if isinstance(structure, Responses):
        return _of_responses(structure, rows, copies)
    if isinstance(structure, ByLevel):
        return _by_level(structure, rows, copies)
    assert isinstance(structure, HasEffects)
    return structure.effects(rows, copies)
