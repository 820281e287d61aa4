"""Times as whole steps on a grid, and what one step is."""

from dataclasses import dataclass, replace
from functools import reduce
from math import gcd
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._structures.layout import gaps_within
from .._support import messages
from .._support.types import Array
from .._tables import columns, levels, numerals, times

_DAY = 86_400 * 10**6  # clock times are in microseconds
_SLACK = 0.1  # of a step: how far a rounded decimal, such as 2000.08, may lie from its grid
_NO_GRID = (
    "ARMA and Toeplitz count whole steps. Round the times to a grid, or use Matern on one "
    "coordinate for a series in continuous time."
)
_SEVERAL_SERIES = (
    "If the rows belong to different series, name those with groups=. For repeated times in one "
    "series, use Matern on one coordinate with nugget=True."
)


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
    if days.min(initial=28) >= 26 and times.is_monthly(wall, groups):
        return "month"
    if len(days) and wall.dt.day_of_week.max() < 5:
        workdays = gaps_within(_ticks(column, "business day"), groups)
        if np.median(workdays) == 1 and np.any(workdays != days):
            return "business day"
    return "day"


def _decimal_step(values: Array, groups: Array) -> float | None:
    """The spacing of evenly spaced decimals, which a good share of the gaps must equal."""
    gaps = gaps_within(values, groups)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    single = gaps[gaps < 1.3 * gaps.min()]
    size = gaps.sum() / np.round(gaps / single.mean()).sum()
    offsets = (values - pd.Series(values).groupby(groups).transform("min").to_numpy()) / size
    is_even = abs(offsets - offsets.round()).max() < 1.5 * _SLACK
    return float(size) if is_even and len(single) >= 0.2 * len(gaps) else None


def _counts_in_ones(column: pd.Series) -> bool:
    values = column.cat.categories
    return values.dtype.kind in "iu" and bool(np.all(np.diff(values) == 1))


