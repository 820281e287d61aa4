"""The one reader of times: for ``time=``, for a single coordinate, and for new rows.

A *spelling* is what the fitted times showed about how they are written, where one value alone
would not: that 202301 is a month, that 45292 is a spreadsheet's date, or that the day
comes first in 01/02/2023.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._support import messages
from .columns import is_category, plain
from .numerals import is_total

_YEARS = 1600, 2200  # that a packed whole number may begin with
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DECIMAL_MONTHS = "%Y.%m"
_DAY_FIRST, _MONTH_FIRST = "day first", "month first"
# Spreadsheets count days from this date. The range is from 1930 to 2079.
_SERIAL, _SERIAL_ORIGIN, _SERIAL_RANGE = "serial", "1899-12-30", (10_959, 65_745)
_SERIAL_REMEDY = (
    "Numbers such as 45292 may be a spreadsheet's dates, which pandas.to_datetime(numbers, "
    f'unit="D", origin="{_SERIAL_ORIGIN}") converts.'
)

_CLOCK = r"(?P<clock>(?:[T ]\d{1,2}:\d{2}.*)?)"
_ISO = re.compile(rf"\d{{4}}-\d{{1,2}}(?:-\d{{1,2}}{_CLOCK})?")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})[/.-](\d{{1,2}})[/.-](\d{{4}}){_CLOCK}")
_ANY_DATE = re.compile(r"\d{1,4}[/.-]\d{1,2}[/.-]\d{1,4}.*")
_QUARTER = re.compile(r"\d{4}Q[1-4]")
_WEEK = re.compile(r"(\d{4})[- ]?W(\d{1,2})(?:-?(\d))?")
_MONTHS = (
    "JAN(UARY)?|FEB(RUARY)?|MAR(CH)?|APR(IL)?|MAY|JUNE?|JULY?|AUG(UST)?|SEP(T|TEMBER)?|"
    "OCT(OBER)?|NOV(EMBER)?|DEC(EMBER)?"
)
_WITH_MONTH_NAME = re.compile(rf"(?=.*(?<!\d)\d{{4}}(?!\d)).*(?<![A-Z])({_MONTHS})(?![A-Z]).*")
_ZONE = r"(?<=\d)\s?(Z|UTC|[+-]\d{2}:?\d{2})$"
# Other ways to write a quarter or an ISO date.
_RESPELLINGS = {
    r"(\d{4})[-/: ]*Q([1-4])": r"\1Q\2",
    r"Q([1-4])[-/ ]*(\d{4})": r"\2Q\1",
    r"(\d{4})(?:/|[- ]?M)(\d{1,2})": r"\1-\2",
    r"(\d{1,2})[/-](\d{4})": r"\2-\1",
    rf"(\d{{4}})[/.](\d{{1,2}})[/.](\d{{1,2}}){_CLOCK}": r"\1-\2-\3\4",
}


def _all_match(pattern: re.Pattern[str], text: pd.Series) -> bool:
    return all(map(pattern.fullmatch, text))


def _from_iso(text: pd.Series) -> pd.Series:
    """NaT where the text is no date. Mixed offsets at one time of day are local days."""
    offsets = text.str.extract(_ZONE)[0]
    wall = pd.to_datetime(
        text.str.replace(_ZONE, "", regex=True), format="ISO8601", errors="coerce"
    )
    if wall.hasnans or offsets.isna().all():
        return wall
    is_mixed = offsets.nunique(dropna=False) > 1
    if is_mixed and (wall - wall.dt.normalize()).nunique() == 1:
        return wall
    text = text.str.replace(r"\s?UTC$", "Z", regex=True)
    return pd.to_datetime(text, format="ISO8601", utc=is_mixed)


def _from_weeks(text: pd.Series) -> pd.Series:
    parts = text.str.extract(_WEEK)
    days = parts[0] + "-" + parts[1].str.zfill(2) + "-" + parts[2].fillna("1").astype(str)
    dates = pd.to_datetime(days, format="%G-%V-%u", errors="coerce")
    return dates.where(dates.dt.isocalendar().week.eq(parts[1].astype(int)).fillna(False))


def _from_year_last(text: pd.Series, spelling: str | None) -> tuple[pd.Series | None, str | None]:
    """The dates if only one order of day and month fits them all, and that order."""
    orders = {_DAY_FIRST: r"\3-\2-\1\4", _MONTH_FIRST: r"\3-\1-\2\4"}
    readings = {
        order: _from_iso(text.str.replace(_YEAR_LAST, template, regex=True))
        for order, template in orders.items()
    }
    valid = [order for order, dates in readings.items() if not dates.hasnans]
    if spelling in orders:
        return readings[spelling], spelling
    return (readings[valid[0]], valid[0]) if len(valid) == 1 else (None, None)


def _dates_in(text: pd.Series, spelling: str | None) -> tuple[pd.Series | None, str | None]:
    """Distinct pieces of text as dates or periods, or None if they are not plainly those."""
    text = text.str.upper()
    if not _all_match(_ISO, text):
        for pattern, template in _RESPELLINGS.items():
            text = text.str.replace(f"^{pattern}$", template, regex=True)
    if _all_match(_ISO, text):
        return _from_iso(text), None
    if _all_match(_QUARTER, text):
        return pd.Series(pd.PeriodIndex(text, freq="Q")), None
    if _all_match(_WEEK, text):
        return _from_weeks(text), None
    if _all_match(_WITH_MONTH_NAME, text):
        return pd.to_datetime(text, format="mixed", errors="coerce"), None
    return _from_year_last(text, spelling) if _all_match(_YEAR_LAST, text) else (None, None)


def _require_dates(dates: pd.Series, column: pd.Series, labels: pd.Index) -> pd.Series:
    bad = dates.isna().to_numpy()
    if bad.any():
        raise ValueError(
            f"The times in {column.name!r} are not dates in {messages.rows(labels, bad)} "
            f"({messages.listing(column[bad])}). Correct them."
        )
    return dates.set_axis(column.index).rename(column.name)


def _from_text(
    column: pd.Series, labels: pd.Index, spelling: str | None
) -> tuple[pd.Series, str | None]:
    text = column.astype(str).str.strip().astype(object)
    codes, distinct = pd.factorize(text)
    if totals := list(filter(is_total, distinct)):
        raise ValueError(
            f"The times in {column.name!r} have {messages.listing(totals)} in "
            f"{messages.rows(labels, text.isin(totals).to_numpy())}. Drop those rows."
        )
    dates, spelling = _dates_in(pd.Series(distinct, dtype=object), spelling)
    if dates is not None:
        return _require_dates(dates.iloc[codes], column, labels), spelling
    if any(map(_ANY_DATE.fullmatch, distinct)):
        odd = ~text.str.fullmatch(_ANY_DATE.pattern).to_numpy(bool)
        odd = odd if odd.any() else ~text.str.fullmatch(_ISO.pattern).to_numpy(bool)
        raise ValueError(
            f"The times in {column.name!r} are dates in text whose day and month could swap, or "
            f"that cannot be read: {messages.listing(text[odd].unique())} in "
            f"{messages.rows(labels, odd)}. Convert them with pandas.to_datetime(..., format=...)."
            f"{serial_hint(text[odd])}"
        )
    as_numbers = pd.to_numeric(text, errors="coerce")
    return text if as_numbers.hasnans else as_numbers, None


def serial_hint(column: pd.Series) -> str:
    """For a message about times, if they may be a spreadsheet's dates."""
    if column.dtype.kind not in "ifO":
        return ""
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return f" {_SERIAL_REMEDY}" * bool(len(numbers) and numbers.between(*_SERIAL_RANGE).all())


