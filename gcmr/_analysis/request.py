"""The arguments of ``marginal_means``, checked against a fit's columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._tables import levels, times
from .variables import Settings, Shift, Variables

_FEW_VALUES, _FINE = 10, 51
_STEP = 1e-5  # of a column's interquartile range


def column_names(variables: Variables, given: Any, keyword: str) -> list[str]:
    """A term that reads one column, such as ``C(dose)``, stands for that column."""
    names = []
    for name in [given] if np.isscalar(given) else [] if given is None else given:
        own = [str(name)] if str(name) in variables.names else variables.columns_of([str(name)])
        if len(own) != 1 or own[0] not in variables.names:
            raise ValueError(
                f"{keyword} names {name!r}, which is no column of the model's terms."
                f"{messages.suggestion(name, variables.names)} Those are "
                f"{messages.listing(variables.names, 20) or 'none'}."
            )
        names.append(own[0])
    return names


def _values(variables: Variables, name: str, given: Any) -> list[Any]:
    values, known = (
        list(given) if pd.api.types.is_list_like(given) else [given],
        variables.levels(name),
    )
    if not values or len(set(values)) < len(values):
        raise ValueError(f"at[{name!r}] must have one value or several distinct ones.")
    if known is not None:
        codes = levels.match(values, known, f"at[{name!r}]")
        if codes.min() < 0:
            odd = values[codes.argmin()]
            raise ValueError(
                f"{name!r} has no level {odd!r}.{messages.suggestion(odd, known)} Its levels are "
                f"{messages.listing(known, 20)}."
            )
        return [known[code] for code in codes]
    column, fitted = pd.Series(values, name=name), variables.table[name]
    if fitted.dtype.kind == "M":
        return times.in_zone(
            times.read(column, column.index, is_new=True)[0], fitted.dt.tz
        ).tolist()
    is_like = column.dtype.kind == "m" if fitted.dtype.kind == "m" else column.dtype.kind in "iuf"
    if not is_like or not np.isfinite(column).all():
        raise ValueError(f"at[{name!r}] must be finite numbers, not {messages.listing(values)}.")
    return values


def chosen_values(variables: Variables, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(
            f"at must be a dict from columns to values, such as {{'age': 40}}, not {at!r}."
        )
    pairs = zip(column_names(variables, at, "at"), (at or {}).values(), strict=True)
    return {name: _values(variables, name, given) for name, given in pairs}


def fine_values(variables: Variables, name: str) -> list[Any]:
    low, high = variables.table[name].min(), variables.table[name].max()
    return [*(low + (high - low) * share for share in np.linspace(0, 1, _FINE)[:-1]), high]


def _default_values(variables: Variables, name: str, is_first: bool) -> list[Any]:
    if (known := variables.levels(name)) is not None:
        return known
    column = variables.table[name]
    if column.nunique() <= _FEW_VALUES:
        return column.dropna().drop_duplicates().sort_values().tolist()
    if is_first:
        return fine_values(variables, name)
    return column.quantile([0.25, 0.5, 0.75]).drop_duplicates().tolist()


def cells_of(variables: Variables, factors: list[str], by: list[str], at: Settings) -> Settings:
    """The values of the columns that name the means, with ``by`` outermost."""
    names = by + factors
    if len(set(names)) < len(names):
        raise ValueError(f"factor and by name a column twice: {messages.listing(names)}.")
    return {n: at.get(n) or _default_values(variables, n, [n] == factors[:1]) for n in names}


def shifts(variables: Variables, name: str) -> tuple[Shift, Shift, float]:
    """A small step down a column and one up, and their distance. Neither leaves its range.

    Dates and durations count in days.
    """
    column = variables.table[name]
    if variables.levels(name) is not None:
        raise ValueError(
            f"slope={name!r} needs a column that the formula takes as numbers or dates. To compare "
            "its levels, give it as the factor, and call contrast()."
        )
    is_time, low, high = column.dtype.kind in "mM", column.min(), column.max()
    unit = pd.Timedelta(days=1) if is_time else 1.0
    spread = (column.quantile(0.75) - column.quantile(0.25)) / unit or (high - low) / unit
    step = _STEP * (spread or 1.0) * unit

    def inward(values: pd.Series) -> pd.Series:
        values = values.dt.as_unit("ns") if is_time else 1.0 * values
        return values.clip(low + 2 * step, high - 2 * step).where(values.between(low, high), values)

    down, up = (lambda x: inward(x) - step), (lambda x: inward(x) + step)
    return (name, down), (name, up), 2 * step / unit
