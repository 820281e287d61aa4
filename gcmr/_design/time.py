"""Times as whole steps on a grid, and what one step is."""

import re
from dataclasses import dataclass
from functools import reduce
from math import gcd
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import _messages
from .._typing import Array
from ..correlations._layout import gaps_within
from .tables import plain

_DAY = 86_400 * 10**6  # clock times are in microseconds
_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}:\d{2}.*)?)?")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_LOCAL_DATE = re.compile(r"\d{1,4}[/.-]\d{1,2}[/.-]\d{1,4}.*")
_NO_GRID = (
    "ARMA and Toeplitz count whole steps. Round the times to a grid, or use Matern on one "
    "coordinate for a series in continuous time."
)
_SEVERAL_SERIES = (
    "If the rows belong to different series, name those with groups=. For repeated times in one "
    "series, use Matern on one coordinate with nugget=True."
)


def _parsed(column: pd.Series, labels: pd.Index) -> pd.Series:
    """Dates from date objects and from text that can be read only one way."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column if column.cat.ordered else _parsed(column.astype(object), labels)
    column = plain(column)
    if column.dtype != object:
        return column
    kind = types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(getattr(value, "tzinfo", None)) for value in column.unique()}
        return pd.to_datetime(column, utc=len(zones) > 1)
    if kind in ("timedelta", "period"):
        return pd.Series(pd.Index(list(column)), name=column.name)
    text = column.astype(str).str.strip()
    distinct = text.unique()
    if all(map(_QUARTER.fullmatch, distinct)):
        return pd.Series(pd.PeriodIndex(text, freq="Q"), name=column.name)
    if all(map(_ISO.fullmatch, distinct)):
        return _from_iso(text, labels)
    if any(map(_LOCAL_DATE.fullmatch, distinct)):
        odd = ~text.str.fullmatch(_ISO.pattern).to_numpy(bool)
        raise ValueError(
            f"The times in {column.name!r} are dates in text whose day and month could swap, or "
            f"that cannot be read: {_messages.listing(text[odd].unique())} in "
            f"{_messages.rows(labels, odd)}. Convert them with pandas.to_datetime(..., format=...)."
        )
    as_numbers = pd.to_numeric(text, errors="coerce")
    return text.astype(object) if as_numbers.hasnans else as_numbers


def _from_iso(text: pd.Series, labels: pd.Index) -> pd.Series:
    zone = r"(?<=\d)(Z|[+-]\d{2}:?\d{2})$"
    wall = pd.to_datetime(text.str.replace(zone, "", regex=True), format="ISO8601", errors="coerce")
    if wall.hasnans:
        bad = wall.isna().to_numpy()
        raise ValueError(
            f"The times in {text.name!r} are not dates in {_messages.rows(labels, bad)} "
            f"({_messages.listing(text[bad])}). Correct them."
        )
    if (wall - wall.dt.normalize()).nunique() == 1:
        return wall
    return pd.to_datetime(text, format="ISO8601", utc=True)


def _microseconds(values: Any) -> Array:
    return np.asarray(values.dt.as_unit("us").astype(np.int64))


def _ticks(column: pd.Series, unit: str) -> Array:
    """Dates as whole numbers of ``unit``."""
    if unit == "instant":
        return _microseconds(column)
    wall = column.dt.tz_localize(None)
    if unit == "month":
        return np.asarray(12 * wall.dt.year + wall.dt.month, dtype=np.int64)
    if unit == "clock":
        return _microseconds(wall)
    days = _microseconds(wall) // _DAY
    return days if unit == "day" else np.busday_count(np.datetime64(0, "D"), days.astype("M8[D]"))


def _step(ticks: Array, groups: Array) -> int:
    return reduce(gcd, np.unique(gaps_within(ticks, groups)).tolist(), 0) or 1


def _is_monthly(wall: pd.Series, groups: Array) -> bool:
    day, length = wall.dt.day, wall.dt.days_in_month
    same_day = day == np.minimum(day.groupby(groups).transform("max"), length)
    weekday = wall.dt.day_of_week
    first_workday = (day == 1) | ((weekday == 0) & (day <= 3))
    last_workday = (day == length) | ((weekday == 4) & (day >= length - 2))
    return any(rule.all() for rule in (same_day, first_workday, last_workday))


def _date_unit(column: pd.Series, groups: Array) -> str:
    wall = column.dt.tz_localize(None)
    if (wall - wall.dt.normalize()).groupby(groups).nunique().max() > 1:
        clock = _ticks(column, "clock")
        instants = _ticks(column, "instant")
        keeps_local_time = (
            _step(clock, groups) > _step(instants, groups) and gaps_within(clock, groups).all()
        )
        return "clock" if keeps_local_time else "instant"
    days = gaps_within(_ticks(column, "day"), groups)
    if days.min(initial=28) >= 26 and _is_monthly(wall, groups):
        return "month"
    if len(days) and wall.dt.day_of_week.max() < 5:
        workdays = gaps_within(_ticks(column, "business day"), groups)
        if np.median(workdays) == 1 and np.any(workdays != days):
            return "business day"
    return "day"


@dataclass(frozen=True)
class TimeScale:
    """How times become steps: the same way for new rows as for the fitted ones."""

    unit: str  # "row", "unit", "real", "level", "period", or a unit of `_ticks`
    step: int = 1
    phases: tuple[int, ...] = (0,)  # remainders of the fitted ticks, which groups need not share
    levels: tuple[Any, ...] = ()  # for "period", its frequency

    def __str__(self) -> str:
        if self.unit in ("clock", "instant"):
            for name, size in ("day", _DAY), ("hour", _DAY // 24), ("minute", 6 * 10**7):
                if self.step % size == 0:
                    return _count(self.step // size, name)
            return _count(self.step / 10**6, "second")
        for unit, size, name in ("month", 12, "year"), ("month", 3, "quarter"), ("day", 7, "week"):
            if self.unit == unit and self.step % size == 0:
                return _count(self.step // size, name)
        if self.unit == "period":
            return f"{_count(self.step, 'period')} ({self.levels[0]})"
        return _count(self.step, "unit" if self.unit == "real" else self.unit)

    def label(self, steps: int) -> str:
        """The date, period or level at a step."""
        ticks = steps * self.step + self.phases[0]
        if self.unit == "level":
            return str(self.levels[steps]) if 0 <= steps < len(self.levels) else ""
        if self.unit == "period":
            return str(pd.Period(ordinal=ticks, freq=self.levels[0]))
        if self.unit == "month":
            return f"{(ticks - 1) // 12}-{(ticks - 1) % 12 + 1:02}"
        if self.unit == "business day":
            return str(np.busday_offset(np.datetime64(0, "D"), ticks))
        return str(
            np.datetime64(ticks, "D") if self.unit == "day" else np.datetime64(ticks // 10**6, "s")
        ).replace("T", "\n")

    @classmethod
    def read(
        cls, column: pd.Series, groups: Array, labels: pd.Index, needs_grid: bool
    ) -> "TimeScale":
        column = _parsed(column, labels)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls("level", levels=tuple(column.cat.categories.tolist()))
        if isinstance(column.dtype, pd.PeriodDtype):
            frequency = column.array.freqstr
            return cls._on_ticks("period", column.array.asi8, column.array.freq.n, (frequency,))
        if column.dtype.kind in "mM":
            unit = "instant" if column.dtype.kind == "m" else _date_unit(column, groups)
            ticks = _ticks(column, unit)
            scale = cls._on_ticks(unit, ticks, _step(ticks, groups))
            gaps = gaps_within(ticks, groups)
            if needs_grid and unit == "instant" and len(gaps) and np.median(gaps) > 20 * scale.step:
                raise ValueError(
                    f"The times in {column.name!r} lie on no grid: the step that fits them all is "
                    f"{scale}, far below their usual gap (see "
                    f"{_messages.rows(labels, _off_usual_grid(ticks, gaps))}). {_NO_GRID}"
                )
            return scale
        if column.dtype != object:
            return cls("unit" if needs_grid else "real")
        if needs_grid:
            raise ValueError(
                f"The times in {column.name!r} are text ({_messages.listing(column.unique())}), "
                "which has no order in time. Convert them to numbers, to dates with "
                "pandas.to_datetime, or to an ordered categorical."
            )
        return cls("level", levels=tuple(sorted(column.unique())))

    @classmethod
    def _on_ticks(
        cls, unit: str, ticks: Array, step: int, levels: tuple[Any, ...] = ()
    ) -> "TimeScale":
        return cls(unit, step, tuple(np.unique(ticks % step).tolist()), levels)

    def steps(self, column: pd.Series, labels: pd.Index) -> Array:
        column = column if self.unit == "level" else _parsed(column, labels)
        is_period = isinstance(column.dtype, pd.PeriodDtype)
        is_date = column.dtype.kind in "mM"
        if self.unit == "level":
            steps = pd.Index(self.levels).get_indexer(column.astype(object))
            bad = steps < 0
            remedy = "Give the fitted data every level, as an ordered categorical."
        elif self.unit in ("unit", "real") and types.is_numeric_dtype(column.dtype):
            steps = column.to_numpy()
            bad, remedy = ~np.isfinite(steps), _NO_GRID
            if self.unit == "unit" and steps.dtype.kind == "f":
                bad |= abs(steps - steps.round()) > 1e-9
                steps = np.where(bad, 0, steps).round().astype(np.int64)
        elif is_period if self.unit == "period" else is_date and self.unit not in ("unit", "real"):
            ticks = (
                column.array.asfreq(self.levels[0]).asi8 if is_period else _ticks(column, self.unit)
            )
            steps = ticks // self.step
            bad = ~np.isin(ticks % self.step, self.phases)
            if self.unit == "business day":
                bad |= column.dt.day_of_week.to_numpy() > 4
            remedy = f"One step is {self}."
        else:
            raise ValueError(
                f"The times in {column.name!r} ({column.dtype}) are not of the fitted kind, whose "
                f"step is {self}. Convert them."
            )
        if bad.any():
            raise ValueError(
                f"The times in {column.name!r} lie on no grid, or off the fitted one, in "
                f"{_messages.rows(labels, bad)} ({_messages.listing(column[bad])}). {remedy}"
            )
        return steps


def _count(number: float, name: str) -> str:
    return f"{number:g} {name}{'s' * (number != 1)}"


def _off_usual_grid(ticks: Array, gaps: Array) -> Array:
    phases = pd.Series(ticks % int(np.median(gaps)))
    return (phases != phases.mode()[0]).to_numpy()


def reject_repeats(
    steps: Array, groups: Array, labels: pd.Index, where: str, remedy: str = _SEVERAL_SERIES
) -> None:
    order = np.lexsort([steps, groups])
    same = (np.diff(steps[order]) == 0) & (np.diff(groups[order]) == 0)
    if same.any():
        repeated = np.unique(np.concatenate([order[:-1][same], order[1:][same]]))
        raise ValueError(
            f"The times in {where} repeat within a group in {_messages.rows(labels, repeated)}. "
            f"{remedy}"
        )
