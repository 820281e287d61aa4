"""The designs, offsets and trials of new rows, encoded as the fitted ones were."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import design_columns
from .._support import limits, messages
from .._support.types import Array
from .._tables import columns, frames, levels
from ..marginals import Marginal
from ..marginals._rows import Response
from . import factors, ordering, variables
from .assemble import keyword_offset
from .design import Covariates, title_of
from .expression import Evaluation, Expression
from .factors import Factor
from .from_arrays import as_columns, as_matrix, keyword_of
from .new_rows import NewRows
from .response import is_missing, read_response
from .terms import Terms, expressions
from .time_scale import reject_repeats

_COPIES = 3  # of a design, while it is being encoded
# Which rows are complete, and a function from those that are used to their design and offset.
_Part = tuple[Array, Callable[[Array], tuple[Array, Array]]]


def _require_repeatable(rows: NewRows, terms: Terms, expression: Expression) -> None:
    removed = [
        n for n in rows.schema.scope.removed if n in expression.values + expression.functions
    ]
    if removed or expression.text in terms.emptied:
        raise ValueError(
            f"The term {expression.text!r} uses {messages.listing(removed) or 'learnt values'}, "
            "which held rows or a list that could be data, so remove_data() removed it. Compute "
            "the term as a column before fitting, or write its constants into the formula."
        )
    if expression.text in terms.sample_bound and not rows.is_fitted_table:
        raise ValueError(
            f"The term {expression.text!r} gives a row a value that depends on the other rows, so "
            "new rows cannot have it. Compute it as a column of both tables, or write it with "
            "fixed numbers, center(), scale() or lag()."
        )


def _with_history(rows: NewRows, terms: Terms, expression: Expression) -> Factor:
    """A lag reaches back into the fitted table, where the new rows do not replace its own."""
    schema, design = rows.schema, rows.design
    known_time = None if design is None else design.lag_time
    series, time = rows.series, rows.time(schema.lag_scale or schema.time_scale, known_time)
    reject_repeats(time, series, rows.labels, "the new data", "lag() needs one row for each time.")
    present = [name for name in expression.columns if name in rows.available]
    table = pd.DataFrame({name: rows.variable(name) for name in present}, index=range(len(rows)))
    if design is not None and known_time is not None:
        history = design.variable_table()
        table = pd.concat([history[expression.columns], table], ignore_index=True)
        series = np.concatenate([design.subset_series, series])
        time = np.concatenate([known_time, time])
    table = table.reindex(columns=expression.columns)
    for name in expression.columns:
        table[name] = variables.conform(
            table[name], schema.variable_types.get(name, {}), table.index
        )
    earlier = partial(ordering.earlier_rows, series, time)
    factor = terms.evaluate(expression, table, schema.scope.names(), earlier, table.index)
    return factor.take(np.arange(len(table) - len(rows), len(table)))


def _factor(rows: NewRows, terms: Terms, expression: Expression) -> Factor:
    _require_repeatable(rows, terms, expression)
    names = rows.schema.scope.names()
    if factors.uses_lag(expression, names) and not rows.lags:
        return _with_history(rows, terms, expression)
    if rows.lags and expression.lags:  # they are then remembered, and no earlier row is read
        known = terms.statistics.get(expression.text, {}) | rows.lags
        terms = replace(terms, statistics={expression.text: known})
    read = expression.unlagged if rows.lags else expression.columns
    table = pd.DataFrame({name: rows.variable(name) for name in read}, index=range(len(rows)))
    table = table.reindex(columns=expression.columns) if rows.lags else table
    return terms.evaluate(expression, table, names, np.arange, rows.labels)


def _by_formula(rows: NewRows, terms: Terms) -> _Part:
    parts = expressions(terms.side, rows.schema.variables)
    found = {text: _factor(rows, terms, expression) for text, expression in parts.items()}
    lacks_value = np.any(
        [np.zeros(len(rows), bool), *(f.is_missing for f in found.values())], axis=0
    )

    def encode(used: Array) -> tuple[Array, Array]:
        chosen = {text: factor.take(np.flatnonzero(used)) for text, factor in found.items()}
        return terms.encode(chosen, rows.labels[used])

    return ~lacks_value, encode


def _by_matrix(rows: NewRows, values: Any, names: list[str], what: str) -> _Part:
    if values is None and names in (["Intercept"], []):
        values = np.ones((len(rows), len(names)))
    if values is None:
        raise ValueError(f"The model has more than one design, so new rows need {what}=.")
    frame = as_columns(values, what).reset_index(drop=True)
    if hasattr(values, "columns") and not isinstance(values.columns, pd.RangeIndex):
        # statsmodels calls the constant "const" in arrays, and "Intercept" in formulas.
        pairs = ("const", "Intercept"), ("Intercept", "const")
        constant = {old: new for old, new in pairs if old not in names and new not in frame}
        frame = frames.in_order_of(names, frame.rename(columns=constant), f"The new {what}")
    if frame.shape != (len(rows), len(names)):
        raise ValueError(
            f"The new {what} has shape {frame.shape}, but needs {len(rows)} rows and the columns "
            f"{messages.listing(names)}."
        )

    def encode(used: Array) -> tuple[Array, Array]:
        return as_matrix(frame[used], "the new data", rows.labels[used]), np.zeros(used.sum())

    return frame.notna().all(axis=1).to_numpy(bool), encode


def _require_offsets(rows: NewRows, wanted: list[str]) -> None:
    """A design matrix does not hold the offsets of the formula."""
    for part, terms in rows.schema.terms.items():
        offsets = terms.side.offsets if part in wanted else []
        if offsets and part != "mean":
            raise ValueError(
                f"The {title_of(part)} formula has an offset, which a "
                "design matrix lacks. Give a table with transform=True."
            )
        if offsets and not rows.given.keys() & {"offset", "exposure"}:
            raise ValueError(
                f"The formula has offset({' + '.join(offsets)}), which a design matrix lacks. Give "
                "its values as offset=, or give a table with transform=True."
            )


def covariates(
    rows: NewRows, only_mean: bool = False, usable: Array | bool = True
) -> tuple[Covariates, Array]:
    """Those of the complete rows, and which rows they are."""
    schema = rows.schema
    wanted = ["mean"] if only_mean else list(schema.columns)
    if rows.by_formula:
        n_columns = sum(len(schema.columns[part]) for part in wanted)
        what = f"The design of {len(rows):,} new rows"
        limits.require_memory(
            what, _COPIES * len(rows) * n_columns, rows.memory_limit, "Predict fewer at once"
        )
        parts = [_by_formula(rows, schema.terms[part]) for part in wanted]
    else:
        _require_offsets(rows, wanted)
        given = {**rows.given, "exog": rows.frame}
        parts = [
            _by_matrix(rows, given.get(keyword_of(part)), schema.columns[part], keyword_of(part))
            for part in wanted
        ]
    keywords = {key: rows.keyword(key) for key in ("offset", "exposure")}
    offsets = {key: column for key, column in keywords.items() if column is not None}
    complete = np.all(
        [*(part[0] for part in parts), *(c.notna() for c in offsets.values())], axis=0
    )
    complete &= usable
    if not complete.any():
        return Covariates(np.empty((0, len(schema.mean_names))), np.empty(0)), complete
    found = Covariates.of(
        {name: part[1](complete) for name, part in zip(wanted, parts, strict=True)}
    )
    extra = keyword_offset({key: c[complete] for key, c in offsets.items()}, rows.labels[complete])
    return replace(found, offset=found.offset + extra), complete


def _slopes(rows: NewRows, text: str) -> dict[Any, Array]:
    """With NaN in the rows that lack them."""
    terms = rows.schema.slopes[text]
    complete, encode = _by_formula(rows, terms)
    design = np.full((len(rows), len(terms.columns)), np.nan)
    design[complete] = encode(complete)[0] if complete.any() else 0
    return design_columns(text, terms.columns, design)


def slope_designs(rows: NewRows) -> dict[Any, Array]:
    """The columns of the correlation's formulas."""
    found: dict[Any, Array] = {}
    for text in rows.schema.slopes:
        found |= (own := _slopes(rows, text))
        if (missing := np.isnan(next(iter(own.values())))).any():
            raise ValueError(
                f"The slopes {text!r} are missing in {messages.rows(rows.labels, missing)} of "
                "the new data. Fill them in, or drop those rows."
            )
    return found


