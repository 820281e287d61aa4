"""The designs of several responses in one table, and that of the rows that have any of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import messages
from .._tables import frames
from ..correlations import Correlation
from ..correlations._layout import scramble
from ..marginals import Marginal
from . import syntax
from .assemble import Assembly, ByRow
from .design import Design, Schema
from .from_arrays import design_from_arrays
from .from_formula import design_from_formula

_OF_ONE_RESPONSE = ("offset", "exposure", "status")


class Part(NamedTuple):
    schema: Schema
    design: Design
    marginal: Marginal
    correlation: Correlation


def _response_names(formulas: Any, marginals: Any, frame: pd.DataFrame) -> list[str]:
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise ValueError("joint takes a list of two or more formulas. For one response, use gcmr.")
    available = frames.column_names(frame)
    texts = (
        syntax.quote_columns(syntax.split_formula(own).response, available) for own in formulas
    )
    names = [text.replace("`", "") for text in texts]
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise ValueError(
            f"The response {messages.listing(repeated)} is named twice. Give each response one "
            "formula."
        )
    if not isinstance(marginals, list | tuple | Mapping) or len(marginals) != len(names):
        count = len(marginals) if isinstance(marginals, list | tuple | Mapping) else 1
        raise ValueError(
            f"There are {len(names)} formulas, for {messages.listing(names)}, but {count} in "
            "marginals. Give a list with one marginal for each."
        )
    return names


def _by_response(keyword: str, given: Any, names: list[str]) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"{keyword}= belongs to one response, so it takes a dict, as in "
            f"{keyword}={{{names[0]!r}: ...}}."
        )
    for name in (given or {}).keys() - set(names):
        raise ValueError(
            f"{keyword}= names {name!r}, but the responses are {messages.listing(names)}."
            f"{messages.suggestion(name, names)}"
        )
    return given or {}


def _require_shared_rows(parts: dict[str, Part]) -> None:
    for (first, one), (second, other) in combinations(parts.items(), 2):
        if not np.isin(one.design.positions, other.design.positions).any():
            raise ValueError(
                f"The responses {first!r} and {second!r} are never seen together in a row, so "
                "their correlation cannot be estimated. Put a subject's responses in one row, or "
                "fit them apart."
            )
        if repr(one.correlation) != repr(other.correlation):
            raise ValueError(
                f"The formulas of {first!r} and {second!r} have different terms such as (1 | id), "
                "but one correlation between the rows serves all responses. Give each formula the "
                "same terms, or give them as correlation=."
            )


def _rows_with_any(parts: dict[str, Part], assembly: Assembly) -> tuple[Schema, Design]:
    """Its stand-in for a response is a hash of theirs, which gives the rows their ranks."""
    hashes = np.zeros(len(assembly.frame), np.uint64)
    is_used = np.zeros(len(hashes), bool)
    for part in parts.values():
        own = part.design.positions
        hashes[own] = scramble((3 * hashes[own]).view(np.int64) + part.design.ranks)
        is_used[own] = True
    stand_in = pd.Series(np.where(is_used, hashes / 2.0**64, np.nan), name=", ".join(parts))
    schema, design = design_from_arrays(stand_in, None, {}, assembly)
    notes = [note for note in schema.notes if not note.startswith("Dropped")]
    for name, part in parts.items():
        notes += [f"{name}: {note}" for note in part.schema.notes if note not in notes]
    return replace(schema, notes=notes), design


def joint_designs(
    formulas: Sequence[str],
    frame: pd.DataFrame,
    subset: Any,
    marginals: Any,
    correlation: Any,
    by_row: ByRow,
    zero: Any,
    missing: str,
    scope: Mapping[str, Any],
) -> tuple[Part, dict[str, Part]]:
    """The rows with any response, and each response."""
    names = _response_names(formulas, marginals, frame)
    if isinstance(marginals, Mapping):
        marginals = list(map(_by_response("marginals", marginals, names).get, names))
    own = {key: _by_response(key, getattr(by_row, key), names) for key in _OF_ONE_RESPONSE}
    zeros, parts = _by_response("zero", zero, names), {}

    def assembly_for(keywords: ByRow, marginal: Any, between_rows: Any, missing: str) -> Assembly:
        assembly = Assembly(frame, subset, keywords, marginal, between_rows, missing)
        assembly.may_lack_response = True
        return assembly

    for name, formula, marginal in zip(names, formulas, marginals, strict=True):
        keywords = by_row._replace(**{key: given.get(name) for key, given in own.items()})
        assembly = assembly_for(keywords, marginal, correlation, missing)
        schema, design = design_from_formula(formula, {"zero": zeros.get(name)}, scope, assembly)
        parts[name] = Part(schema, design, assembly.marginal, assembly.correlation)
    _require_shared_rows(parts)
    common = by_row._replace(**dict.fromkeys(_OF_ONE_RESPONSE))
    assembly = assembly_for(common, "gaussian", assembly.correlation, "drop")
    return Part(*_rows_with_any(parts, assembly), assembly.marginal, assembly.correlation), parts
