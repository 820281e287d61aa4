"""The total variance v of each row, before slopes and known matrices are scaled to a correlation.

It is a product over the outermost sums, each linear in some features of the row. The model is plain
data, so that it serves new rows, and outlives ``remove_data``.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.transforms import BEND_STEP, COMPLEX_STEP, complex_steps, stretches
from .._support.types import Array
from .by_level import ByLevel, level_codes
from .clustered import Noise
from .kinship import Kinship
from .layout import design_key
from .products import Product
from .shares import Slopes
from .structure import Structure
from .sums import Sum

# A factor of v is a dict: its ``terms``, the positions of its ``shares`` among the parameters, and
# the levels ``within`` which it holds, and any `Sum.unit_places`. A term has its ``place`` among
# the shares, and either the ``sources`` of its known diagonals or the description of its slopes.
Factor = dict[str, Any]


def _sources(term: Structure) -> list[Any]:
    if term.diagonal is None:
        return []
    if isinstance(term, Kinship | Noise):
        return [term.source]
    parts = term.parts[:1] if isinstance(term, ByLevel) else term.parts
    return [source for part in parts for source in _sources(part)]


def _of_sum(total: Sum, first: int) -> Factor:
    shares, own = total.block.stretches(first + np.arange(total.own.stop))
    by_slopes, terms = dict(zip(total.slopes, own, strict=True)), []
    for at, part in enumerate(total.parts):
        terms.append({"place": total.places_of_shares[at], "sources": _sources(part)})
        if at in by_slopes:
            slopes = vars(total.slopes[at]) | {"design": None}
            terms[-1] |= {"slopes": slopes, "own": by_slopes[at]}
    return {"shares": shares, "terms": terms, "unit": total.unit_places}


def _factors(structure: Structure, first: int, within: list[Any]) -> Iterator[Factor]:
    if isinstance(structure, Sum) and structure.is_uneven:
        yield _of_sum(structure, first) | {"within": within}
    elif isinstance(structure, Product | ByLevel):
        for at, (part, own) in enumerate(zip(structure.parts, structure.stretches, strict=True)):
            level = (
                [(structure.column, structure.labels, at)] if isinstance(structure, ByLevel) else []
            )
            yield from _factors(part, first + own.start, within + level)
    elif structure.diagonal is not None:
        terms = [{"place": 0, "sources": _sources(structure)}]
        yield {"shares": np.empty(0, int), "terms": terms, "within": within}


def _coefficients(factor: Factor, params: Array) -> Array:
    shares = np.append(params[factor["shares"]], 1 - params[factor["shares"]].sum())
    unit = shares[factor["unit"]].sum() if factor.get("unit") else 1
    parts = [np.ones(1)]  # for the rows outside its levels
    for term in factor["terms"]:
        share = shares[term["place"]]
        own = (
            Slopes(**term["slopes"]).covariance(share, params[term["own"]])
            if "slopes" in term
            else share
        )
        parts.append(np.ravel(own) / unit)
    return np.concatenate(parts)


@dataclass(frozen=True)
class RowVariance:
    factors: list[Factor]
    n_params: int  # of the correlation, or 0 if v is known

    @classmethod
    def of(cls, structure: Structure) -> "RowVariance | None":
        """None if v is 1 in every row."""
        factors = list(_factors(structure, 0, []))
        return cls(factors, len(structure.names)) if factors else None

    @classmethod
    def known(cls, variances: Array) -> tuple["RowVariance", Array]:
        """A model with these values, and its features."""
        factor = {"shares": np.empty(0, int), "terms": [{"place": 0, "sources": []}], "within": []}
        return cls([factor], 0), np.column_stack([0 * variances, variances])

    def without_data(self) -> "RowVariance":
        def bare(term: dict[str, Any]) -> dict[str, Any]:
            return term | {"sources": [source._without_data() for source in term["sources"]]}

        factors = [factor | {"terms": list(map(bare, factor["terms"]))} for factor in self.factors]
        return replace(self, factors=factors)

    def features(self, column: Callable[[Any], Array], labels: pd.Index) -> Array:
        """(rows, any), from the correlation's columns by their keys in a layout's table."""
        blocks: list[Array] = []
        for factor in self.factors:
            is_within, own = np.ones(len(labels), bool), []
            for name, levels, at in factor["within"]:
                is_within &= level_codes(column(name), levels, name, labels) == at
            for term in factor["terms"]:
                if slopes := term.get("slopes"):
                    keys = (design_key(slopes["formula"], name) for name in slopes["columns"])
                    x = list(map(column, keys))
                    own += [first * second for first in x for second in x]
                else:
                    diagonals = (
                        each._diagonal_at(column(each.id), labels) for each in term["sources"]
                    )
                    own.append(math.prod(diagonals, start=np.ones(len(labels))))
            blocks += [~is_within, *(own if is_within.all() else is_within * np.array(own))]
        return np.array(blocks, float).T

    def _by_factor(self, params: Array, features: Array) -> Iterator[tuple[Factor, Array, Array]]:
        coefficients = [_coefficients(factor, params) for factor in self.factors]
        places = stretches(map(len, coefficients))
        for factor, own, place in zip(self.factors, coefficients, places, strict=True):
            yield factor, features[:, place], features[:, place] @ own

    def log(self, params: Array, features: Array) -> Array:
        """Of v, at the correlation's parameters."""
        return np.sum([np.log(values) for *_, values in self._by_factor(params, features)], axis=0)

    def log_slopes(self, params: Array, features: Array) -> Array:
        """(rows, parameters)."""
        slopes = np.zeros((len(features), self.n_params))
        for factor, own, values in self._by_factor(params, features):
            steps = [_coefficients(factor, step).imag for step in complex_steps(params)]
            slopes += own @ np.reshape(steps, (-1, own.shape[1])).T / values[:, None]
        return slopes / COMPLEX_STEP

    def log_bend(self, params: Array, features: Array, weights: Array, directions: Array) -> Array:
        """Second derivatives of the weighted sum of log v, along (any, parameters) directions."""
        bend = np.zeros((len(directions),) * 2)
        for factor, own, values in self._by_factor(params, features):

            def slopes(at: Array, factor: Factor = factor) -> Array:
                steps = at + 1j * COMPLEX_STEP * directions
                return np.imag([_coefficients(factor, step) for step in steps]) / COMPLEX_STEP

            logs = own @ slopes(params).T / values[:, None]
            changes = [slopes(params + h) - slopes(params - h) for h in BEND_STEP * directions]
            bend += np.array(changes) @ (weights / values @ own) / (2 * BEND_STEP)
            bend -= logs.T @ (weights[:, None] * logs)
        return bend
