"""A design from a formula and a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._tables import frames
from . import checks, factors, syntax
from .assemble import Assembly
from .design import Covariates, Design, Schema
from .expression import Expression, places_among, take
from .factors import Factor
from .formulas import Formulas
from .random_terms import split_random_terms
from .response import is_missing, response_expressions


def _take_response(assembly: Assembly, text: str, table: Formulas) -> None:
    kind, parts = response_expressions(text)
    found = [
        factors.evaluate(
            table.expressions[part], replace(table.evaluation, states={}), table.labels
        )
        for part in parts
    ]
    if any(factor.values.ndim != 1 for factor in found):
        raise ValueError(f"The response {text!r} must have one value for each row.")
    back = places_among(assembly.in_subset)
    series = [
        take(_response_column(factor, part), back)
        for factor, part in zip(found, parts, strict=True)
    ]
    if kind == "interval":
        absent = is_missing(kind, series)
    else:
        absent = np.any([factor.take(back).is_missing for factor in found], axis=0)
    assembly.take_response(text.replace("`", ""), kind, series, absent)


def _response_column(factor: Factor, text: str) -> pd.Series:
    column = factor.values.rename(text.strip("`"))
    if factor.is_boolean or column.dtype.kind == "i":  # so that they may be missing
        column = column.astype("boolean" if factor.is_boolean else "Int64")
    return column.astype("category") if factor.metadata and factor.is_categorical else column


def _right_sides(sides: dict[str, str], response: list[str], assembly: Assembly) -> dict[str, str]:
    """With the dot written out."""
    available = frames.column_names(assembly.frame)
    spoken_for = [name for part in response for name in Expression(part, available).columns]
    spoken_for += map(str, [*assembly.named_columns, *assembly.correlation.columns])
    rest = [name for name in map(str, assembly.frame.columns) if name not in spoken_for]
    return {
        part: syntax.quote_columns(syntax.expand_dot(text, rest), available)
        for part, text in sides.items()
    }


def _further_sides(assembly: Assembly, given: Mapping[str, str | None]) -> dict[str, str]:
    sides = dict.fromkeys(assembly.marginal._further_parts, "1")
    for part, text in given.items():
        if text is None:
            continue
        checks.require_part(assembly.marginal, part, part)
        if not isinstance(text, str) or "~" in text.strip().removeprefix("~"):
            raise ValueError(f'{part}= takes the right side of a formula, such as "x + z".')
        sides[part] = text.strip().removeprefix("~")
    return sides


def design_from_formula(
    formula: str, further: Mapping[str, str | None], names: Mapping[str, Any], assembly: Assembly
) -> tuple[Schema, Design]:
    parts = syntax.split_formula(formula)
    mean, shared = split_random_terms(parts.mean)
    others = {} if parts.dispersion is None else {"disp": parts.dispersion}
    others |= _further_sides(assembly, further)
    for part, text in others.items():
        if split_random_terms(text)[1]:
            raise ValueError(
                f"{formula!r} has a term such as (1 | id) in its "
                f"{'dispersion' if part == 'disp' else part} part. Put it among the mean's terms, "
                "before the |."
            )
    assembly.add_terms(shared)
    response = syntax.quote_columns(parts.response, frames.column_names(assembly.frame))
    response_parts = response_expressions(response)[1]
    texts = _right_sides({"mean": mean, **others}, response_parts, assembly)
    assembly.require_rows()
    table = Formulas(assembly, list(texts.values()), names, response_parts)
    _take_response(assembly, response, table)
    table.drop_incomplete_rows()
    absorbs = assembly.marginal._absorbs_intercept
    fitted = {part: table.encoded(text, absorbs) for part, text in texts.items()}
    terms = {part: found[0] for part, found in fitted.items()}
    return assembly.finish(
        Covariates.of({part: found[1:] for part, found in fitted.items()}),
        {part: own.columns for part, own in terms.items()},
        formula=formula,
        response_text=response,
        response_variables=table.columns_of(response_parts),
        mean=terms.pop("mean"),
        dispersion=terms.pop("disp", None),
        further_terms=terms,
        **table.for_assembly(),
    )