@dataclass(frozen=True)
class TimeScale:
    """How times become steps: the same way for new rows as for the fitted ones."""

    unit: str  # "row", "unit", "decimal", "real", "level", "period", or a unit of `_ticks`
    step: int = 1
    phases: tuple[Any, ...] = (0,)  # remainders of the fitted ticks, which groups need not share
    levels: tuple[Any, ...] = ()  # for "period", its frequency; for "decimal", origin and spacing
    spelling: str | None = None  # as `times.read` defines it
    zone: Any = None
    time_of_day: int | None = None  # of dates in a zone, if they share one

    def __str__(self) -> str:
        if self.unit in ("clock", "instant"):
            for name, size in ("day", _DAY), ("hour", _DAY // 24), ("minute", 6 * 10**7):
                if self.step % size == 0:
                    return _count(self.step // size, name)
            return _count(self.step / 10**6, "second")
        for unit, size, name in ("month", 12, "year"), ("month", 3, "quarter"), ("day", 7, "week"):
            if self.unit == unit and self.step % size == 0:
                return _count(self.step // size, name)
        if self.unit == "decimal":
            return _count(float(f"{self.levels[1]:.3g}"), "unit")
        if self.unit == "period":
            return f"{_count(self.step, 'period')} ({self.levels[0]})"
        return _count(self.step, "unit" if self.unit == "real" else self.unit)

    def label(self, steps: int) -> str:
        """The date, period or level at a step."""
        ticks = steps * self.step + self.phases[0]
        if self.unit == "unit":
            return str(ticks)
        if self.unit == "decimal":
            return f"{self.levels[0] + ticks * self.levels[1]:.6g}"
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
        column = columns.plain(column)
        if columns.is_category(column) and column.cat.ordered and not _counts_in_ones(column):
            return cls("level", levels=tuple(column.cat.categories.tolist()))
        parsed, spelling = times.read(column, labels)
        if parsed.dtype == object and not needs_grid:
            return cls("level", levels=tuple(levels.in_order(levels.tidy(column))))
        scale = replace(cls._of_parsed(parsed, groups, labels, needs_grid), spelling=spelling)
        if not isinstance(parsed.dtype, pd.DatetimeTZDtype):
            return scale
        clocks = np.unique(_ticks(parsed, "clock") % _DAY).tolist()
        return replace(
            scale, zone=parsed.dt.tz, time_of_day=clocks[0] if len(clocks) == 1 else None
        )

    @classmethod
    def _of_numbers(cls, values: Array, groups: Array) -> "TimeScale":
        if not np.isfinite(values).all():
            return cls("unit")  # `steps` names the rows
        if abs(values - values.round()).max() <= 1e-9:
            ticks = values.round().astype(np.int64)
            return cls._on_ticks("unit", ticks, _step(ticks, groups))
        size = _decimal_step(values, groups)
        if size is None:
            return cls("unit")
        # Groups need not share a grid. The origin lies where no row is near a tie in rounding.
        phases = np.unique(((values - values.min()) / size % 1).round(2))
        room = np.diff(phases, append=phases[0] + 1)
        origin = values.min() + size * (phases[room.argmax()] + room.max() / 2 - 0.5)
        offsets = (values - origin) / size
        own = np.unique((offsets - offsets.round()).round(2)).tolist()
        return cls("decimal", 1, (0, *own), (float(origin), size))

    @classmethod
    def _of_parsed(
        cls, column: pd.Series, groups: Array, labels: pd.Index, needs_grid: bool
    ) -> "TimeScale":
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
                    f"{messages.rows(labels, _off_usual_grid(ticks, gaps))}). {_NO_GRID}"
                )
            return scale
        if column.dtype != object:
            return cls._of_numbers(column.to_numpy(), groups) if needs_grid else cls("real")
        if pd.to_numeric(column, errors="coerce").count() > len(column) / 2:
            raise ValueError(
                f"The times in {column.name!r} are numbers with some text among them"
                f"{numerals.unread_cells(column, labels)}. Correct or drop those rows."
            )
        raise ValueError(
            f"The times in {column.name!r} are text ({messages.listing(column.unique())}), which "
            "has no order in time. Convert them to numbers, to dates with pandas.to_datetime, or "
            "to an ordered categorical."
        )

    @classmethod
    def _on_ticks(
        cls, unit: str, ticks: Array, step: int, levels: tuple[Any, ...] = ()
    ) -> "TimeScale":
        return cls(unit, step, tuple(np.unique(ticks % step).tolist()), levels)

    def _like_fitted(self, column: pd.Series) -> pd.Series:
        """Dates as periods or the reverse, and in the fitted zone."""
        if self.unit == "period":
            is_date = column.dtype.kind == "M"
            return column.dt.tz_localize(None).dt.to_period(self.levels[0]) if is_date else column
        column = times.as_instants(column)
        if column.dtype.kind != "M" or self.zone is None:
            return column
        is_calendar = self.unit not in ("instant", "clock")
        # The fitted time of day under another offset, as in summer time, names the same day.
        if is_calendar and (
            column.dt.tz is None or np.all(_ticks(column, "clock") % _DAY == self.time_of_day)
        ):
            return column
        return times.in_zone(column, self.zone)

    def _number_steps(self, values: Array) -> tuple[Array, Array]:
        bad = ~np.isfinite(values)
        if self.unit == "real":
            return values, bad
        values = np.where(bad, 0, values)
        if self.unit == "decimal":
            offsets = (values - self.levels[0]) / self.levels[1]
            strays = abs(np.subtract.outer(offsets - offsets.round(), self.phases[1:])).min(axis=1)
            return offsets.round().astype(np.int64), bad | (strays > 2 * _SLACK)
        steps, off_grid = self._tick_steps(values.round().astype(np.int64))
        return steps, bad | off_grid | (abs(values - values.round()) > 1e-9)

    def _tick_steps(self, ticks: Array) -> tuple[Array, Array]:
        return ticks // self.step, ~np.isin(ticks % self.step, self.phases)

    def steps(self, column: pd.Series, labels: pd.Index) -> Array:
        remedy = f"One step is {self}."
        if self.unit == "level":
            steps = levels.match(column, self.levels, f"Column {column.name!r}")
            remedy = "Give the fitted data every level, as an ordered categorical."
            return _on_grid(steps, steps < 0, column, labels, remedy)
        parsed = self._like_fitted(times.read(column, labels, self.spelling, is_new=True)[0])
        counts_numbers = self.unit in ("unit", "decimal", "real")
        if counts_numbers and types.is_numeric_dtype(parsed.dtype):
            steps, bad = self._number_steps(parsed.to_numpy())
            remedy = _NO_GRID if (self.unit, self.step) == ("unit", 1) else remedy
        elif self.unit == "period" and isinstance(parsed.dtype, pd.PeriodDtype):
            steps, bad = self._tick_steps(parsed.array.asfreq(self.levels[0]).asi8)
        elif parsed.dtype.kind in "mM" and not counts_numbers and self.unit != "period":
            steps, bad = self._tick_steps(_ticks(parsed, self.unit))
            if self.unit == "business day":
                bad |= parsed.dt.day_of_week.to_numpy() > 4
        else:
            raise ValueError(
                f"The times in {column.name!r} ({parsed.dtype}) are not of the fitted kind, whose "
                f"step is {self}. Convert them.{times.serial_hint(column)}"
            )
        return _on_grid(steps, bad, column, labels, remedy)


def _on_grid(steps: Array, bad: Array, column: pd.Series, labels: pd.Index, remedy: str) -> Array:
    if bad.any():
        raise ValueError(
            f"The times in {column.name!r} lie on no grid, or off the fitted one, in "
            f"{messages.rows(labels, bad)} ({messages.listing(column[bad])}). {remedy}"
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
            f"The times in {where} repeat within a group in {messages.rows(labels, repeated)}. "
            f"{remedy}"
        )
