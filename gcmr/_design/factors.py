"""The values of one factor of a formula on a table, and which rows lack them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.types import Array
from .._tables import columns
from .expression import Evaluation, Expression, places_among, take
from .scope import cut_to_rows


@dataclass(frozen=True)
class Factor:
    """``values`` is a Series, or a DataFrame for a factor of several columns."""

    values: Any
    metadata: Any  # formulaic's, where C() or a transform gave any
    is_missing: Array

    @classmethod
    def of(cls, value: Any, text: str, n_rows: int) -> "Factor":
        metadata = getattr(value, "__formulaic_metadata__", None)
        value = getattr(value, "__wrapped__", value) if metadata else value
        if isinstance(value, dict):
            value = pd.DataFrame({k: v for k, v in value.items() if not str(k).startswith("__")})
        if np.isscalar(value):
            value = np.full(n_rows, value)
        if np.ndim(value) == 2:
            names = getattr(metadata, "column_names", None)
            values = pd.DataFrame(value, columns=None if isinstance(value, pd.DataFrame) else names)
            values = values.astype(float)
        else:
            values = columns.plain(pd.Series(value, name=text), nullable=True)
        if len(values) != n_rows:
            raise ValueError(f"{text!r} has {len(values)} values, but the data have {n_rows} rows.")
        absent = values.isna().to_numpy().reshape(n_rows, -1).any(axis=1)
        return cls(values.reset_index(drop=True), metadata, absent)

    @property
    def is_categorical(self) -> bool:
        kind = getattr(getattr(self.metadata, "kind", None), "value", None)
        return kind == "categorical" or (self.values.ndim == 1 and self.values.dtype.kind == "O")

    @property
    def is_boolean(self) -> bool:
        return not self.is_categorical and self.values.ndim == 1 and self.values.dtype.kind == "b"

    def take(self, rows: Array) -> "Factor":
        return Factor(take(self.values, rows), self.metadata, self.is_missing[rows] | (rows < 0))

    def differs_from(self, other: "Factor") -> Array:
        """By row, beyond rounding."""
        if self.values.shape != other.values.shape:
            return np.ones(len(self.is_missing), bool)
        if self.is_categorical or other.is_categorical:
            ours, theirs = (each.values.to_numpy(object, na_value=None) for each in (self, other))
            return np.asarray(ours != theirs)
        ours, theirs = (each.values.to_numpy(float, na_value=np.nan) for each in (self, other))
        size = np.max(abs(ours), initial=0, where=np.isfinite(ours))
        agree = np.isclose(ours, theirs, 1e-8, 1e-11 * size, equal_nan=True)
        return ~agree.reshape(len(ours), -1).all(axis=1)


def _on_all_rows(expression: Expression, evaluation: Evaluation) -> Factor:
    """A row is missing if its value is, or if that turns on a comparison with a missing value.

    A NaN from invalid arithmetic, as the log of a negative number, is a fault and not missing.
    """
    faults: list[Any] = []
    with np.errstate(all="ignore", invalid="call", call=lambda *fault: faults.append(fault)):
        factor = Factor.of(expression(evaluation), expression.text, len(evaluation.table))
        is_missing = factor.is_missing
        if evaluation.met_unknown:
            otherwise = expression(replace(evaluation, unknown_is=True, learns=False))
            is_missing = is_missing | factor.differs_from(
                Factor.of(otherwise, expression.text, len(is_missing))
            )
    if is_missing.any() and not factor.is_categorical:
        inputs = evaluation.table[expression.columns]
        is_fault = np.isinf(inputs.select_dtypes(float)).any(axis=1) | bool(faults)
        is_fault &= inputs.notna().all(axis=1) & (not uses_lag(expression, evaluation.names))
        is_missing = is_missing & ~is_fault.to_numpy()
    return replace(factor, is_missing=is_missing)


def uses_lag(expression: Expression, names: Mapping[str, Any]) -> bool:
    return "lag" in expression.functions and "lag" not in names


def _on_complete_rows(expression: Expression, evaluation: Evaluation, complete: Array) -> Factor:
    rows, back = np.flatnonzero(complete), places_among(complete)
    narrowed = replace(
        evaluation,
        table=take(evaluation.table, rows).apply(columns.plain),
        names=cut_to_rows(evaluation.names, complete),
        earlier=lambda lag: np.append(back, -1)[evaluation.earlier(lag)[rows]],
    )
    return _on_all_rows(expression, narrowed).take(back)


def _attempts(expression: Expression, evaluation: Evaluation) -> Iterator[Callable[[], Factor]]:
    """The whole table; then categories of numbers as numbers, and only the complete rows."""
    yield partial(_on_all_rows, expression, evaluation)
    inputs = evaluation.table[expression.columns]
    variants = [replace(evaluation, table=inputs)]
    if any(columns.is_category(column) for _, column in inputs.items()):
        as_numbers = {name: columns.uncategorised(column) for name, column in inputs.items()}
        variants.append(replace(evaluation, table=pd.DataFrame(as_numbers)))
        yield partial(_on_all_rows, expression, variants[1])
    complete = inputs.notna().all(axis=1).to_numpy()
    if complete.any() and not complete.all():
        yield from (partial(_on_complete_rows, expression, each, complete) for each in variants)


def evaluate(expression: Expression, evaluation: Evaluation, labels: pd.Index) -> Factor:
    """A function that fails on missing values, or spreads them to every row, is spared them."""
    table = evaluation.table
    if expression.is_column:
        return Factor.of(table[expression.columns[0]], expression.text, len(table))
    known = dict(evaluation.states), dict(evaluation.statistics)
    outcomes: list[Factor | Exception] = []
    for attempt in _attempts(expression, evaluation):
        for learnt, before in zip((evaluation.states, evaluation.statistics), known, strict=True):
            learnt.clear()
            learnt.update(before)
        try:
            factor = attempt()
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            outcomes.append(error)
            continue
        if not factor.is_missing.all():
            return factor
        outcomes.append(factor)
    for outcome in outcomes:
        if isinstance(outcome, Factor):
            return outcome
    for name in expression.columns:
        columns.reject_numbers_in_text(table[name], labels)
    cause = outcomes[-1]
    assert isinstance(cause, Exception)
    raise ValueError(
        f"The term {expression.text!r} cannot be evaluated: {type(cause).__name__}: {cause}"
    ) from cause
