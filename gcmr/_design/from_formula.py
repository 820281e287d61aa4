"""A design from a formula and a table."""

import builtins
import keyword
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _messages
from . import syntax, tables
from .assemble import Assembly
from .design import Covariates, Design, Schema
from .response import response_expressions
from .scope import BUILT_IN, Scope
from .terms import Terms

_OWN_WORDS = ("offset", "cbind", "interval")


def _resolve(
    text: str, frame: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """The columns that the text reads, the caller's vectors among them, and its other values."""
    from formulaic.transforms import TRANSFORMS

    used, others = syntax.names_in(text, frame.columns)
    columns = {name: tables.named_column(frame, name, "the formula") for name in used}
    values = {}
    for name in others:
        is_called = bool(re.search(rf"\b{re.escape(name)}\s*\(", text))
        is_known = name in TRANSFORMS or name in BUILT_IN or (name in _OWN_WORDS and is_called)
        if name in names and not (is_called and (name in _OWN_WORDS or not callable(names[name]))):
            value = names[name]
            if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
                len(frame),
            ):
                columns[name] = tables.by_row(value, frame, name, np.ones(len(frame), bool))
            elif not (is_known and getattr(value, "__module__", "").startswith("patsy")):
                values[name] = value
        elif not (is_known or keyword.iskeyword(name) or (is_called and hasattr(builtins, name))):
            hint = (
                " Write C(x) for a factor."
                if name == "factor"
                else _messages.suggestion(name, frame.columns)
            )
            raise ValueError(
                f"The formula uses {name!r}, which is neither a column of the data nor defined "
                f"where the model is made.{hint}"
            )
    return columns, values


def _for_rows(values: dict[str, Any], keep: np.ndarray) -> Scope:
    """The caller's values, with its tables and matrices cut to the rows in use."""
    cut = {
        name: value[keep].reset_index(drop=True) if isinstance(value, pd.DataFrame) else value[keep]
        for name, value in values.items()
        if isinstance(value, pd.DataFrame | np.ndarray) and value.shape[:1] == keep.shape
    }
    return Scope(values | cut)


def covariate_table(
    columns: Mapping[str, pd.Series], text: str, labels: pd.Index, factors: Collection[Any] = ()
) -> pd.DataFrame:
    """Plain columns for formulaic, refusing those that it would silently misread."""
    table = {name: tables.plain(column) for name, column in columns.items()}
    for name, column in table.items():
        # Inside any other call, as in C(x) or x.str.len(), the user has said what is meant.
        if name in factors or re.search(
            rf"(\bC\(\s*(Q\()?[`'\"]?{re.escape(name)}|{re.escape(name)}`?(\.|\s*[=!]=))", text
        ):
            continue
        tables.reject_numbers_in_text(column, labels, f"; for categories, write C({name})")
        if column.dtype.kind == "f":  # under scale(x), one infinity would spoil every row
            tables.require_finite(np.where(np.isinf(column), column, 0), f"Column {name!r}", labels)
        if column.dtype.kind in "mM":
            raise ValueError(
                f"Column {name!r} holds dates, which a formula cannot use. Convert it to a number "
                "of days, or give it as time=."
            )
    return pd.DataFrame(table, index=pd.RangeIndex(len(labels)))


def _series(value: Any, name: str, length: int) -> pd.Series:
    if np.shape(value) != (length,):
        raise ValueError(f"The response {name!r} must have one value for each row.")
    return pd.Series(value, name=name).reset_index(drop=True)


def _take_response(
    assembly: Assembly, text: str, columns: dict[str, pd.Series], values: dict[str, Any]
) -> None:
    kind, expressions = response_expressions(text)
    n, scope = len(assembly.frame), Scope(values)
    table = pd.DataFrame(
        {name: tables.plain(c) for name, c in columns.items()}, index=pd.RangeIndex(n)
    )
    series = []
    for expression in expressions:
        inputs = table[syntax.names_in(expression, table.columns)[0]]
        try:
            column = _series(scope.evaluate(expression, table), expression.strip("`"), n)
        except TypeError:
            for _, raw in inputs.items():
                tables.reject_numbers_in_text(raw, assembly.frame.index)
            raise
        absent = inputs.isna().any(axis=1).to_numpy()
        if kind != "interval" and column.dtype.kind == "f" and not syntax.reads_other_rows(text):
            made = column.isna().to_numpy() & ~absent & assembly.keep & (inputs.shape[1] > 0)
            tables.require_finite(
                np.where(made, np.nan, 0), f"The response {text!r}", assembly.frame.index
            )
        # A comparison turns a missing value into False, so missing inputs are put back.
        series.append(column.mask(absent) if absent.any() and kind != "interval" else column)
    assembly.take_response(text.replace("`", ""), kind, series)


def design_from_formula(
    formula: str, assembly: Assembly, names: Mapping[str, Any]
) -> tuple[Schema, Design]:
    frame, parts = assembly.frame, syntax.split_formula(formula)
    response = syntax.quote_dotted(parts.response, frame.columns)
    response_columns, response_values = _resolve(response, frame, names)
    spoken_for = {
        *response_columns,
        *(value for value in assembly.given.values() if isinstance(value, str)),
        *assembly.correlation.columns,
    }
    rest = [name for name in frame.columns if name not in spoken_for]
    texts = [
        syntax.expand_dot(syntax.quote_dotted(text, frame.columns), rest)
        for text in (parts.mean, parts.dispersion)
        if text is not None
    ]
    whole = " + ".join(texts)
    columns, values = _resolve(whole, frame, names)
    _take_response(assembly, response, response_columns, response_values)
    for name, column in columns.items():
        assembly.drop(name, column.isna().to_numpy())
    assembly.require_rows()
    # Incomplete rows go first, since one NaN would spoil all of scale(x); but a lag needs them.
    has_lags = syntax.reads_other_rows(whole)
    rows = assembly.in_subset if has_lags else assembly.keep
    chosen = {name: column[rows].reset_index(drop=True) for name, column in columns.items()}
    table = covariate_table(chosen, whole, frame.index[rows])
    scope = _for_rows(values, rows)
    absorbs = assembly.marginal._absorbs_intercept
    by_text = {text: Terms.fit(text, table, scope, absorbs) for text in dict.fromkeys(texts)}
    fitted = [by_text[text] for text in texts]
    if has_lags:
        for terms, design, offset in fitted:
            absent = np.zeros(len(frame), bool)
            absent[rows] = np.isnan(design).any(axis=1) | np.isnan(offset)
            assembly.drop(terms.text, absent)
        assembly.require_rows()
        kept = assembly.keep[rows]
        table = table[kept]
        fitted = [(terms, x[kept], offset[kept]) for terms, x, offset in fitted]
    for terms, design, offset in fitted:
        terms.require_finite(design, offset, assembly.labels)
    dispersion = fitted[1][0] if len(fitted) > 1 else None
    return assembly.finish(
        Covariates(*(array for _, *arrays in fitted for array in arrays)),
        fitted[0][0].columns,
        dispersion.columns if dispersion else None,
        table.reset_index(drop=True),
        formula=formula,
        response_text=response,
        response_variables=list(response_columns),
        variables=list(columns),
        mean=fitted[0][0],
        dispersion=dispersion,
        scope=Scope(values | response_values),
    )
