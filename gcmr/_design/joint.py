"""The designs of several responses in one table, and that of the rows that have any of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formula.tree import Formula, parse_formula
from .._structures.layout import scramble
from .._support import messages
from .._support.designs import spans
from .._tables import frames
from ..correlations import Correlation
from ..marginals import Marginal
from ..marginals._continuous import is_linear_gaussian
from .assemble import Assembly, ByRow
from .design import Design, Schema
from .factors import uses_lag
from .from_arrays import design_from_arrays
from .from_formula import design_from_formula, random_terms, response_columns
from .terms import expressions

_OF_ONE_RESPONSE = ("offset", "exposure", "status")


class Part(NamedTuple):
    schema: Schema
    design: Design
    marginal: Marginal
    correlation: Correlation


def _parsed(formulas: Any, marginals: Any) -> dict[str, Formula]:
    """By the names of their responses."""
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise ValueError("joint takes a list of two or more formulas. For one response, use gcmr.")
    parsed = list(map(parse_formula, formulas))
    names = [formula.response.name for formula in parsed]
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
    return dict(zip(names, parsed, strict=True))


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


def _require_same_terms(formulas: dict[str, Formula], available: list[str]) -> None:
    terms = {
        name: {term.identity for term in random_terms(formula, available)}
        for name, formula in formulas.items()
    }
    for first, second in combinations(terms, 2):
        if terms[first] != terms[second]:
            raise ValueError(
                f"The formulas of {first!r} and {second!r} have different terms such as (1 | id), "
                "but one correlation between the rows serves all responses. Give each formula the "
                "same terms, or give them as correlation=."
            )


def _explaining_responses(parts: dict[str, Part], name: str) -> set[str]:
    """The other responses whose values in a row are covariates of this one."""
    schema = parts[name].schema
    read = {
        column
        for terms in schema.terms.values()
        for expression in expressions(terms.side, schema.variables).values()
        for column in expression.columns
        if not uses_lag(expression, schema.scope.names())
    }
    return {
        other
        for other, part in parts.items()
        if other != name and read.intersection(part.schema.response_variables)
    }


def _has_instrument(cause: Design, effect: Design) -> bool:
    """Whether the cause has a covariate that the effect lacks."""
    _, own, other = np.intersect1d(cause.positions, effect.positions, return_indices=True)
    return not spans(effect.covariates.exog[other], cause.covariates.exog[own])


def _check_responses_as_covariates(parts: dict[str, Part]) -> None:
    causes = {name: _explaining_responses(parts, name) for name in parts}
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        raise ValueError(
            f"The responses {messages.listing(error.args[1][1:])} are covariates of each other, "
            "which leaves no joint distribution. Take them out of each other's formulas: their "
            "correlation already links them."
        ) from None
    for effect, cause in ((name, own) for name in parts for own in sorted(causes[name])):
        if _has_instrument(parts[cause].design, parts[effect].design):
            continue
        message = (
            f"The response {cause!r} is a covariate of {effect!r}, and has no covariate of its "
            "own, so only the marginals' shapes can tell its coefficient from their correlation. "
            f"Take it out of that formula, or give {cause!r} a covariate that {effect!r} lacks."
        )
        marginals = parts[cause].marginal, parts[effect].marginal
        is_linear = all(map(is_linear_gaussian, marginals))
        if is_linear and all(parts[name].schema.dispersion is None for name in (cause, effect)):
            raise ValueError(message.replace("only the marginals' shapes", "nothing"))
        messages.warn(message, UserWarning)


def _rows_with_any(
    parts: dict[str, Part], scope: Mapping[str, Any], assembly: Assembly
) -> tuple[Schema, Design]:
    """Its stand-in for a response is a hash of theirs, which gives the rows their ranks."""
    hashes = np.zeros(len(assembly.frame), np.uint64)
    is_used = np.zeros(len(hashes), bool)
    for part in parts.values():
        own = part.design.positions
        hashes[own] = scramble((3 * hashes[own]).view(np.int64) + part.design.ranks)
        is_used[own] = True
    stand_in = pd.Series(
        np.where(is_used, hashes / 2.0**64, np.nan), assembly.frame.index, name=", ".join(parts)
    )
    schema, design = design_from_arrays(stand_in, None, {}, scope, assembly)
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
    memory_limit: float | None,
) -> tuple[Part, dict[str, Part]]:
    """The rows with any response, and each response."""
    parsed, available = _parsed(formulas, marginals), frames.column_names(frame)
    names = list(parsed)
    _require_same_terms(parsed, available)
    with_bars = random_terms(parsed[names[0]], available)
    if isinstance(marginals, Mapping):
        marginals = list(map(_by_response("marginals", marginals, names).get, names))
    own = {key: _by_response(key, getattr(by_row, key), names) for key in _OF_ONE_RESPONSE}
    zeros, parts = _by_response("zero", zero, names), {}
    spoken_for = [name for each in parsed.values() for name in response_columns(each, available)]
    for key, given in own.items():
        spoken_for += [n for each in given.values() for n in frames.names_given(each, frame, key)]

    def assembly_for(keywords: ByRow, marginal: Any, between_rows: Any, missing: str) -> Assembly:
        assembly = Assembly(frame, subset, keywords, marginal, between_rows, missing, memory_limit)
        assembly.may_lack_response, assembly.other_columns = True, spoken_for
        return assembly

    for name, formula, marginal in zip(names, parsed.values(), marginals, strict=True):
        keywords = by_row._replace(**{key: given.get(name) for key, given in own.items()})
        assembly = assembly_for(keywords, marginal, correlation, missing)
        further = {"zero": zeros.get(name)}
        schema, design = design_from_formula(formula, further, scope, assembly, with_bars)
        parts[name] = Part(schema, design, assembly.marginal, assembly.correlation)
    _require_shared_rows(parts)
    _check_responses_as_covariates(parts)
    common = by_row._replace(**dict.fromkeys(_OF_ONE_RESPONSE))
    assembly = assembly_for(common, "gaussian", parts[names[0]].correlation, "drop")
    rows = _rows_with_any(parts, scope, assembly)
    return Part(*rows, assembly.marginal, assembly.correlation), parts
