"""The term ``s(x)``: a cubic spline in the columns of a mixed model.

The basis and its penalty are those of Wood (2017), sections 5.3.1 and 5.3.2. Each curve gets a
straight line, unless it is cyclic, and columns whose penalty is the sum of their squared
coefficients. A term's state is plain data, so that it can be saved.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._support import limits, messages
from .._support.types import Array
from .._tables import columns, levels
from .width import require_room

_USUAL_KNOTS = 10
_RESOLVED = 1e-12  # the least singular value of the penalty's root, against the largest
_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0)


@dataclass(frozen=True)
class Curve:
    """One curve of a term, which has one for each level of its ``by``."""

    name: str
    term: str
    level: int
    columns: list[str]  # any straight line first
    state: Mapping[str, Any]

    @property
    def is_cyclic(self) -> bool:
        return self.state["period"] is not None

    @property
    def penalised(self) -> list[str]:
        return self.columns[not self.is_cyclic :]

    @property
    def gram(self) -> Array:
        """The mean products of its columns over its rows."""
        return self.state["grams"][self.level]

    @property
    def x_name(self) -> str:
        """The first argument, as it was written."""
        depths = np.cumsum([(each in "([{") - (each in ")]}") for each in self.term])
        ends = (at for at, each in enumerate(self.term) if each == "," and depths[at] == 1)
        return self.term[2 : next(ends, -1)].strip("` ")

    def shown(self, x: Array) -> pd.Index:
        """As dates, if it was given those."""
        return _EPOCH + pd.to_timedelta(x, unit="D") if self.state["are_dates"] else pd.Index(x)


def is_learnt(state: Any) -> bool:
    return isinstance(state, dict) and "to_columns" in state


def giving_arguments(state: Mapping[str, Any]) -> dict[str, Any]:
    """A state under which `evaluate` gives x and the codes of the levels, as in training."""
    return {**state, "gives_arguments": True}


def curves_of(text: str, names: list[str], state: Mapping[str, Any]) -> list[Curve]:
    titles = [f"{text}[{level}]" for level in state["levels"] or ()] or [text]
    width = len(names) // len(titles)
    return [
        Curve(title, text, at, names[at * width : (at + 1) * width], state)
        for at, title in enumerate(titles)
    ]


# Arguments


def _as_numbers(x: Any) -> tuple[Array, bool]:
    """With dates and durations in days, and whether they were dates."""
    if np.ndim(x) != 1 or hasattr(x, "__formulaic_metadata__"):
        raise ValueError("s takes one column of numbers or dates. For a factor, use by=.")
    values = pd.Series(x)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif values.dtype == object and values.notna().any():
        first = values.dropna().iloc[0]
        if isinstance(first, pd.Period):
            return _as_numbers(pd.Series(pd.PeriodIndex(values)))
        if isinstance(first, datetime.date):
            values = pd.to_datetime(values)
        elif isinstance(first, datetime.timedelta):
            values = pd.to_timedelta(values)
    if values.dtype.kind == "M":
        return ((values.dt.tz_localize(None) - _EPOCH) / _DAY).to_numpy(), True
    if values.dtype.kind == "m":
        return (values / _DAY).to_numpy(), False
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"s takes numbers or dates, not labels such as {values.dropna().tolist()[:1]}. Convert "
            "them with pd.to_datetime or pd.to_numeric, or use the column as a plain term."
        )
    return values.to_numpy(float, na_value=np.nan), False


def _checked_period(period: Any) -> float | None:
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        period = pd.Timedelta(period) / _DAY
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < np.inf):
        raise ValueError(f"period must be a positive number, in days for dates, not {period!r}.")
    return None if period is None else float(period)


def _as_labels(by: Any) -> pd.Series:
    values = pd.Series(getattr(by, "__wrapped__", by))
    if np.ndim(by) != 1 or (values.dtype.kind in "iuf" and not hasattr(by, "__wrapped__")):
        raise ValueError("by takes a factor. If its numbers are labels, write by=C(...).")
    values = levels.tidy(values)
    return values.mask(values.isin(levels.blanks(values)))


def evaluate(
    state: dict[str, Any],
    x: Any,
    k: Any = None,
    period: Any = None,
    by: Any = None,
    **others: Any,
) -> pd.DataFrame:
    """The columns; or until `learn` has seen the rows in use, x and the codes of the levels."""
    if others or np.ndim(k):
        raise ValueError("s takes one x, and the keywords k, period and by.")
    values, are_dates = _as_numbers(x)
    labels = None if by is None else _as_labels(by)
    if not is_learnt(state):
        period = _checked_period(period)
        state.update(
            k=None if k is None else messages.require_count("k", k, 3 + (period is not None)),
            period=period,
            are_dates=are_dates,
            levels=None if labels is None else pd.Categorical(labels).categories.tolist(),
        )
    codes = np.zeros(len(values))
    if labels is not None:
        codes = np.where(labels.isna(), np.nan, levels.match(labels, state["levels"]))
    if not is_learnt(state) or state.get("gives_arguments"):
        return pd.DataFrame({"x": values, "level": codes})
    if labels is not None and (unseen := set(labels[codes < 0]) - set(state["dropped_levels"])):
        raise ValueError(
            f"by has {messages.listing(unseen)}, which the fit did not see. Its levels are "
            f"{messages.listing(state['levels'])}."
        )
    codes = np.where(codes < 0, np.nan, codes)
    return _by_level(state, basis(state, values), codes)


# The basis


def _cardinal_splines(knots: Array, is_cyclic: bool) -> Any:
    """Each is 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline

    values = np.eye(len(knots) - is_cyclic)
    if is_cyclic:
        return CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
    return CubicSpline(knots, values, bc_type="natural")


