"""A design from a formula and a table."""

import builtins
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import columns, frames, levels
from . import factors, syntax, variables
from .assemble import Assembly
from .design import Covariates, Design, Schema
from .expression import Evaluation, Expression, places_among, take
from .factors import Factor
from .response import is_missing, response_expressions
from .scope import Scope, built_in, cut_to_rows
from .terms import TermsInTraining, parse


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


class _Table:
    """The rows of the subset, with the columns and the other names that some expressions use."""

    def __init__(self, assembly: Assembly, texts: list[str], names: Mapping[str, Any]) -> None:
        frame, in_subset = assembly.frame, assembly.in_subset
        available = frames.column_names(frame)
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


def _take_response(assembly: Assembly, text: str, table: _Table) -> None:
    kind, parts = response_expressions(text)
    found = [
        factors.evaluate(
            table.expressions[part], replace(table.evaluation, states={}), table.labels
        )
        for part in parts
    ]
    if any(factor.values.ndim != 1 for factor in found):
        raise ValueError(f"The response {text!r} must have one value for each row.")
    back = places_among(assembly.in_subset)
    series = [
        take(_response_column(factor, part), back)
        for factor, part in zip(found, parts, strict=True)
    ]
    if kind == "interval":
        absent = is_missing(kind, series)
    else:
        absent = np.any([factor.take(back).is_missing for factor in found], axis=0)
    assembly.take_response(text.replace("`", ""), kind, series, absent)


def _response_column(factor: Factor, text: str) -> pd.Series:
    column = factor.values.rename(text.strip("`"))
    if factor.is_boolean or column.dtype.kind == "i":  # so that they may be missing
        column = column.astype("boolean" if factor.is_boolean else "Int64")
    return column.astype("category") if factor.metadata and factor.is_categorical else column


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


def _right_sides(parts: syntax.Parts, response: list[str], assembly: Assembly) -> list[str]:
    """The mean's terms and any of the dispersion, with the dot written out."""
    available = frames.column_names(assembly.frame)
    spoken_for = [name for part in response for name in Expression(part, available).columns]
    spoken_for += map(str, [*assembly.named_columns, *assembly.correlation.columns])
    rest = [name for name in map(str, assembly.frame.columns) if name not in spoken_for]
    return [
        syntax.quote_columns(syntax.expand_dot(text, rest), available)
        for text in (parts.mean, parts.dispersion)
        if text is not None
    ]


def design_from_formula(
    formula: str, names: Mapping[str, Any], assembly: Assembly
) -> tuple[Schema, Design]:
    parts = syntax.split_formula(formula)
    response = syntax.quote_columns(parts.response, frames.column_names(assembly.frame))
    response_parts = response_expressions(response)[1]
    texts = _right_sides(parts, response_parts, assembly)
    factor_texts = [factor for text in texts for factor in parse(text).factors]
    assembly.require_rows()
    table = _Table(assembly, response_parts + factor_texts, names)
    _take_response(assembly, response, table)
    training = {
        text: TermsInTraining(
            text,
            {factor: table.expressions[factor] for factor in parse(text).factors},
            table.evaluation,
            table.labels,
        )
        for text in dict.fromkeys(texts)
    }
    for part in training.values():
        _drop_missing(assembly, part)
    assembly.require_rows()
    rows = np.flatnonzero(assembly.keep[assembly.in_subset])
    absorbs = assembly.marginal._absorbs_intercept
    by_text = {text: part.finish(rows, assembly.labels, absorbs) for text, part in training.items()}
    fitted = [by_text[text] for text in texts]
    dispersion = fitted[1][0] if len(fitted) > 1 else None
    return assembly.finish(
        Covariates(*(array for _, *arrays in fitted for array in arrays)),
        fitted[0][0].columns,
        dispersion.columns if dispersion else None,
        table.frame[table.columns_of(factor_texts)],
        formula=formula,
        response_text=response,
        response_variables=table.columns_of(response_parts),
        variables=table.columns_of(factor_texts),
        variable_types={
            name: variables.describe(table.frame[name]) for name in table.columns_of(factor_texts)
        },
        mean=fitted[0][0],
        dispersion=dispersion,
        scope=Scope(table.values),
    )
