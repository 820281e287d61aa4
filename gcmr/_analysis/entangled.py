"""The variables of a formula that no single column of its design stands for."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from .._design.terms import Terms
from ..exceptions import NotApplicableError
from .variables import Variables


@dataclass(frozen=True)
class Entangled:
    names: list[str]  # of the variables
    columns: dict[str, list[str]]  # of the designs that they are in, each with those it reads
    siblings: dict[str, list[str]]  # for any other column of a factor: all those of its term


def _read_by(variables: Variables, terms: Terms, factors: list[str]) -> list[str]:
    """A lag is a variable of its own, and so is a class of numbers, such as I(age >= 65)."""
    names = []
    for text in factors:
        own = variables.expressions[text]
        names += [text] if variables.is_step(terms, text) else [*own.unlagged, *own.lags]
    return list(dict.fromkeys(names))


def find_entangled(variables: Variables, formulas: list[Terms]) -> Entangled:
    """A smooth that has a variable to itself is left out, as it has no single slope."""
    terms = {
        (frozenset(factors), *columns): (factors, columns, set(factors) <= own.categories.keys())
        for own in formulas
        for factors, columns in own.factors_and_columns.values()
    }.values()
    reads = {
        frozenset(factors): _read_by(variables, own, factors)
        for own in formulas
        for factors, _ in own.factors_and_columns.values()
    }
    uses = Counter(name for names in reads.values() for name in names)
    smooths = {curve.term for curve in variables.schema.curves}
    found: dict[str, list[str]] = {}
    siblings: dict[str, list[str]] = {}
    for factors, columns, is_coded in terms:
        names = reads[frozenset(factors)]
        is_shared = any(uses[name] > 1 for name in names)
        if smooths.intersection(factors):
            shared = [name for name in names if uses[name] > 1]
            found |= dict.fromkeys(columns, shared)
        elif is_shared or (len(columns) > 1 and not (is_coded and len(factors) == 1)):
            found |= dict.fromkeys(columns, names)
        elif is_coded:
            siblings |= dict.fromkeys(columns, columns)
    names = list(dict.fromkeys(name for own in found.values() for name in own))
    lagged = [each for each in variables.expressions.values() if each.lags]
    for expression in lagged:
        if not {*expression.lags, *expression.columns}.isdisjoint(names):
            raise NotApplicableError(
                f"The term {expression.text!r} has a lag of a variable that is in several columns, "
                "so that has no single effect. Compute the lag as a column before fitting, or use "
                "to_marginaleffects()."
            )
    found = {
        column: [name for name in own if name in variables.names] for column, own in found.items()
    }
    names = [name for name in names if name in variables.names]
    variables.require_settable(names, False)
    return Entangled(names, found, siblings)


def level_changes(variables: Variables, name: str) -> dict[str, tuple[Any, Any]]:
    """A factor's baseline and each other level, named as their coefficients are."""
    levels = variables.levels(name) or []
    if not levels or variables.table[name].dtype.kind == "b":
        return {name: (False, True)} if levels else {}
    terms = variables.schema.terms["mean"]
    own = [text for text in terms.categories if variables.expressions[text].columns == [name]]
    labels = {f"{[*own, name][0]}[T.{level}]": level for level in levels}
    uncoded = [level for label, level in labels.items() if label not in terms.columns]
    baseline = [*uncoded, *levels][0]
    return {label: (baseline, level) for label, level in labels.items() if level != baseline}
