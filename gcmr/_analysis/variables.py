"""The columns that a response's formulas read, and their terms at chosen values of those."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._design import ordering, variables
from .._design.assemble import keyword_offset
from .._design.design import Covariates
from .._design.expression import take
from .._design.factors import Factor
from .._design.scope import cut_to_rows
from .._design.terms import Terms, expressions
from .._fitting.specification import Specification
from .._support.resources import GIB
from .._support.types import Array
from .._tables import levels

Settings = Mapping[str, list[Any]]  # the values that some columns take
Shift = tuple[str, Callable[[pd.Series], pd.Series]]  # a column, and what is done to its values

_COPIES = 6  # of a design, while it is being encoded


class Variables:
    """Of one response. A column is a *factor* if it is not numbers, or if a term makes it one."""

    def __init__(self, specification: Specification) -> None:
        self.specification, self.design = specification, specification.design
        self.schema = schema = specification.schema_for_new_rows
        assert self.design.frame is not None
        self.table, self.weights = self.design.frame, self.design.weights
        self.expressions = {
            text: expression
            for terms in schema.all_terms
            for text, expression in expressions(terms.side, schema.variables).items()
        }
        keywords = {
            key: schema.keywords[key] for key in ("offset", "exposure") if key in schema.keywords
        }
        self.named_offsets: dict[str, str] = {
            key: name for key, name in keywords.items() if name is not None
        }
        self.has_unnamed_offset = len(self.named_offsets) < len(keywords)
        read = (self.columns_of(terms.side.factors) for terms in schema.terms.values())
        self.names = list(dict.fromkeys([*chain(*read), *self.named_offsets.values()]))
        self._fitted: dict[tuple[int, str], Factor] = {}
        self._levels: dict[str, list[Any] | None] = {}

    def columns_of(self, texts: Iterable[str]) -> list[str]:
        known = (self.expressions[text] for text in texts if text in self.expressions)
        return list(dict.fromkeys(name for expression in known for name in expression.columns))

    def require_memory(self, n_rows: int, what: str) -> None:
        needed = _COPIES * 8 * n_rows * (len(self.specification.regression.names) + 8) / GIB
        if needed > self.specification.memory_limit:
            raise MemoryError(
                f"{what} would have {n_rows:,} rows, which need about {needed:.3g} GiB, above the "
                f"limit of {self.specification.memory_limit:.3g} GiB. Choose some values with at=."
            )

    # Columns

    def levels(self, name: str) -> list[Any] | None:
        """Those of a factor, in the order of its coding; but Week 8 comes before Week 12."""
        if name not in self._levels:
            column, found = self.table[name], None
            codings = [
                known
                for terms in self.schema.terms.values()
                for text, known in terms.categories.items()
                if self.expressions[text].columns == [name]
            ]
            for curve in self.schema.curves:  # the levels of its by
                if name in self.expressions[curve.term].columns and curve.state["levels"]:
                    codings += [own for own in [curve.state["levels"]] if set(own) == set(column)]
            is_coded = bool(codings) and column.nunique() in map(len, codings)
            if is_coded or column.dtype.kind not in "ifmM":
                found = pd.Categorical(column).remove_unused_categories().categories.tolist()
                coded = next((own for own in codings if set(own) == set(found)), found)
                found = levels.in_numbered_order(column) if coded == found else coded
            self._levels[name] = found
        return self._levels[name]

    def typical(self, name: str) -> list[Any]:
        """A factor's levels, or a covariate's mean."""
        if (found := self.levels(name)) is not None:
            return found
        column = self.table[name].dropna()  # a term may have filled them in
        if column.dtype.kind in "mM":
            return [column.mean()]
        weights = None if self.weights is None else self.weights[column.index]
        return [np.average(column.to_numpy(float), weights=weights)]

    def column(self, name: str, values: list[Any], places: Array) -> pd.Series:
        """Some of the values, in the column's fitted type."""
        few = pd.Series(values, name=name, dtype=object if self.levels(name) else None)
        few = variables.conform(few, self.schema.variable_types.get(name, {}), few.index)
        return take(few, places)

    # Factors of the formulas

    def evaluate(self, terms: Terms, text: str, table: pd.DataFrame) -> Factor:
        """On the rows of the subset, of which it returns those in use."""
        design, names = self.design, cut_to_rows(self.schema.scope.names(), self.design.in_subset)

        def earlier(lag: int) -> Array:
            assert design.lag_time is not None
            return ordering.earlier_rows(design.subset_series, design.lag_time, lag)

        factor = terms.evaluate(self.expressions[text], table, names, earlier, table.index)
        return factor.take(self.used)

    @cached_property
    def subset(self) -> pd.DataFrame:
        """The table with the rows that were dropped, which a lag may read."""
        return self.design.variable_table() if len(self.design.dropped["positions"]) else self.table

    @cached_property
    def used(self) -> Array:
        if len(self.subset) == len(self.table):
            return np.arange(len(self.table))
        return (np.cumsum(self.design.in_subset) - 1)[self.design.positions]

    def fitted_factor(self, terms: Terms, text: str) -> Factor:
        if (id(terms), text) not in self._fitted:
            self._fitted[id(terms), text] = self.evaluate(terms, text, self.subset)
        return self._fitted[id(terms), text]

    def is_step(self, terms: Terms, text: str) -> bool:
        """Whether it cuts numbers into classes, as I(age >= 65) does, and so has no slope."""
        expression = self.expressions[text]
        if expression.is_column or any(map(self.levels, expression.columns)):
            return False
        values = self.fitted_factor(terms, text).values
        if text in terms.categories or values.ndim > 1:
            return text in terms.categories
        return values.dtype.kind == "b" or (bool(expression.compared) and values.nunique() <= 2)

    def factors_at(self, terms: Terms, table: pd.DataFrame) -> dict[str, Factor]:
        """A lag has its row's own value, and what turns on the other rows has its fitted mean."""
        found, rows, names = {}, np.arange(len(table)), self.schema.scope.names()
        for text in terms.side.factors:
            if text not in terms.sample_bound:
                expression = self.expressions[text]
                found[text] = terms.evaluate(expression, table, names, lambda _: rows, table.index)
                continue
            fitted = self.fitted_factor(terms, text)
            found[text] = fitted.take(0 * rows)
            if text not in terms.categories:
                mean = np.average(fitted.values.to_numpy(float), axis=0, weights=self.weights)
                found[text] = replace(found[text], values=0.0 * found[text].values + mean)
        return found

    def typical_row(self) -> pd.DataFrame:
        first = np.zeros(1, int)
        return pd.DataFrame({n: self.column(n, self.typical(n), first) for n in self.names}, [0])

    def require_settable(self, names: Iterable[str], is_averaged: bool) -> None:
        for terms in self.schema.terms.values():
            for text in terms.sample_bound:
                is_set = not set(names).isdisjoint(self.expressions[text].columns)
                if is_set or (is_averaged and text in terms.categories):
                    raise ValueError(
                        f"The term {text!r} gives a row a value that depends on the other rows, so "
                        "it has none at chosen values. Compute it as a column before fitting."
                    )

    # Designs

    def encoded(self, terms: Terms, found: Mapping[str, Factor], n: int) -> Array:
        """The design, with the offset as a last column. A term is NaN where it has no value."""
        valid, lacks = dict(found), {}
        for text, factor in found.items():
            if text in terms.categories:
                is_odd = levels.match(factor.values, terms.categories[text]) < 0
            else:
                values = factor.values.to_numpy(float, na_value=np.nan).reshape(n, -1)
                is_odd = ~np.isfinite(values).all(axis=1)
            if is_odd.any():
                both = pd.concat([factor.values, self.fitted_factor(terms, text).values[:1]])
                valid[text] = replace(factor, values=take(both, np.where(is_odd, n, np.arange(n))))
                lacks[text] = is_odd
        encoded = np.column_stack(terms.encode(valid, pd.RangeIndex(n)))
        for factors, own in columns_by_term(terms):
            for text in lacks.keys() & set(factors):
                encoded[np.flatnonzero(lacks[text])[:, None], own] = np.nan
        return encoded

    def named_offset(self, table: pd.DataFrame) -> Array:
        """From the columns that ``offset=`` and ``exposure=`` name."""
        given = {key: table[name] for key, name in self.named_offsets.items()}
        return keyword_offset(given, table.index)

    @cached_property
    def unnamed_offset(self) -> Array:
        """By row: what they gave as arrays."""
        if not self.has_unnamed_offset:
            return np.zeros(len(self.table))
        terms = self.schema.terms["mean"]
        own = (
            self.fitted_factor(terms, text).values.to_numpy(float) for text in terms.side.offsets
        )
        return self.design.covariates.offset - sum(own) - self.named_offset(self.table)


def columns_by_term(terms: Terms) -> list[tuple[list[str], list[int]]]:
    """The factors of each term and its places in `Variables.encoded`. The offset comes last."""
    places = {name: at for at, name in enumerate(terms.columns)}
    pairs = terms.factors_and_columns.values()
    found = [(factors, [places[name] for name in own]) for factors, own in pairs]
    return [*found, (terms.side.offsets, [-1])]


def as_covariates(encoded: Mapping[str, Array]) -> Covariates:
    return Covariates.of({part: (own[:, :-1], own[:, -1]) for part, own in encoded.items()})
