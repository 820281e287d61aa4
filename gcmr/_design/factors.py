"""The values of one factor of a formula on a table, and which rows lack them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._planning import sizes
from .._support.types import Array
from .._tables import columns, frames, levels, numerals
from .expression import Evaluation, Expression, places_among, take
from .scope import at_rows

_MOST_PROBED = 100  # rows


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
            is_named = isinstance(value, pd.Series) and value.name == text
            values = columns.plain(
                value if is_named else pd.Series(value, name=text), nullable=True
            )
        if len(values) != n_rows:
            raise ValueError(f"{text!r} has {len(values)} values, but the data have {n_rows} rows.")
        absent = pd.isna(values.array) if values.ndim == 1 else values.isna().to_numpy().any(axis=1)
        return cls(frames.renumbered(values), metadata, absent)

    @property
    def is_categorical(self) -> bool:
        kind = getattr(getattr(self.metadata, "kind", None), "value", None)
        return kind == "categorical" or (self.values.ndim == 1 and self.values.dtype.kind == "O")

    @property
    def is_boolean(self) -> bool:
        return not self.is_categorical and self.values.ndim == 1 and self.values.dtype.kind == "b"

    def without_blanks(self, known: Collection[Any] | None = None) -> "Factor":
        """With its blank cells missing, unless a blank is among the ``known`` levels.

        In the fit it is a level only beside a single mark, where it says no.
        """
        blanks = levels.blanks(self.values) if self.is_categorical else []
        if not blanks:
            return self
        if self.values.nunique() == 2 if known is None else any(map(levels.is_blank, known)):
            return self
        is_blank = self.values.isin(blanks).to_numpy()
        return Factor(self.values.mask(is_blank), self.metadata, self.is_missing | is_blank)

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


def uses_smooth(expression: Expression, names: Mapping[str, Any]) -> bool:
    return "s" in expression.functions and "s" not in names


def _on_rows(evaluation: Evaluation, table: pd.DataFrame, rows: Array, back: Array) -> Evaluation:
    """On a ``table`` of some rows, where ``back`` has a place for each of the whole."""
    names = at_rows(evaluation.names, rows, len(back))

    def earlier(lag: int) -> Array:
        return np.append(back, -1)[evaluation.earlier(lag)[rows]]

    return replace(evaluation, table=table, names=names, earlier=earlier)


def _on_complete_rows(expression: Expression, evaluation: Evaluation, complete: Array) -> Factor:
    rows, back = np.flatnonzero(complete), places_among(complete)
    table = take(evaluation.table, rows).apply(columns.plain)
    return _on_all_rows(expression, _on_rows(evaluation, table, rows, back)).take(back)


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
        numerals.reject_numbers_in_text(table[name], labels)
    cause = outcomes[-1]
    assert isinstance(cause, Exception)
    raise ValueError(
        f"The term {expression.text!r} cannot be evaluated: {type(cause).__name__}: {cause}"
    ) from cause


def _probes(factor: Factor, inputs: pd.DataFrame) -> list[Array]:
    """Sets of rows on which a term that learns from its sample would give other values."""
    values = factor.values if factor.values.ndim == 1 else factor.values.iloc[:, 0]
    present = np.flatnonzero(~factor.is_missing)
    keys = pd.factorize(values)[0] if factor.is_categorical else values.to_numpy(float, na_value=0)
    order = present[np.argsort(keys[present], kind="stable")]
    filled = np.flatnonzero(inputs.isna().any(axis=1).to_numpy() & ~factor.is_missing)
    spread = present[::-2][:: 1 + len(present) // (2 * _MOST_PROBED)]
    lowest = np.append(order[: min(len(order) // 3 + 1, _MOST_PROBED)], filled[:2])
    return [rows for rows in (spread, lowest, order[:1], order[-1:]) if len(rows)]


def _on(table: pd.DataFrame, expression: Expression, evaluation: Evaluation) -> Factor:
    """With each row as its own earlier one, since only `lag` may look at other rows."""
    own = replace(evaluation, table=table, earlier=lambda lag: np.arange(len(table)))
    return evaluate(expression, own, table.index)


def goes_by_row(expression: Expression, evaluation: Evaluation) -> bool:
    """Whether it gives a row the same value whatever rows come with it, found by trying."""
    table = evaluation.table[expression.columns]
    try:
        whole = _on(table, expression, evaluation)
    except ValueError:
        return False
    for rows in _probes(whole, table):
        try:
            if whole.take(rows).differs_from(_on(take(table, rows), expression, evaluation)).any():
                return False
        except ValueError:
            if len(rows) > 1:  # a function may fairly refuse a single row
                return False
    return True


class Repeats:
    """The table written out as its frequency weights say, for the terms that learn from it."""

    def __init__(self, weights: Array, notes: list[str]) -> None:
        self.weights, self.notes = np.where(weights > 0, weights, 1.0), notes

    @cached_property
    def rows(self) -> Array:
        counts = self.weights
        if np.any(counts % 1) or counts.sum() > sizes.MOST_REPEATED:
            shares = counts / counts.sum()
            counts = np.maximum(
                np.round(shares * max(sizes.PROPORTIONAL_ROWS, 10 * len(shares))), 1
            )
            error = 0.5 * abs(counts / counts.sum() - shares).sum()
            self.notes.append(
                "Terms that learn from the sample, such as scale() and splines, saw the rows in "
                f"proportion to their weights, with {error:.0e} of the total weight misplaced."
            )
        return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


def evaluate_weighted(
    expression: Expression, evaluation: Evaluation, labels: pd.Index, repeats: Repeats | None
) -> Factor:
    """A term that learns from its sample is evaluated on the rows written out."""
    if repeats is None or expression.is_column or uses_smooth(expression, evaluation.names):
        return evaluate(expression, evaluation, labels)
    trial = replace(evaluation, states={}, statistics={}, learns=True)
    factor = evaluate(expression, trial, labels)
    if not (trial.states or trial.statistics) and goes_by_row(expression, trial):
        return factor
    rows, n_rows = repeats.rows, len(labels)
    firsts = np.searchsorted(rows, np.arange(n_rows))
    written_out = _on_rows(
        evaluation, take(evaluation.table[expression.columns], rows), rows, firsts
    )
    return evaluate(expression, written_out, labels[rows]).take(firsts)