def correlation_column(rows: NewRows) -> Callable[[Any], Array]:
    """From a key of a layout's table to its values, for a slope or a column of ids."""
    slopes = cache(partial(_slopes, rows))

    def column(key: Any) -> Array:
        if isinstance(key, tuple):
            return slopes(key[1])[key]
        ids = levels.ids(frames.named_column(rows.frame, key, "the variance"))
        return levels.exact(ids).to_numpy(object)

    return column


def _implied_trials(rows: NewRows) -> Array:
    """The total of the response's two columns, where it is the same whatever is missing."""
    schema = rows.schema
    if not rows.by_formula:
        return np.full(len(rows), np.nan)
    known = pd.DataFrame(np.nan, range(len(rows)), schema.response_variables)
    for name in set(schema.response_variables) & set(rows.available):
        known[name] = columns.uncategorised(frames.named_column(rows.frame, name, "")).astype(float)
    parts = [Expression(text, known) for text in schema.response_parts]
    guesses = (Evaluation(known.fillna(y), schema.scope.names(), np.arange, {}) for y in (0, 1))
    low, high = (sum(part(guess) for part in parts) for guess in guesses)
    return np.where(low == high, low, np.nan)


def trials(rows: NewRows) -> Array | None:
    """From ``trials=``, or from the response's expression if that settles them."""
    if not rows.schema.has_trials:
        return None
    given = rows.keyword("trials")
    counts = (
        _implied_trials(rows) if given is None else columns.numbers(given, "trials", rows.labels)
    )
    unknown = ~(counts >= 1) | (counts != np.round(counts))
    if unknown.any():
        raise ValueError(
            f"The number of trials is unknown or not a positive whole number in "
            f"{messages.rows(rows.labels, unknown)} of the new data. Give trials=."
        )
    return counts


