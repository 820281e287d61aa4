"""From each format version to the next. They work on the packed state, and import no record.

A field that a version adds with a default needs nothing here.
"""

import re
from collections.abc import Callable
from typing import Any

from .._formula.expansion import expand
from .._formula.tokens import tokenize
from .._formula.tree import parse_response, parse_side

State = dict[str, Any]


def _each_record(state: Any, change: Callable[[State], State]) -> Any:
    if not isinstance(state, dict) or state.get("is") == "plain":
        return state
    if state.get("is") == "mapping":
        items = [(key, _each_record(value, change)) for key, value in state["items"]]
        return {**state, "items": items}
    changed = {name: _each_record(value, change) for name, value in state.items()}
    return change(changed) if "is" in changed else changed


def _plain(value: Any) -> State:
    return {"is": "plain", "value": value}


def _with_backticks(terms: State) -> State:
    """Version 1 keyed the state of scale(`a b`) by "scale(a_b)"."""
    states = terms["transform_state"]["value"]
    for name in set(re.findall(r"`([^`]+)`", terms["text"]["value"])):
        if not name.isidentifier():
            old = "_" * name[0].isdigit() + re.sub(r"\W", "_", name)
            pattern = re.compile(rf"(?<![\w`]){re.escape(old)}(?![\w`])")
            states = {
                f"`{name}`".join(pattern.split(key)): value for key, value in states.items()
            } | states
    return {**terms, "transform_state": _plain(states)}


def _with_success(specification: State) -> State:
    """Version 1 derived it from the labels, where there were two."""
    schema, marginal = specification["schema"], specification["marginal"]["value"]
    if not marginal._takes_trials:
        return specification
    labels = schema["levels"]["value"] or ["first column" if schema["has_trials"]["value"] else 1]
    return {**specification, "schema": {**schema, "success": _plain(str(labels[-1]))}}


def _with_side(terms: State) -> State:
    """Version 2 kept the text of a right side, with its dot written out and its names quoted."""
    terms = dict(terms)
    side = expand(parse_side(terms.pop("text")["value"], "terms"), ())[0]
    fields = {name: _plain(value) for name, value in vars(side).items()}
    return {**terms, "side": {"is": "side", **fields}}


def _with_response_parts(schema: State) -> State:
    """Version 2 kept the text of the response."""
    schema = dict(schema)
    text = schema.pop("response_text")["value"]
    if text is None:
        return schema
    left = parse_response(tokenize(text))
    return {**schema, "response_kind": _plain(left.kind), "response_parts": _plain(left.parts)}


def _with_series(design: State) -> State:
    """In version 2 the series were the groups."""
    dropped = dict(design["dropped"]["value"])
    dropped["series"] = dropped.pop("groups")
    own = {"series": design["groups"], "series_labels": design["group_labels"]}
    return {**design, **own, "dropped": _plain(dropped)}


def _with_stated_variance(specification: State) -> State:
    """Up to version 3, a dispersion part dropped the variance that random slopes imply."""
    options, has_part = specification["options"], specification["schema"]["disp_names"]["value"]
    if has_part is None or options.get("variance", _plain("marginal"))["value"] is not None:
        return specification
    return {**specification, "options": {**options, "variance": _plain("marginal")}}


def _as_of_old_file(design: State) -> State:
    """Version 4 changed how trees, maps, known matrices and levels with slopes meet the rows."""
    return {**design, "is_of_old_file": _plain(True)}


_CHANGES: dict[int, dict[str, Callable[[State], State]]] = {
    1: {"terms": _with_backticks, "specification": _with_success},
    2: {"terms": _with_side, "schema": _with_response_parts, "design": _with_series},
    3: {"specification": _with_stated_variance, "design": _as_of_old_file},
}


def to_next_version(state: State, version: int) -> State:
    return _each_record(state, lambda record: _CHANGES[version].get(record["is"], dict)(record))
