"""Marginal predictions of one response, or of all in a column for each."""

from typing import Any

from .._fitting.specification import Specification
from .._support.types import Array
from .by_response import for_new_rows, naming_response, side_by_side
from .marginal import Request
from .targets import keywords_of


def predict(
    specification: Specification,
    params: Array,
    new: Any,
    which: str,
    transform: bool,
    by_row: dict[str, Any],
) -> Any:
    """``by_row`` may name one ``response``."""
    by_row, parts = dict(by_row), {}
    chosen = by_row.pop("response", None)
    for name, own in specification.responses.items():
        if chosen is None or specification.response_name(chosen) == name:
            keywords = keywords_of(specification, name, by_row)
            with naming_response(specification, name):
                request = Request(own, new, which, transform, **keywords)
                parts[name] = request.labelled(params[specification.reads[name]])
    if new is None:
        return side_by_side(specification, list(parts.values()))
    return for_new_rows(list(parts), list(parts.values()))