def _at(splines: Any, x: Array) -> Array:
    if splines.extrapolate == "periodic":
        return splines(x)
    inside = np.clip(x, splines.x[0], splines.x[-1])
    found, is_beyond = splines(inside), inside != x
    found[is_beyond] += (x - inside)[is_beyond, None] * splines(inside[is_beyond], 1)
    return found


def _roughness_root(splines: Any) -> Array:
    """Its columns' products are the integrals of those of the splines' second derivatives.

    A skewed x gives the penalty eigenvalues 1e20 apart, which only its root can resolve.
    """
    widths, (cubic, square) = np.diff(splines.x)[:, None], splines.c[:2]
    middles, halves = 2 * square + 3 * cubic * widths, 3 * cubic * widths  # they are linear
    return np.vstack([np.sqrt(widths) * middles, np.sqrt(widths / 3) * halves])


def basis(state: Mapping[str, Any], x: Array) -> Array:
    """The columns of one curve."""
    splines = _cardinal_splines(state["knots"], state["period"] is not None)
    return _at(splines, (x - state["origin"]) / state["span"]) @ state["to_columns"]


def _by_level(state: Mapping[str, Any], own: Array, codes: Array) -> pd.DataFrame:
    has_line = state["period"] is None
    keys = ["linear"] * has_line + [str(j + 1) for j in range(own.shape[1] - has_line)]
    if state["levels"] is None:
        return pd.DataFrame(own, columns=keys)
    blocks = [own * (codes == at)[:, None] for at in range(len(state["levels"]))]
    names = [f"{level}.{key}" for level in state["levels"] for key in keys]
    return pd.DataFrame(np.hstack(blocks) + 0 * codes[:, None], columns=names)


def distinct_values(x: Array, period: float | None) -> Array:
    """Or with a period, the distinct shares of it."""
    return np.unique(x if period is None else np.round((x - x.min()) / period, 12) % 1)


def _knots(text: str, x: Array, k: int | None, period: float | None) -> Array:
    least, distinct = x.min(), distinct_values(x, period)
    most, fewest = len(distinct) + (period is not None), 3 + (period is not None)
    if most < (k or fewest):
        remedy = f"Give k={most} or less" if most >= fewest else "Use it as a plain term"
        raise ValueError(
            f"{text!r} has only {len(distinct)} distinct values of x"
            f"{'' if period is None else ' in its period'}, too few for {k or fewest} knots. "
            f"{remedy}."
        )
    shares = np.linspace(0, 1, k or min(_USUAL_KNOTS, most))
    return np.quantile(distinct, shares) if period is None else least + period * shares


def learn(
    text: str,
    state: dict[str, Any],
    arguments: pd.DataFrame,
    labels: pd.Index,
    weights: Any,
    memory_limit: float,
) -> pd.DataFrame:
    """Complete the state from what `evaluate` gave for the rows in use, and give their columns."""
    x, is_cyclic = arguments["x"].to_numpy(), state["period"] is not None
    columns.require_finite(x, f"The x of {text!r}", labels)
    weights = np.ones(len(x)) if weights is None else weights
    used, codes = np.unique(arguments["level"].to_numpy(int), return_inverse=True)
    remedy = "Use a few dozen: the penalty, and not k, sets the smoothness"
    limits.require(f"The k of {text!r}", state["k"] or 0, limits.KNOTS, remedy)
    limits.require(f"The number of curves of {text!r}", len(used), limits.CURVES, "Merge levels")
    knots = _knots(text, x, state["k"], state["period"])
    require_room(repr(text), len(x), len(used) * (len(knots) - 1), memory_limit)
    origin, span = knots[0], knots[-1] - knots[0]
    knots = (knots - origin) / span
    splines = _cardinal_splines(knots, is_cyclic)
    raw = _at(splines, (x - origin) / span)
    centred = linalg.null_space((weights @ raw)[None])
    roots, vectors = (
        each[::-1] for each in np.linalg.svd(_roughness_root(splines) @ centred, False)[1:]
    )
    own = slice(not is_cyclic, None)
    if roots[own][0] < _RESOLVED * roots[-1]:
        gaps = span * np.diff(knots)
        raise ValueError(
            f"The x of {text!r} is so skewed that its knots lie from {gaps.min():.2g} to "
            f"{gaps.max():.2g} apart, which no single smoothness suits. Take its logarithm, as in "
            "s(log(x))."
        )
    to_columns = centred @ vectors[own].T / roots[own]
    first = np.argmax(abs(to_columns) > 1e-3 * abs(to_columns).max(axis=0), axis=0)
    to_columns *= np.sign(to_columns[first, range(len(first))])  # eigenvectors have either sign
    to_columns /= np.sqrt(np.average((raw @ to_columns[:, 0]) ** 2, weights=weights))
    if not is_cyclic:  # its coefficient is a slope for each unit of x
        line = span * (knots - np.average(raw @ knots, weights=weights))
        to_columns = np.column_stack([line, to_columns])
    found = raw @ to_columns
    shares = (weights * (codes == at) for at in range(len(used)))
    state.update(
        dropped_levels=[each for at, each in enumerate(state["levels"] or ()) if at not in used],
        levels=state["levels"] and [state["levels"][at] for at in used],
        knots=knots,
        origin=origin,
        span=span,
        to_columns=to_columns,
        grams=[found.T @ (found * each[:, None]) / each.sum() for each in shares],
        ranges=[(x[codes == at].min(), x[codes == at].max()) for at in range(len(used))],
    )
    return _by_level(state, found, codes)
