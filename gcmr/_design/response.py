"""Responses of every kind, from one or two columns."""

from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import levels
from .._tables.columns import numbers, uncategorised
from .._tables.numerals import reject_numbers_in_text
from ..marginals import Marginal
from ..marginals._rows import Response

_NO_AND_YES = (
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("0", "1"),
    ("failure", "success"),
    ("negative", "positive"),
    ("absent", "present"),
)


def is_missing(kind: str, columns: list[pd.Series]) -> Array:
    """Rows that say nothing. An interval does so only if both of its ends are open."""
    if kind != "interval":
        return np.any([column.isna().to_numpy() for column in columns], axis=0)
    lower, upper = (
        column.isna() | (column == end)
        for column, end in zip(columns, (-np.inf, np.inf), strict=True)
    )
    return (lower & upper).to_numpy(bool)


def _has_one_order(order: list[Any]) -> bool:
    """Whether the labels themselves say which is the higher."""
    words = tuple(str(label).strip().casefold() for label in order)
    return words in _NO_AND_YES or all(isinstance(label, int | float) for label in order)


def _labelled(name: str, column: pd.Series, labels: pd.Index, marginal: Marginal) -> Response:
    reject_numbers_in_text(column, labels)
    levels.check(column, labels)
    order = levels.in_order(column)
    is_ordered = _has_one_order(order) or (hasattr(column, "cat") and column.cat.ordered)
    fault = f"The labels of the response {name!r} ({messages.listing(order)}) have no order"
    remedy = "Give them one with pandas.Categorical(..., categories=[...], ordered=True)"
    if marginal._absorbs_intercept and len(order) > 2 and not is_ordered:
        raise ValueError(f"{fault}. {remedy}.")
    is_binary = marginal._takes_labels and len(order) == 2
    if is_binary and not (is_ordered or levels.has_declared_order(column)):
        raise ValueError(
            f"{fault}, so either could be the success. {remedy}, with the success last, or name it "
            f"in the formula, as in I({name} == {order[0]!r})."
        )
    return Response(name, levels.match(column, order).astype(float), levels=order)


def _interval(name: str, columns: list[pd.Series], labels: pd.Index) -> Response:
    ends = []
    for column, open_end in zip(map(uncategorised, columns), (-np.inf, np.inf), strict=True):
        is_open = (column.isna() | (column == open_end)).to_numpy()
        finite = numbers(column.mask(is_open, 0), f"The response {name!r}", labels)
        ends.append(np.where(is_open, open_end, finite))
    if np.any(ends[0] > ends[1]):
        raise ValueError(
            f"In the response {name!r}, the lower end is above the upper in "
            f"{messages.rows(labels, ends[0] > ends[1])}. Correct or swap them."
        )
    return Response(name, ends[0], ends[1])


def _with_status(response: Response, status: pd.Series, labels: pd.Index) -> Response:
    if response.upper is not None or response.trials is not None:
        raise ValueError(
            "status= needs a response of one column. With interval(...), leave it out."
        )
    flags = numbers(status, "status", labels)
    odd = (flags != 0) & (flags != 1)
    if odd.any():
        raise ValueError(
            f"status ({status.name!r}) must be 1 for observed and 0 for right-censored, but is "
            f"{messages.listing(np.unique(flags[odd]))} in {messages.rows(labels, odd)}. Recode "
            "it."
        )
    upper = np.where(flags == 1, response.values, np.inf)
    return Response(response.name, response.values, upper, levels=response.levels)


def read_response(
    name: str,
    kind: str,
    columns: list[pd.Series],
    status: pd.Series | None,
    labels: pd.Index,
    marginal: Marginal,
) -> Response:
    first = levels.tidy(columns[0] if marginal._takes_labels else uncategorised(columns[0]))
    if kind == "interval":
        response = _interval(name, columns, labels)
    elif kind == "plain" and first.dtype.kind == "O":
        response = _labelled(name, first, labels, marginal)
    else:
        values = [numbers(column, f"The response {name!r}", labels) for column in columns]
        response = Response(
            name, values[0], trials=values[0] + values[1] if kind == "counts" else None
        )
    return response if status is None else _with_status(response, status, labels)


def success_of(response: Response, kind: str, columns: list[pd.Series]) -> str:
    """In the user's terms, the outcome whose probability a binomial marginal models."""
    if response.levels:
        return str(response.levels[-1])
    if kind == "counts":
        return columns[0].name if isinstance(columns[0].name, str) else "first column"
    return "True" if levels.tidy(columns[0]).dtype.kind == "b" else "1"