def is_monthly(wall: pd.Series, groups: Any) -> bool:
    """Whether each group's dates keep to one day of the month, or to its first or last work day."""
    day, length = wall.dt.day, wall.dt.days_in_month
    same_day = day == np.minimum(day.groupby(groups).transform("max"), length)
    weekday = wall.dt.day_of_week
    first_workday = (day == 1) | ((weekday == 0) & (day <= 3))
    last_workday = (day == length) | ((weekday == 4) & (day >= length - 2))
    return any(rule.all() for rule in (same_day, first_workday, last_workday))


def _are_serials(values: pd.Series) -> bool:
    """Whether they follow a calendar's months or work days, which plain numbers never do."""
    if values.min() < _SERIAL_RANGE[0] or values.max() > _SERIAL_RANGE[1] or (values % 1).any():
        return False
    days = np.unique(values)
    dates, gaps = _unpacked(pd.Series(days), _SERIAL), np.diff(days)
    if len(days) >= 20 and np.median(gaps) == 1:
        return bool(dates.dt.day_of_week.max() < 5)
    return len(days) >= 5 and gaps.min() >= 26 and is_monthly(dates, np.zeros(len(days)))


def _unpacked(values: pd.Series, spelling: str) -> pd.Series:
    """Numbers such as 202301 as dates, or NaT."""
    if spelling == _SERIAL:
        days = values.where(values.between(*_SERIAL_RANGE))
        return pd.to_datetime(days, unit="D", origin=_SERIAL_ORIGIN)
    codes, distinct = pd.factorize(values * (100 if spelling == _DECIMAL_MONTHS else 1))
    layout = spelling.replace(".", "")
    text = pd.Series([f"{value:.0f}" for value in distinct])
    is_packed = np.isclose(distinct, np.round(distinct), 0, 1e-6) & (
        text.str.len() == len(layout) + 2
    )
    return pd.to_datetime(text.where(is_packed), format=layout, errors="coerce").iloc[codes]


