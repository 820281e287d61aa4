"""Which terms give a row the same value whatever rows come with it, found by trying them."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from .._support.types import Array
from .design import Design, Schema
from .expression import Evaluation, Expression, take
from .factors import Factor, evaluate
from .scope import cut_to_rows
from .terms import Terms, expressions

_MOST_PROBED = 100  # rows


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


def _goes_by_row(expression: Expression, evaluation: Evaluation) -> bool:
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


def _checked(terms: Terms, whole: Evaluation) -> Terms:
    """A factor keeps what it learnt if it then goes by row. np.ones(len(x)) does so without."""
    statistics, bound = dict(terms.statistics), []
    whole = replace(whole, states=copy.deepcopy(terms.transform_state))
    for text, expression in expressions(terms.text, whole.table).items():
        learnt = statistics.get(text, {})
        if expression.is_column or _goes_by_row(expression, replace(whole, statistics=learnt)):
            continue
        statistics[text] = {}
        if not (learnt and _goes_by_row(expression, replace(whole, statistics={}))):
            bound.append(text)
    return replace(terms, statistics=statistics, sample_bound=bound)


def with_terms_checked(schema: Schema, design: Design) -> Schema:
    if not schema.all_terms:
        return schema
    names = cut_to_rows(schema.scope.names(), design.in_subset)
    whole = Evaluation(design.variable_table(), names, np.arange, {})
    schema = replace(
        schema,
        mean=schema.mean and _checked(schema.mean, whole),
        dispersion=schema.dispersion and _checked(schema.dispersion, whole),
        further_terms={part: _checked(own, whole) for part, own in schema.further_terms.items()},
        slopes={text: _checked(terms, whole) for text, terms in schema.slopes.items()},
    )
    # The labels of a column that only refused terms read, such as ids, need not be kept.
    needed = {
        name
        for terms in schema.all_terms
        for text, expression in expressions(terms.text, whole.table).items()
        for name in expression.columns
        if text not in terms.sample_bound
    }
    types = {name: kind for name, kind in schema.variable_types.items() if name in needed}
    return replace(schema, variable_types=types)
