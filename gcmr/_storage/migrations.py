"""From each format version to the next. They work on the packed state, and import no record.

A field that a version adds with a default needs nothing here.
"""

import re
from collections.abc import Callable
from typing import Any

State = dict[str, Any]


def _each_record(state: Any, change: Callable[[State], State]) -> Any:
    if not isinstance(state, dict) or state.get("is") == "plain":
        return state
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


def _from_version_1(state: State) -> State:
    changes = {"terms": _with_backticks, "specification": _with_success}
    return _each_record(state, lambda record: changes.get(record["is"], dict)(record))


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_version_1}
