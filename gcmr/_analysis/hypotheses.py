"""What it means for each term of a formula to have no effect, whatever the coding.

A linear predictor is linear in each of its factors: in the indicators of a categorical one, and in
the columns of any other. So a contrast that is a product over factors is found term by term.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from .._design.design import prefix_of
from .._design.factors import Factor
from .._design.terms import Terms
from .._fitting.fit import Fit
from .._support.types import Array
from .._tables import columns
from .grid import crossed
from .polynomials import Powers, related_polynomials, taylor_series
from .variables import Variables, columns_by_term


@dataclass(frozen=True)
class Hypothesis:
    """That the ``contrasts`` of one linear predictor's coefficients are zero."""

    name: str
    response: str
    part: str
    factors: frozenset[Hashable]  # with x and x**2 as ("x", 1) and ("x", 2), where both occur
    # With the other factors' levels weighted equally, and covariates at their means.
    contrasts: Array

    def places(self, fit: Fit) -> Array:
        """Of its linear predictor's coefficients among all the parameters."""
        own = fit.specification.responses[self.response].regression.stretches[self.part]
        return np.arange(len(fit.params))[fit.stretches[self.response]][own]

    def is_within(self, other: "Hypothesis") -> bool:
        is_beside = (self.response, self.part) == (other.response, other.part)
        return is_beside and self.factors < other.factors


def _kronecker(matrices: list[Array]) -> Array:
    return np.kron(matrices[0], _kronecker(matrices[1:])) if matrices else np.ones((1, 1))


class _Codings:
    """Each term's columns at every level and unit column of its factors."""

    def __init__(self, variables: Variables, terms: Terms) -> None:
        self.terms, self.by_term = terms, columns_by_term(terms)[:-1]
        self.variables, self.polynomials = variables, related_polynomials(variables, terms)
        self.typical = variables.factors_at(terms, variables.typical_row())
        self.means = {text: self._mean(text) for text in self.typical}
        blocks = [
            crossed({text: list(self.means[text]) for text in factors})
            for factors, _ in self.by_term
        ]
        sizes = [len(next(iter(block.values()), [0])) for block in blocks]
        variables.require_memory(sum(sizes), "The levels of the terms")
        found = {}
        for text in self.typical:
            own = [
                block.get(text, np.zeros(n, int)) for block, n in zip(blocks, sizes, strict=True)
            ]
            found[text] = self._at(text, np.concatenate(own))
        design = terms.encode(found, pd.RangeIndex(sum(sizes)))[0]
        self.designs = np.split(design, np.cumsum(sizes)[:-1])

    def _mean(self, text: str) -> Array:
        factor = self.typical[text]
        if text in self.terms.categories:
            return np.full(count := len(self.terms.categories[text]), 1 / count)
        return np.full(1, 0.5) if factor.is_boolean else factor.values.to_numpy(float).reshape(-1)

    def _at(self, text: str, places: Array) -> Factor:
        factor = self.typical[text]
        if text in self.terms.categories:
            values = columns.plain(pd.Series(self.terms.categories[text], dtype=object))
        elif factor.values.ndim == 2:
            values = pd.DataFrame(np.eye(factor.values.shape[1]), columns=factor.values.columns)
        else:
            values = pd.Series([1.0])
        return replace(factor, values=values, is_missing=np.zeros(len(values), bool)).take(places)

    def _split(self, factors: list[str]) -> tuple[list[str], Powers]:
        """The factors that are no related polynomials, and the powers in the others' product."""
        powers = sum((self.polynomials.get(text, Counter()) for text in factors), Counter())
        return [text for text in factors if text not in self.polynomials], powers

    def signature(self, factors: list[str]) -> frozenset[Hashable]:
        """A term's is a subset of that of any term which contains it."""
        others, powers = self._split(factors)
        raised = ((name, power + 1) for name, most in powers.items() for power in range(most))
        return frozenset([*others, *raised])

    def _coefficient(self, factors: list[str], powers: Powers) -> float:
        """Of those powers of the centred covariates, in the product of a term's polynomials."""
        own = {text: self.polynomials[text] for text in factors if text in self.polynomials}
        if not own:
            return 1.0
        names, series = taylor_series(self.variables, self.terms, own)
        return series[tuple(powers[name] for name in names)]

    def contrasts(self, effect: list[str]) -> Array:
        """Orthonormal contrasts in its categorical factors, and slopes in its others."""
        (plain, powers), signature = self._split(effect), self.signature(effect)
        weights = {
            text: (helmert if text in self.terms.categories else np.eye)(len(self.means[text]))
            for text in plain
        }
        found = np.zeros(
            (int(np.prod([len(each) for each in weights.values()])), len(self.terms.columns))
        )
        weights |= dict.fromkeys(self.polynomials, np.ones((1, 1)))
        for (factors, own), design in zip(self.by_term, self.designs, strict=True):
            if signature <= self.signature(factors):
                each = [weights.get(text, self.means[text][None]) for text in factors]
                shape = [len(matrix) for matrix in each]
                cells = (_kronecker(each) @ design[:, own]).reshape(*shape, len(own))
                order = [factors.index(text) for text in plain]
                cells = np.moveaxis(cells, order, range(len(order))).reshape(len(found), len(own))
                found[:, own] = self._coefficient(factors, powers) * cells
        return found


_OfTerm = tuple[str, frozenset[Hashable], Array]  # its name, its signature and its contrasts


def _of_formula(variables: Variables, terms: Terms) -> Iterator[_OfTerm]:
    """A term also takes the margins that no earlier one has, as ``a:b`` takes b in ``a / b``."""
    codings = _Codings(variables, terms)
    taken: set[frozenset[str]] = set()
    if variables.specification.marginal._absorbs_intercept:
        taken.add(frozenset())
    for name, (factors, _) in terms.factors_and_columns.items():
        coded = [text for text in factors if text in terms.categories]
        dropped = (set(own) for n in range(len(coded) + 1) for own in combinations(coded, n))
        effects = [[text for text in factors if text not in own] for own in dropped]
        effects = [effect for effect in effects if frozenset(effect) not in taken]
        taken.update(map(frozenset, effects))
        if factors and effects:
            yield name, codings.signature(factors), np.vstack(list(map(codings.contrasts, effects)))


def _of_columns(names: list[str], design: Array) -> Iterator[_OfTerm]:
    """Without a formula, each column that varies is a term."""
    for name, row, column in zip(names, np.eye(len(names)), design.T, strict=True):
        if np.ptp(column):
            yield name, frozenset([name]), row[None]


def hypotheses(fit: Fit) -> list[Hypothesis]:
    """For each response: the terms of the mean in order of degree, and then the other parts'."""
    found = []
    pairs = zip(fit.specification.by_prefix.items(), fit.specification.responses, strict=True)
    for (prefix, own), response in pairs:
        variables = Variables(own) if own.schema.terms else None
        for part, names in own.schema.columns.items():
            if variables:
                terms = _of_formula(variables, variables.schema.terms[part]) if names else iter(())
            else:
                terms = _of_columns(names, own.design.covariates.parts[part][0])
            found += [
                Hypothesis(prefix + prefix_of(part) + name, response, part, factors, rows)
                for name, factors, rows in terms
            ]
    return found
