"""Some formulas, evaluated together on the rows of the subset."""

import builtins
import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._formula.expansion import Side, expand
from .._formula.tree import parse_side
from .._support.types import Array
from .._tables import columns, frames, levels
from . import variables
from .assemble import Assembly
from .expression import Evaluation, Expression, places_among, take
from .factors import Repeats, uses_smooth
from .scope import Scope, built_in, cut_to_rows
from .terms import Terms, TermsInTraining


def _is_vector(value: Any, n_rows: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (n_rows,)


def _unknown_name(name: str, frame: pd.DataFrame) -> ValueError:
    hint = frames.column_hint(name, frame)
    return ValueError(
        f"The formula uses {name!r}, which is neither a column of the data nor defined where the "
        f"model is made.{' Write C(x) for a factor.' if name == 'factor' else hint}"
    )


def _from_caller(
    parts: Iterable[Expression], frame: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The caller's vectors, which count as columns, and its other values that the parts use."""
    vectors, values = {}, {}
    for part in parts:
        for name in part.values + part.functions:
            is_called = name in part.functions
            is_ours = name in built_in() or (is_called and name in ("lag", "Q", "s"))
            value = names.get(name)
            if name not in names or (is_called and not callable(value)):
                if not (is_ours or (hasattr(builtins, name) and name != part.text)):
                    raise _unknown_name(name, frame)
            elif _is_vector(value, len(frame)):
                vectors[name] = value
            elif not (
                is_ours and str(getattr(value, "__module__", "")).startswith(("patsy", "formulaic"))
            ):
                # A copy, or a later change to the caller's list would change the predictions.
                is_mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
                values[name] = copy.copy(value) if is_mutable else value
    return vectors, values


def _formula_column(column: pd.Series) -> pd.Series:
    column = levels.tidy(column)
    return column.cat.remove_unused_categories() if columns.is_category(column) else column


def _drop_missing(assembly: Assembly, part: TermsInTraining) -> None:
    """Blame a column where one of those that a term reads is missing, and otherwise the term."""

    def drop(name: str, absent: Array) -> None:
        assembly.drop(name, np.append(absent, False)[places_among(assembly.in_subset)])

    for text, factor in part.factors.items():
        unexplained = factor.is_missing.copy()
        for name in part.expressions[text].columns if unexplained.any() else ():
            absent = factor.is_missing & part.table[name].isna().to_numpy()
            drop(name, absent)
            unexplained &= ~absent
        drop(text, unexplained)


class Formulas:
    """The linear predictors' sides, the correlation's slopes, and the response's ``others``."""

    def __init__(
        self,
        assembly: Assembly,
        sides: Mapping[str, Side],
        names: Mapping[str, Any],
        others: Sequence[str] = (),
    ) -> None:
        frame, in_subset = assembly.frame, assembly.in_subset
        available = frames.column_names(frame)
        self.assembly, self.sides, self.available = assembly, sides, available
        self.training: dict[tuple[str, str], TermsInTraining] = {}
        every_side = [*sides.values(), *map(self._side_of, assembly.correlation._formulas)]
        self.factors = [factor for side in every_side for factor in side.factors]
        texts = [*others, *self.factors]
        parts = {text: Expression(text, available) for text in texts}
        vectors, self.values = _from_caller(parts.values(), frame, names)
        if vectors:
            self.available = [*available, *vectors]
            parts = {text: Expression(text, self.available) for text in texts}
        self.expressions = parts
        table, rows = {}, np.flatnonzero(in_subset)
        for name in self.columns_of(texts):
            if name in vectors:
                column = frames.by_row(vectors[name], frame, name, in_subset)
            else:
                column = frames.named_column(frame, name, "the formula")
            table[name] = _formula_column(take(column, rows))
        self.frame = pd.DataFrame(table, index=pd.RangeIndex(len(rows)), copy=False)
        self.labels = frame.index if in_subset.all() else frame.index[in_subset]
        scope = Scope(cut_to_rows(self.values, in_subset))
        self.evaluation = Evaluation(self.frame, scope.names(), assembly.timeline.earlier, {})
        weights = assembly.subset_weights
        self.repeats = None if weights is None else Repeats(weights, assembly.notes)

    def _side_of(self, slopes: str) -> Side:
        side, with_bars = expand(parse_side(slopes, "slopes"), self.available)
        if with_bars or side.offsets:
            raise ValueError(f"slopes={slopes!r} must have plain terms, with no | or offset.")
        return side

    def columns_of(self, texts: Iterable[str]) -> list[str]:
        return list(
            dict.fromkeys(name for text in texts for name in self.expressions[text].columns)
        )

    def _trained(self, kind: str, key: str) -> TermsInTraining:
        """A "part" by its name, or "slopes" by their text."""
        if (kind, key) not in self.training:
            side = self.sides[key] if kind == "part" else self._side_of(key)
            for text in set(side.factors) - self.expressions.keys():
                self.expressions[text] = Expression(text, self.available)
            self._check_smooths(side, is_mean=(kind, key) == ("part", "mean"))
            self.training[kind, key] = TermsInTraining(
                side, self.expressions, self.evaluation, self.labels, self.repeats
            )
        return self.training[kind, key]

    def _check_smooths(self, side: Side, is_mean: bool) -> None:
        for text in side.factors:
            expression = self.expressions[text]
            if not uses_smooth(expression, self.evaluation.names):
                continue
            if not is_mean:
                raise ValueError(
                    f"{text!r} is a smooth, which only the mean can have. Use a spline of fixed "
                    "size, such as cr(x, df=4)."
                )
            is_alone = all(len(term) == 1 for term in side.terms if text in term)
            if not is_alone or text in side.offsets or expression.outer_function != "s":
                raise ValueError(
                    f"The smooth in {text!r} must be a term of its own. For a curve in each level "
                    "of a factor g, write g + s(x, by=g)."
                )

    def drop_incomplete_rows(self) -> None:
        parts = [self._trained("part", part) for part in self.sides]
        parts += [self._trained("slopes", text) for text in self.assembly.correlation._formulas]
        for part in parts:
            _drop_missing(self.assembly, part)
        self.assembly.require_rows()

    def are_numbers(self, slopes: str) -> bool:
        """Whether each of their terms is one column of numbers."""
        return not any(
            factor.is_categorical or factor.is_boolean or factor.values.ndim > 1
            for factor in self._trained("slopes", slopes).factors.values()
        )

    def _finished(self, part: TermsInTraining, drop_intercept: bool) -> tuple[Terms, Array, Array]:
        rows = np.flatnonzero(self.assembly.keep[self.assembly.in_subset])
        weights = None if self.repeats is None else self.repeats.weights[rows]
        return part.finish(
            rows, self.assembly.labels, drop_intercept, weights, self.assembly.memory_limit
        )

    def encoded(self, part: str) -> tuple[Terms, Array, Array]:
        """The encoding, the design and the offset of the complete rows."""
        return self._finished(
            self._trained("part", part), self.assembly.marginal._absorbs_intercept
        )

    def for_assembly(self) -> dict[str, Any]:
        """Keywords of `Assembly.finish`."""
        names = self.columns_of(self.factors)
        places = list(map(self.frame.columns.get_loc, names))  # far quicker than a list of labels
        return {
            "variable_table": self.frame.take(places, axis=1),
            "slopes": {
                text: self._finished(self._trained("slopes", text), False)[:2]
                for text in self.assembly.correlation._formulas
            },
            "variables": names,
            "variable_types": {name: variables.describe(self.frame[name]) for name in names},
            "scope": Scope(self.values),
        }