def observed_response(rows: NewRows, marginal: Marginal) -> tuple[Array, Response | None]:
    """Which new rows hold the model's response, and those responses as the fit coded them."""
    schema = rows.schema
    if not set(schema.response_variables) <= set(rows.available):
        return np.zeros(len(rows), bool), None
    names = schema.response_variables
    table = pd.DataFrame(
        {name: levels.tidy(frames.named_column(rows.frame, name, "")) for name in names}
    )
    kind, texts = schema.response_kind, schema.response_parts
    evaluation = Evaluation(table, schema.scope.names(), np.arange, {})
    parts = [Expression(text, table) for text in texts]
    values = [factors.evaluate(part, evaluation, rows.labels).values for part in parts]
    if evaluation.states or evaluation.statistics:
        raise ValueError(
            f"The response {schema.response_name!r} gives a row a value that depends on the other "
            "rows, so new rows cannot have it. Compute it as a column of both tables."
        )
    held = ~is_missing(kind, values)
    if not held.any():
        return held, None
    values, labels = [own[held].reset_index(drop=True) for own in values], rows.labels[held]
    if schema.levels is not None:
        codes = levels.match(values[0], schema.levels, f"The response {schema.response_name!r}")
        if codes.min() < 0:
            raise ValueError(
                f"The response {schema.response_name!r} is none of the fitted categories in "
                f"{messages.rows(labels, codes < 0)} of the new data. Correct or blank it."
            )
        return held, Response(schema.response_name, codes.astype(float), levels=schema.levels)
    status = rows.keyword("status")
    status = None if status is None else status[held].reset_index(drop=True)
    response = read_response(schema.response_name, kind, values, status, labels, marginal)
    Marginal._prepare(marginal, response, labels)
    return held, response
