"""Text that holds numbers: a column that failed to be read as those, or the labels of a factor."""

import re

import numpy as np
import pandas as pd

from .._support import messages

_DIGITS = r"(?:\d(?:[\d,.' \xa0]*\d)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*[<>]?\s*[-+−]?[$€£]?\s*{_DIGITS}\.?\s*%?\s*")  # noqa: RUF001
_WITH_UNIT = re.compile(rf"\s*(?P<before>\D*?)[-+−]?(?P<number>{_DIGITS})(?P<after>(?:\D.*)?)")  # noqa: RUF001
_BAND = re.compile(
    rf"[<>≤≥]=?\s*{_DIGITS}|{_DIGITS}\s*(\+|%|(-|–|to)\s*{_DIGITS}|(or|and) [a-z]+)"  # noqa: RUF001
)
_PLACEHOLDER = re.compile(r"[-–—?.*_/]+|#?n[/.]?a\.?|nan|null|<na>|#[a-z/0]+[!?]", re.IGNORECASE)  # noqa: RUF001
_TOTAL = re.compile(r"(grand|sub)?[- ]?totals?:?", re.IGNORECASE)
_MOST_NUMBERED_LEVELS, _MOST_BANDED_LEVELS = 10, 15


def is_placeholder(label: object) -> bool:
    """Whether it is a mark that people and spreadsheets put where they have no value."""
    return isinstance(label, str) and bool(_PLACEHOLDER.fullmatch(label.strip()))


def is_total(label: object) -> bool:
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label.strip()))


def _has_one_unit(levels: np.ndarray) -> bool:
    """Whether most labels are a quantity in one unit, as "5 mg" and "USD 1.5" are."""
    found = [match for match in map(_WITH_UNIT.fullmatch, levels) if match]
    has_fractions = any(re.search(r"[.,]\d", match["number"]) for match in found)
    units = pd.Series(
        [
            (match["before"].strip(), match["after"].strip())
            for match in found
            if has_fractions or not match["before"].strip()  # "Week 12" is a name
        ]
    )
    commonest = max(units.value_counts(), default=0)
    return commonest > max(_MOST_NUMBERED_LEVELS, 0.6 * len(levels))


def _are_categories(levels: np.ndarray, counts: np.ndarray) -> bool:
    """A few codes, perhaps beside bands such as 3+ and <25, or names that recur such as K."""
    others = [(text.strip(), n) for text, n in zip(levels, counts, strict=True)]
    others = [(text, n) for text, n in others if not text.isdigit()]
    if not others:
        return len(levels) <= _MOST_NUMBERED_LEVELS
    are_labels = all(
        _BAND.fullmatch(text)
        or (n > 1 and text and not (_NUMBER.fullmatch(text) or is_placeholder(text)))
        for text, n in others
    )
    return are_labels and len(levels) <= min(_MOST_BANDED_LEVELS, counts.sum() / 2)


def reject_numbers_in_text(column: pd.Series, labels: pd.Index, or_else: str = "") -> None:
    """Text that is mostly numbers would silently become a factor with a level for each."""
    if column.dtype != object or not (is_present := pd.notna(column.to_numpy())).any():
        return
    if not is_present.all():
        column, labels = column[is_present], labels[is_present]
    is_text = pd.api.types.infer_dtype(column.to_numpy()) == "string"
    codes, levels = pd.factorize((column if is_text else column.astype(str)).to_numpy())
    if _are_categories(levels, np.bincount(codes)):
        return
    is_number = np.array([bool(_NUMBER.fullmatch(level)) for level in levels])
    if is_number[codes].mean() >= 0.5 or is_number.sum() > _MOST_NUMBERED_LEVELS:
        remedy = "Convert it with pandas.to_numeric, or read the file with decimal=, thousands= or "
        remedy += "na_values="
    elif len(levels) > _MOST_NUMBERED_LEVELS and _has_one_unit(levels):
        remedy = "Remove the unit, and convert it with pandas.to_numeric"
    else:
        return
    raise ValueError(
        f"Column {column.name!r} holds numbers as text{unread_cells(column, labels)}. "
        f"{remedy}{or_else}."
    )


def unread_cells(column: pd.Series, labels: pd.Index) -> str:
    """For a message, in brackets: the cells that are no numbers."""
    unread = pd.to_numeric(column, errors="coerce").isna().to_numpy()
    if not unread.any():
        return ""
    return f" ({messages.listing(column[unread].unique())} in {messages.rows(labels, unread)})"
