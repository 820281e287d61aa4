"""The designs that the fitted rows would have with some columns set to one value."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._design.design import Covariates
from .._design.expression import take
from .._design.factors import Factor
from .._design.terms import Terms
from .._support.types import Array
from .variables import Shift, Variables, as_covariates


class Counterfactual:
    def __init__(
        self, variables: Variables, values: Mapping[str, Any], shift: Shift | None = None
    ) -> None:
        self.variables, self.values = variables, values
        self.table, self.changed = variables.subset.copy(deep=False), set(values)
        for name, value in values.items():
            self.table[name] = variables.column(name, [value], np.zeros(len(self.table), int))
        self.unshifted = self.table.copy(deep=False)
        if shift:
            self.table[shift[0]] = shift[1](self.table[shift[0]])
            self.changed.add(shift[0])

    def _factor(self, terms: Terms, text: str) -> Factor:
        variables, columns = self.variables, self.variables.expressions[text].columns
        is_held = not self.changed.isdisjoint(columns) and variables.is_step(terms, text)
        if (self.values.keys() if is_held else self.changed).isdisjoint(columns):
            return variables.fitted_factor(terms, text)
        return variables.evaluate(terms, text, self.unshifted if is_held else self.table)

    def _encoded(self, terms: Terms) -> Array:
        variables = self.variables
        found = {text: self._factor(terms, text) for text in terms.side.factors}
        return variables.encoded(terms, found, len(variables.table))

    def covariates(self, parts: Iterable[str]) -> Covariates:
        variables = self.variables
        found = {part: self._encoded(variables.schema.terms[part]) for part in parts}
        found["mean"][:, -1] += variables.unnamed_offset
        if variables.named_offsets:
            found["mean"][:, -1] += variables.named_offset(take(self.table, variables.used))
        return as_covariates(found)

    def variance_features(self) -> Any:
        """Those of the variance that the correlation implies, or None."""
        design, slopes = self.variables.design, self.variables.schema.slopes
        if (implied := self.variables.specification.regression.implied) is None:
            return None
        encoded = {text: self._encoded(terms) for text, terms in slopes.items()}

        def column(key: Any) -> Array:
            if isinstance(key, tuple):
                return encoded[key[1]][:, slopes[key[1]].columns.index(key[2])]
            if key in self.values:
                return np.full(len(design), self.values[key], object)
            return design.table[key][design.positions]

        return implied.features(column, design.labels)
