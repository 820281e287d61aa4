"""Designs averaged over a grid, with equal weights on the levels of the factors."""

from collections.abc import Iterable
from math import prod

import numpy as np
import pandas as pd

from .._design.design import Covariates
from .._support.types import Array
from .variables import Settings, Shift, Variables, as_covariates, columns_by_term


def crossed(settings: Settings) -> dict[str, Array]:
    """For every combination, with the first column outermost: each column's place in its values."""
    shape = [len(values) for values in settings.values()]
    return dict(zip(settings, np.indices(shape).reshape(len(shape), prod(shape)), strict=True))


def _stacked(variables: Variables, settings: Settings, blocks: list[Settings]) -> pd.DataFrame:
    """The combinations of each block in turn. The columns that it lacks have their first value."""
    sizes = [prod(map(len, block.values())) for block in blocks]
    variables.require_memory(sum(sizes), "The levels of the terms")
    places, table = list(map(crossed, blocks)), {}
    for name, values in settings.items():
        own = [each.get(name, np.zeros(n, int)) for each, n in zip(places, sizes, strict=True)]
        table[name] = variables.column(name, values, np.concatenate(own))
    return pd.DataFrame(table, pd.RangeIndex(sum(sizes)))


def _averaged(
    variables: Variables, part: str, cells: Settings, others: Settings, shift: Shift | None
) -> Array:
    """Each term is averaged over its own columns alone, so the whole grid is never built."""
    terms = variables.schema.terms[part]
    settings = {**cells, **others}
    settings |= {name: variables.typical(name) for name in variables.names if name not in settings}
    by_term = columns_by_term(terms)
    reads = [variables.columns_of(factors) for factors, _ in by_term]
    reads[-1] += list(variables.named_offsets.values()) * (part == "mean")
    blocks: list[Settings] = [
        {n: own for n, own in settings.items() if n in names} for names in reads
    ]
    table = _stacked(variables, settings, blocks)
    found = variables.factors_at(terms, table)
    if shift:
        table[shift[0]] = shift[1](table[shift[0]])
        steps = {text: own for text, own in found.items() if variables.is_step(terms, text)}
        found = variables.factors_at(terms, table) | steps
    encoded = variables.encoded(terms, found, len(table))
    if part == "mean":
        unnamed = np.average(variables.unnamed_offset, weights=variables.weights)
        encoded[:, -1] += variables.named_offset(table) + unnamed
    places, first = crossed(cells), 0
    averaged = np.empty((prod(map(len, cells.values())), encoded.shape[1]))
    for (_, own), block in zip(by_term, blocks, strict=True):
        rows = slice(first, first := first + prod(map(len, block.values())))
        focus = {name: len(values) for name, values in block.items() if name in cells}
        means = encoded[rows, own].reshape(prod(focus.values()), -1, len(own)).mean(axis=1)
        at = (
            np.ravel_multi_index([places[name] for name in focus], [*focus.values()])
            if focus
            else 0
        )
        averaged[:, own] = means[at]
    return averaged


def on_grid(
    variables: Variables,
    cells: Settings,
    others: Settings,
    parts: Iterable[str],
    shift: Shift | None = None,
) -> Covariates:
    """A row for each cell. Any column that ``others`` lacks has its typical values."""
    return as_covariates({part: _averaged(variables, part, cells, others, shift) for part in parts})
