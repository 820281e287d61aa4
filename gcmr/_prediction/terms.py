"""The terms of a fitted correlation that have an effect for each level."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._structures.areal import Areal
from .._structures.by_level import ByLevel
from .._structures.composite import distinct_labels
from .._structures.kinship import Kinship
from .._structures.layout import crossed_codes, firsts_of
from .._structures.levels import Levels
from .._structures.shares import Slopes
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._support import messages
from .._support.types import Array
from .._tables.levels import as_index


@runtime_checkable
class LinkedLevels(Protocol):
    """A structure whose levels are correlated, and need have no rows."""

    codes: Array  # of the rows' levels

    @property
    def level_labels(self) -> Array: ...

    def level_variances(self) -> Array: ...

    def covariances(self, params: Array, chosen: Array, rows: Array) -> Array:
        """Of some levels with those of some rows."""


@dataclass(frozen=True)
class Term:
    """It adds x' b / sqrt(v) to a row's latent value, where b is the effect of the row's level."""

    fit: Fit
    name: str
    structure: Structure
    params: Array
    share: float
    before: list[Structure]  # the earlier terms of its sum
    rows: Array  # that it serves, among those of the design
    slopes: Slopes | None = None
    own: Array | None = None  # their parameters
    unit: float = 1.0  # of v, as a share

    @property
    def columns(self) -> list[str]:
        return self.slopes.columns if self.slopes else ["Intercept"]

    @cached_property
    def root(self) -> Array:
        """Of the covariance of b, where the level's own variance is 1."""
        if self.slopes and self.own is not None:
            return self.slopes.root(self.share, self.own) / np.sqrt(self.unit)
        return np.sqrt([[self.share / self.unit]])

    @cached_property
    def row_variances(self) -> Array:
        specification, objective = self.fit.specification, self.fit.objective
        model, layout = specification.row_variance, self.structure.layout
        if model is None:
            return np.ones(len(layout))
        features = model.features(layout.column, layout.labels)
        return np.exp(model.log(self.fit.params[objective.of_rows], features))

    @cached_property
    def loadings(self) -> Array:
        """x / sqrt(v), for every row."""
        return (self.slopes.design if self.slopes else 1) / np.sqrt(self.row_variances)[:, None]

    @cached_property
    def lists_all(self) -> bool:
        """Whether it has one copy of some linked levels, of which those with no rows count too."""
        schema, layout = self.fit.specification.schema, self.structure.layout
        is_one = len(self.rows) == len(layout) and (schema.finds_groups or schema.n_groups == 1)
        return is_one and isinstance(self.structure, LinkedLevels)

    @cached_property
    def codes(self) -> Array:
        """Of each row's level, or -1 where it does not serve."""
        term, codes = self.structure, np.full(len(self.structure.layout), -1)
        own = term.codes if isinstance(term, LinkedLevels) else term.units
        groups = term.layout.groups[self.rows]
        codes[self.rows] = own if self.lists_all else crossed_codes(groups, own[self.rows])
        return codes

    @cached_property
    def firsts(self) -> Array:
        """A row of each level that has any."""
        firsts = firsts_of(self.codes[self.rows])
        return self.rows[firsts[firsts < len(self.rows)]]

    @cached_property
    def ids(self) -> Array:
        """For each level, the structure's own number for it."""
        assert isinstance(self.structure, LinkedLevels)
        every = np.arange(len(self.structure.level_variances()))
        return every if self.lists_all else self.structure.codes[self.firsts]

    @cached_property
    def prior(self) -> Array:
        """(levels, w, w)."""
        sizes = np.ones(len(self.firsts))
        if isinstance(self.structure, LinkedLevels):
            sizes = self.structure.level_variances()[self.ids]
        return sizes[:, None, None] * (self.root @ self.root.T)

    @cached_property
    def labels(self) -> list[Any]:
        """With the group's before it where that is needed, joined by colons as in lme4."""
        term, design = self.structure, self.fit.specification.design
        if isinstance(term, LinkedLevels):
            parts = [term.level_labels[self.ids]]
        else:
            assert isinstance(term, Levels)
            parts = [term.layout.column(name)[self.firsts] for name in term.columns]
        if not parts or (not self.lists_all and pd.MultiIndex.from_arrays(parts).has_duplicates):
            parts.insert(0, as_index(design.group_labels).to_numpy()[design.groups[self.firsts]])
        if len(parts) == 1:
            return list(parts[0])
        return [":".join(map(str, each)) for each in zip(*parts, strict=True)]


def _terms(
    fit: Fit, whole: Structure, params: Array, rows: Array
) -> Iterator[tuple[set[str], Term]]:
    """Each with the names by which it goes."""
    if isinstance(whole, ByLevel):
        for at, (part, own) in enumerate(zip(whole.parts, whole.stretches, strict=True)):
            for names, term in _terms(fit, part, params[own], np.flatnonzero(whole.codes == at)):
                yield names | {f"{name}[{whole.labels[at]}]" for name in names}, term
    elif isinstance(whole, Areal | Kinship):
        name = "car" if isinstance(whole, Areal) else whole.source.name
        yield {name}, Term(fit, name, whole, params, 1.0, [], rows)
    elif isinstance(whole, Sum):
        shares, values = whole.block.stretches(params[whole.own])
        shares = np.append(shares, 1 - shares.sum())[whole.places_of_shares]
        by_slopes = dict(zip(whole.slopes, values, strict=True))
        for at, name in enumerate(distinct_labels(whole.term_labels)):
            if isinstance(part := whole.parts[at], Levels | Areal | Kinship):
                sloped = whole.slopes.get(at), by_slopes.get(at)
                placed = params[whole.stretches[at]], shares[at], list(whole.parts[:at]), rows
                is_shared = isinstance(part, Levels)
                names = {name, whole.term_labels[at]} if is_shared else {name}
                yield names, Term(fit, name, part, *placed, *sloped, whole.unit(params))


def terms_named(fit: Fit, name: str) -> list[Term]:
    """Several, where two bars or ``.by`` have split a term."""
    structure, params = fit.specification._structure, fit.params[fit.objective.of_rows]
    known = list(_terms(fit, structure, params, np.arange(len(structure.layout))))
    bare = str(name).removeprefix("corr.").replace(":", ".")
    if found := [term for names, term in known if bare in names or name in names]:
        return found
    choices = list(dict.fromkeys(term.name for _, term in known))
    remedy = f"Those are {messages.listing(choices)}.{messages.suggestion(name, choices)}"
    if not choices:
        remedy = "Write it as a sum with such terms, as (1 | id) does, or use predict_conditional."
    raise ValueError(
        f"{name!r} is no Shared, Related or CAR term of {fit.specification.correlation!r}, which "
        f"alone have effects by level. {remedy}"
    )
