"""What ``remove_data`` leaves of a schema: what predictions need, if it is of a kind that is safe.

Safe kinds are the model's own levels, single numbers, knots and breaks. A term that needs anything
else is marked, and `predict` then refuses it by name.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._tables import levels
from .._tables.privacy import holds_data
from .design import Schema
from .expression import TAKE_SETTINGS, Expression
from .terms import Terms, expressions

_OUTER_CALL = re.compile(r"(?:(\w+)\.)?(\w+)\(")
_OF_QUANTILES = re.compile(r"(.*\.)?(nan)?(quantile|percentile|linspace)\(.*\)")


def _is_setting(value: Any) -> bool:
    """Whether it could be knots, levels or a matrix of contrasts, which carry no row labels."""
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index)


def _unsafe_names(schema: Schema, every: list[Expression]) -> list[str]:
    """The caller's values that hold data, other than settings of a spline or a factor."""
    values = schema.scope.values()
    read_as_data = {
        name
        for each in every
        for name in each.values + each.functions
        if name not in each.settings or not values.keys().isdisjoint(each.functions)
    }
    used = {name for each in every for name in each.values + each.functions}
    return [
        name
        for name, value in values.items()
        if (name in read_as_data or name not in used or not _is_setting(value))
        and holds_data(value)
    ]


def _is_safe_state(call: str, state: dict[str, Any], schema: Schema) -> bool:
    """Our splines keep knots. A user's own transform may have memorised its column."""
    match = _OUTER_CALL.match(call)
    is_ours = match and match[2] in TAKE_SETTINGS and match[2] not in schema.scope.values()
    return bool(is_ours) or not any(map(holds_data, state.values()))


def _terms_without_data(terms: Terms, schema: Schema, unsafe: list[str]) -> Terms:
    states = {
        call: state
        for call, state in terms.transform_state.items()
        if _is_safe_state(call, state, schema)
    }
    statistics, emptied = {}, list(terms.emptied)
    for text, expression in expressions(terms.side, schema.variables).items():
        learnt = terms.statistics.get(text, {})
        is_safe = all(
            not np.ndim(value) or _OF_QUANTILES.fullmatch(call) for call, value in learnt.items()
        )
        is_safe &= all(call in states for call in expression.calls & terms.transform_state.keys())
        if is_safe and set(unsafe).isdisjoint(expression.values + expression.functions):
            statistics[text] = learnt
        elif not is_safe:
            emptied.append(text)
    return replace(terms, transform_state=states, statistics=statistics, emptied=emptied)


def _type_without_data(
    name: str, kind: dict[str, Any], schema: Schema, every: list[Expression]
) -> dict[str, Any]:
    """A column keeps the labels that name parameters, and an ordered scale keeps its order."""
    if "levels" not in kind:
        return kind
    readers = [each for each in every if name in each.columns]
    if kind.get("ordered") and any(
        name in each.compared or ".cat." in each.text for each in readers
    ):
        return kind
    coded = {text: own for terms in schema.all_terms for text, own in terms.categories.items()}
    coded |= {curve.term: curve.state["levels"] or [] for curve in schema.curves}
    known = levels.as_index(
        label for each in readers for label in coded.get(each.text, ())
    ).unique()
    kept = [label for label in kind["levels"] if label in known]
    if len(kept) == len(kind["levels"]):
        return kind
    are_numbers = all(isinstance(label, int | float) for label in kind["levels"])
    return {"kind": "number"} if are_numbers else {"kind": "text", "levels": kept}


def schema_without_data(schema: Schema) -> Schema:
    every = [
        expression
        for terms in schema.all_terms
        for expression in expressions(terms.side, schema.variables).values()
    ]
    unsafe = _unsafe_names(schema, every)
    scale = schema.time_scale
    if not any(each.lags for each in every):  # only the summary then reads it, for its step
        scale = replace(scale, phases=(0,), levels=() if scale.unit == "level" else scale.levels)
    return replace(
        schema.with_terms(lambda terms: _terms_without_data(terms, schema, unsafe)),
        scope=schema.scope.without(unsafe),
        time_scale=scale,
        variable_types={
            name: _type_without_data(name, kind, schema, every)
            for name, kind in schema.variable_types.items()
        },
    )
