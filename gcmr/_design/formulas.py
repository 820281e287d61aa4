"""Some formulas, evaluated together on the rows of the subset."""

import builtins
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import columns, frames, levels
from . import syntax, variables
from .assemble import Assembly
from .expression import Evaluation, Expression, places_among
from .scope import Scope, built_in, cut_to_rows
from .terms import Terms, TermsInTraining, parse


def _is_vector(value: Any, n_rows: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (n_rows,)


def _unknown_name(name: str, frame: pd.DataFrame) -> ValueError:
    hint = messages.suggestion(name, frames.column_names(frame))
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
            is_ours = name in built_in() or (is_called and name in ("lag", "Q"))
            value = names.get(name)
            if name not in names or (is_called and not callable(value)):
                if not (is_ours or (hasattr(builtins, name) and name != part.text)):
                    raise _unknown_name(name, frame)
            elif _is_vector(value, len(frame)):
                vectors[name] = value
            elif not (
                is_ours and str(getattr(value, "__module__", "")).startswith(("patsy", "formulaic"))
            ):
                values[name] = value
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
    """Some right sides, those of the correlation, and the ``others`` of the response."""

    def __init__(
        self,
        assembly: Assembly,
        sides: list[str],
        names: Mapping[str, Any],
        others: Sequence[str] = (),
    ) -> None:
        frame, in_subset = assembly.frame, assembly.in_subset
        available = frames.column_names(frame)
        self.assembly = assembly
        self.of_correlation = {
            text: syntax.quote_columns(text, available) for text in assembly.correlation._formulas
        }
        self.sides = list(dict.fromkeys([*sides, *self.of_correlation.values()]))
        self.factors = [factor for side in self.sides for factor in parse(side).factors]
        texts = [*others, *self.factors]
        parts = {text: Expression(text, available) for text in texts}
        vectors, self.values = _from_caller(parts.values(), frame, names)
        if vectors:
            parts = {text: Expression(text, [*available, *vectors]) for text in texts}
        self.expressions = parts
        table = {}
        for name in self.columns_of(texts):
            if name in vectors:
                column = frames.by_row(vectors[name], frame, name, in_subset)
            else:
                column = frames.named_column(frame, name, "the formula")
            table[name] = _formula_column(column[in_subset].reset_index(drop=True))
        self.frame = pd.DataFrame(table, index=pd.RangeIndex(in_subset.sum()))
        self.labels = frame.index[in_subset]
        scope = Scope(cut_to_rows(self.values, in_subset))
        self.evaluation = Evaluation(self.frame, scope.names(), assembly.earlier, {})

    def columns_of(self, texts: Iterable[str]) -> list[str]:
        return list(
            dict.fromkeys(name for text in texts for name in self.expressions[text].columns)
        )

    def drop_incomplete_rows(self) -> None:
        self.training = {}
        for side in self.sides:
            parts = {factor: self.expressions[factor] for factor in parse(side).factors}
            self.training[side] = TermsInTraining(side, parts, self.evaluation, self.labels)
        for part in self.training.values():
            _drop_missing(self.assembly, part)
        self.assembly.require_rows()

    def encoded(self, side: str, drop_intercept: bool = False) -> tuple[Terms, Array, Array]:
        """The encoding, the design and the offset of the complete rows."""
        rows = np.flatnonzero(self.assembly.keep[self.assembly.in_subset])
        return self.training[side].finish(rows, self.assembly.labels, drop_intercept)

    def for_assembly(self) -> dict[str, Any]:
        """Keywords of `Assembly.finish`."""
        names = self.columns_of(self.factors)
        return {
            "variable_table": self.frame[names],
            "slopes": {text: self.encoded(side)[:2] for text, side in self.of_correlation.items()},
            "variables": names,
            "variable_types": {name: variables.describe(self.frame[name]) for name in names},
            "scope": Scope(self.values),
        }
