"""A design from a formula and a table."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._formula.expansion import RandomTerm, Side, expand
from .._formula.tree import Formula, Left, Sum, parse_side
from .._tables import frames
from . import checks, factors
from .assemble import Assembly
from .design import Covariates, Design, Schema, title_of
from .expression import Expression, places_among, take
from .factors import Factor
from .formulas import Formulas
from .random_terms import as_shared, reject_lost_brackets
from .response import is_missing


def _take_response(assembly: Assembly, left: Left, table: Formulas) -> None:
    evaluation = replace(table.evaluation, states={})
    found = [
        factors.evaluate_weighted(table.expressions[part], evaluation, table.labels, table.repeats)
        for part in left.parts
    ]
    if any(factor.values.ndim != 1 for factor in found):
        raise ValueError(f"The response {left.name!r} must have one value for each row.")
    found = [factor.without_blanks() for factor in found]
    back = places_among(assembly.in_subset)
    series = [
        take(_response_column(factor, part, not assembly.in_subset.all()), back)
        for factor, part in zip(found, left.parts, strict=True)
    ]
    if left.kind == "interval":
        absent = is_missing(left.kind, series)
    else:
        absent = np.any([factor.take(back).is_missing for factor in found], axis=0)
    assembly.take_response(left.name, left.kind, series, absent)


def _response_column(factor: Factor, text: str, has_gaps: bool) -> pd.Series:
    column = factor.values.rename(text.strip("`"))
    if has_gaps and (factor.is_boolean or column.dtype.kind == "i"):
        column = column.astype("boolean" if factor.is_boolean else "Int64")
    return column.astype("category") if factor.metadata and factor.is_categorical else column


def response_columns(formula: Formula, available: Collection[str]) -> list[str]:
    return [name for part in formula.response.parts for name in Expression(part, available).columns]


def random_terms(formula: Formula, available: Collection[str]) -> list[RandomTerm]:
    return expand(formula.mean, available, [])[1]


def _trees(formula: Formula, further: Mapping[str, Any], assembly: Assembly) -> dict[str, Sum]:
    """That of each linear predictor."""
    given = {part: text for part, text in further.items() if text is not None}
    for part in given:
        checks.require_part(assembly.marginal, part, part)
    trees = {"mean": formula.mean} | ({"disp": formula.dispersion} if formula.dispersion else {})
    texts = dict.fromkeys(assembly.marginal._further_parts, "1") | given
    return trees | {part: parse_side(text, part) for part, text in texts.items()}


def _sides(formula: Formula, trees: Mapping[str, Sum], assembly: Assembly) -> dict[str, Side]:
    available = frames.column_names(assembly.frame)
    spoken_for = {
        *response_columns(formula, available),
        *map(str, [*assembly.named_columns, *assembly.correlation.columns]),
    }
    rest = [name for name in map(str, assembly.frame.columns) if name not in spoken_for]
    sides = {}
    for part, tree in trees.items():
        sides[part], with_bars = expand(tree, available, rest)
        if with_bars and part != "mean":
            raise ValueError(
                f"{formula.text!r} has a term such as (1 | id) in its {title_of(part)} part. Put "
                "it among the mean's terms, before the |."
            )
    return sides


def design_from_formula(
    formula: Formula,
    further: Mapping[str, Any],
    names: Mapping[str, Any],
    assembly: Assembly,
    with_bars: list[RandomTerm] | None = None,
) -> tuple[Schema, Design]:
    """``with_bars`` stand for the formula's own terms in brackets, in another spelling."""
    with_bars = with_bars or random_terms(formula, frames.column_names(assembly.frame))
    assembly.set_terms(as_shared(with_bars))
    reject_lost_brackets(formula, assembly.id_columns)
    sides = _sides(formula, _trees(formula, further, assembly), assembly)
    assembly.require_rows()
    table = Formulas(assembly, sides, names, formula.response.parts)
    _take_response(assembly, formula.response, table)
    table.drop_incomplete_rows()
    if not all(term.are_correlated for term in with_bars):
        assembly.set_terms(as_shared(with_bars, table.are_numbers))
    fitted = {part: table.encoded(part) for part in sides}
    terms = {part: found[0] for part, found in fitted.items()}
    return assembly.finish(
        Covariates.of({part: found[1:] for part, found in fitted.items()}),
        {part: own.columns for part, own in terms.items()},
        formula=formula.text,
        response_kind=formula.response.kind,
        response_parts=formula.response.parts,
        response_variables=table.columns_of(formula.response.parts),
        mean=terms.pop("mean"),
        dispersion=terms.pop("disp", None),
        further_terms=terms,
        **table.for_assembly(),
    )