def _packing(values: pd.Series) -> str | None:
    """The layout in which every number is a date, if there is one."""
    if not np.isfinite(values).all():
        return None
    for digits, spelling in {4: _DECIMAL_MONTHS, **_PACKED}.items():
        years = np.array([values.min(), values.max()]) // 10 ** (digits - 4)
        is_plausible = _YEARS[0] <= years[0] and years[1] <= _YEARS[1]
        if is_plausible and (digits > 4 or years[1] > years[0]):
            return None if _unpacked(values, spelling).hasnans else spelling
    return _SERIAL if _are_serials(values) else None


def _from_objects(column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(getattr(value, "tzinfo", None)) for value in column.unique()}
        if len(zones) > 1:
            return _from_iso(column.map(str)).rename(column.name)
        return pd.to_datetime(column)
    if kind in ("timedelta", "period"):
        return pd.Series(pd.Index(list(column)), column.index, name=column.name)
    return column


def read(
    column: pd.Series, labels: pd.Index, spelling: str | None = None, is_new: bool = False
) -> tuple[pd.Series, str | None]:
    """Complete times as dates, periods, durations, numbers or text, and their spelling."""
    column = plain(column)
    if is_category(column):
        column = plain(column.astype(object))
    if column.dtype == object:
        column = _from_objects(column)
    if column.dtype == object:
        column, order = _from_text(column, labels, spelling)
        if order:
            return column, order
    if column.dtype.kind not in "if":
        return column, None
    packing = spelling if is_new else _packing(column)
    if packing is None or packing in (_DAY_FIRST, _MONTH_FIRST):
        return column, None
    return _require_dates(_unpacked(column, packing), column, labels), packing


def as_instants(column: pd.Series) -> pd.Series:
    """Periods as their starts."""
    return column.dt.start_time if isinstance(column.dtype, pd.PeriodDtype) else column


def in_zone(dates: pd.Series, zone: Any) -> pd.Series:
    """New dates in the zone of the fitted ones, which is also theirs if they have none."""
    if dates.dtype.kind != "M":
        return dates
    if dates.dt.tz is None or zone is None:
        return dates.dt.tz_localize(zone)
    return dates.dt.tz_convert(zone)


def date_index(index: pd.Index) -> pd.Series | None:
    """The one level of an index that holds dates or periods, if it has none missing."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    dated = [level for level in levels if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)]
    if len(dated) != 1 or dated[0].hasnans:
        return None
    return pd.Series(dated[0], name=dated[0].name or "the index")
