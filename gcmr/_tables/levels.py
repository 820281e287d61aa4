"""The one reader of ids and levels: groups, regions, factors and labelled responses.

Labels that differ only in surrounding space or in type, as 7, 7.0 and "7 " do, are one label.
Labels that differ only in case, inner spaces or leading zeros may be two, as the genotypes "Aa"
and "aa" are. Among ids that is refused, as the mistake would not show in any result. A factor's
levels have coefficients of their own, so they stay apart, with a warning.
"""

import datetime
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from . import frames
from .columns import is_category, plain, uncategorised
from .numerals import is_placeholder, is_total

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))
_NO_ID = ("none", "missing", "unknown", "-9", "-99", "-999", "-9999")
_LARGEST_EXACT = 2**53  # of the whole numbers that floats hold


@dataclass(frozen=True)
class _NewId:
    row: int


def _spelling(label: Any) -> Any:
    """The label without its type and its surplus space."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        text = " ".join(unicodedata.normalize("NFC", label).translate(_INVISIBLE).split())
        return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    if isinstance(label, numbers.Integral) and not isinstance(label, bool):
        return str(label)
    if isinstance(label, numbers.Real | Decimal) and not isinstance(label, bool):
        return str(int(label)) if float(label).is_integer() else str(float(label))  # type: ignore[arg-type]
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(label)


def _likeness(label: Any) -> Any:
    """`_spelling` without case, spaces and leading zeros."""
    if isinstance(label, tuple):
        return tuple(map(_likeness, label))
    return _folded(unicodedata.normalize("NFKC", _spelling(label)))


def _folded(text: str) -> str:
    text = text.casefold().replace(" ", "")
    return (text.lstrip("0") or "0") if text.isdigit() else text


def _are_spelt_plainly(labels: list[Any]) -> bool:
    """True only if each is text that is its own `_spelling`. One look at all of them tells."""
    try:
        text = f"|{'|'.join(labels)}|"
    except TypeError:
        return False
    is_untidy = any(part in text for part in ("  ", " |", "| ", "||", ".0|"))
    return text.isascii() and text.isprintable() and not is_untidy


def _are_plain_numbers(labels: list[Any]) -> bool:
    """Whether all are text of digits with no leading zeros, in which nothing can be amiss."""
    if not (labels and isinstance(labels[0], str) and _are_spelt_plainly(labels)):
        return False
    return not re.search(r"[^\d|]|\|0\d", f"|{'|'.join(labels)}")


def _classes(labels: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    classes = defaultdict(list)
    for label in labels:
        classes[key(label)].append(label)
    return classes


def as_index(labels: Iterable[Any]) -> pd.Index:
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def _distinct(column: pd.Series) -> list[Any]:
    """The labels that occur, unless their dtype rules out two spellings of one."""
    if column.dtype != object and not is_category(column):
        return []
    distinct = column.unique()
    return distinct[pd.notna(distinct)].tolist()


def tidy(column: pd.Series) -> pd.Series:
    """A plain column in which each label has one spelling."""
    column = plain(column, nullable=True)
    if _are_spelt_plainly(distinct := _distinct(column)):
        return column
    replacements = {
        label: min(spellings, key=lambda each: (isinstance(each, str), len(str(each)), str(each)))
        for spellings in _classes(distinct, _spelling).values()
        if len(spellings) > 1
        for label in spellings
    }
    if not replacements:
        return column
    merged = column.astype(object).map(lambda label: replacements.get(label, label))
    if not is_category(column):
        return plain(merged, nullable=True)
    order = dict.fromkeys(replacements.get(label, label) for label in column.cat.categories)
    return merged.astype(pd.CategoricalDtype(list(order), column.cat.ordered))


def _stray_words(column: pd.Series, distinct: list[Any], are_ids: bool) -> list[Any]:
    """Labels that mark a row of totals, or a few words among ids that are otherwise numbers."""
    text = [label for label in distinct if isinstance(label, str) and not label.isdecimal()]
    totals = list(filter(is_total, text))
    if not are_ids:  # "total" may be a level, as against "partial", but then it has more rows
        return [label for label in totals if (column == label).sum() == 1]
    words = [label for label in text if not re.search(r"\d", label)]
    if not words or len(words) > 0.2 * len(distinct):
        return totals
    n_numbers = pd.to_numeric(pd.Series(list(map(str, distinct))), errors="coerce").notna().sum()
    are_marks = all(map(is_placeholder, words))  # among ids that all have digits, such as S01
    return words if are_marks or n_numbers + len(words) == len(distinct) else totals


def _placeholders(column: pd.Series, likenesses: dict[Any, Any], are_ids: bool) -> list[Any]:
    """Labels that may well stand for no value, unless their like are labels too."""
    if column.dtype.kind in "if":
        distinct = as_index(column[column < 0].unique())
        return list(distinct) if are_ids and set(map(_spelling, distinct)) <= set(_NO_ID) else []
    others = [label for label in likenesses if not (isinstance(label, str) and label.isdecimal())]
    text = [label.strip() for label in others if isinstance(label, str)]
    has_codes = sum(len(label) == 2 and label.isupper() for label in text) > 1
    own = {"-"} if "+" in text else {"NA"} if has_codes else set()  # as in North America
    return [
        label
        for label in others
        if (is_placeholder(label) and label.strip() not in own)
        or (are_ids and likenesses[label] in _NO_ID)
    ]


def reject_rounded_ids(column: pd.Series) -> None:
    if column.dtype.kind == "f" and abs(column).max() > _LARGEST_EXACT:
        raise ValueError(
            f"Column {column.name!r} holds ids of over 15 digits as floats, which may have rounded "
            'different ids to one. Read that column as text, as with dtype=str, or as "Int64".'
        )


def _doubt(message: str, are_ids: bool) -> None:
    if are_ids:
        raise ValueError(message)
    messages.warn(message, UserWarning)


def check(
    column: pd.Series, labels: pd.Index, are_ids: bool = False, few: pd.Series | None = None
) -> None:
    """Refuse stray cells and doubtful ids among the rows in use, and warn of doubtful levels.

    ``few`` are some of its cells, among which every label occurs. A categorical column says that
    its labels are meant as they stand.
    """
    if is_category(column):
        return
    distinct = _distinct(column if few is None else few)
    if _are_plain_numbers(distinct):
        return
    likeness = _folded if _are_spelt_plainly(distinct) else _likeness
    likenesses = dict(zip(distinct, map(likeness, distinct), strict=True))
    if stray := _stray_words(column, distinct, are_ids):
        raise ValueError(
            f"Column {column.name!r} has {messages.listing(stray)} in "
            f"{messages.rows(labels, column.isin(stray).to_numpy())}, which looks like a total or "
            "a note and not like its other labels. Drop or blank those cells; or if it is a label, "
            'make the column a category with astype("category").'
        )
    if marks := _placeholders(column, likenesses, are_ids):
        _doubt(
            f"Column {column.name!r} has {messages.listing(marks)} in "
            f"{messages.rows(labels, column.isin(marks).to_numpy())}, which "
            f"{'could be' if are_ids else 'is taken as'} a label. If it stands for no value, make "
            "it NaN, as na_values= does in reading a file. If it is a label, make the column a "
            'category with astype("category").',
            are_ids,
        )
    if are_ids:
        reject_rounded_ids(column)
    if len(set(likenesses.values())) < len(distinct):
        alike = look_alikes(distinct)
        is_alike = column.isin([label for each in alike for label in each]).to_numpy()
        _doubt(
            f"Column {column.name!r} has labels that differ only by case, space or leading zeros"
            f"{'' if are_ids else ', and they are kept apart'}: {messages.listing(alike)}, in "
            f"{messages.rows(labels, is_alike)}. If they mean one thing, spell them alike, as "
            'str.lower() may. If not, make the column a category with astype("category").',
            are_ids,
        )


def look_alikes(distinct: Iterable[Any]) -> list[list[Any]]:
    """The sets of labels that differ only by case, space or leading zeros."""
    return [each for each in _classes(distinct, _likeness).values() if len(each) > 1]


def may_mean_no_id(label: Any) -> bool:
    return is_placeholder(label) or _likeness(label) in _NO_ID


def is_blank(label: Any) -> bool:
    return isinstance(label, str) and not _spelling(label)


def blanks(column: pd.Series) -> list[Any]:
    distinct = _distinct(column)
    return [] if _are_spelt_plainly(distinct) else list(filter(is_blank, distinct))


def ids(column: pd.Series) -> pd.Series:
    """`tidy`, with blank cells missing, as merged cells and some readers leave them."""
    column = plain(column, nullable=True)
    if _are_spelt_plainly(_distinct(column)):
        return column
    column = tidy(column)
    empty = blanks(column)
    return column.mask(column.isin(empty)) if empty else column


class Ids:
    """`ids` of a long column, found from its distinct cells: row i has ``few[cells[i]]``."""

    def __init__(self, column: pd.Series) -> None:
        self.cells, distinct = column.array.factorize(use_na_sentinel=False)
        self.few = ids(pd.Series(distinct, dtype=column.dtype, name=column.name, copy=False))
        codes, self.labels = pd.factorize(self.few)
        self.codes = codes[self.cells]

    def by_row(self, few: pd.Series) -> pd.Series:
        return pd.Series(few.array.take(self.cells), dtype=few.dtype, name=few.name, copy=False)


def exact(column: pd.Series) -> pd.Series:
    """Ids as `uncategorised` gives them, but for whole numbers with gaps, which it would round."""
    whole = plain(column.astype(object) if is_category(column) else column, nullable=True)
    return whole.astype(object) if whole.dtype == "Int64" else uncategorised(column)


def with_new_ids(column: pd.Series) -> pd.Series:
    """With an id of its own, which no fitted row has, for each row that lacks one."""
    if not column.hasnans:
        return column
    values = column.to_numpy(object, copy=True)
    for row in np.flatnonzero(column.isna()):
        values[row] = _NewId(int(row))
    return pd.Series(values, column.index, object, column.name)


def is_no_id(label: Any) -> bool:
    return isinstance(label, _NewId) or pd.isna(label)


def id_columns(value: Any, frame: pd.DataFrame, in_subset: Array) -> list[pd.Series]:
    """The columns that ``groups`` names or holds."""
    value = frames.to_pandas(value)
    if names := frames.names_given(value, frame, "groups"):
        return [ids(frames.named_column(frame, name, "groups=")) for name in names]
    is_table = isinstance(value, pd.DataFrame)
    parts = [column for _, column in value.items()] if is_table else [value]
    return [ids(frames.by_row(part, frame, "groups", in_subset)) for part in parts]


def combined(columns: list[pd.Series]) -> pd.Series:
    """One id for each row: a tuple if there are several columns, and missing if any part is."""
    if len(columns) == 1:
        return columns[0]
    tuples = pd.Series(list(zip(*(column.tolist() for column in columns), strict=True)))
    name = ", ".join(str(column.name) for column in columns)
    return tuples.mask(np.any([column.isna() for column in columns], axis=0)).rename(name)


def _is_text(label: Any) -> bool:
    return isinstance(label, str | tuple)


def match(values: Any, known: Any, what: str | None = None, are_ids: bool = False) -> Array:
    """Where each value is among the distinct labels ``known``, or -1.

    Text that matches only but for case, spaces or zeros gets a warning if ``what`` names it. Such
    an id could be another subject's, so it is refused; or in a categorical column, it is not found.
    """
    is_literal = are_ids and isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if not isinstance(values, pd.Series | pd.Index | np.ndarray):
        values = as_index(values)
    codes, distinct = pd.factorize(values)
    distinct, known = as_index(distinct), as_index(known)
    found = known.get_indexer(distinct)
    for key in _spelling, _likeness:
        pending = np.flatnonzero(found < 0)
        if not len(pending):
            break
        places = _classes(range(len(known)), lambda at, key=key: key(known[at]))  # type: ignore[misc]
        for at in pending:
            candidates = places.get(key(distinct[at]), ())
            found[at] = candidates[0] if len(candidates) == 1 else -1
        pairs = {at: (distinct[at], known[found[at]]) for at in pending if found[at] >= 0}
        guessed = {at: pair for at, pair in pairs.items() if all(map(_is_text, pair))}
        if is_literal and key is _likeness:
            found[list(guessed)] = -1
        elif what and guessed and key is _likeness:
            _doubt(
                f"{what} has labels that differ from known ones only by case, space or leading "
                f"zeros{'' if are_ids else ', and they are taken as those'}: "
                f"{messages.listing(guessed.values())}. Spell them alike, or rename them if they "
                "are others.",
                are_ids,
            )
    return np.append(found, -1)[codes]


def _reading_order(label: Any) -> list[Any]:
    """A sort key that ignores case, and puts "Week 8" before "Week 12"."""
    parts = re.split(r"(\d+(?:\.\d+)?)", str(label).strip().casefold())
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


def has_declared_order(column: pd.Series) -> bool:
    """Whether someone chose the order of the levels, which astype("category") merely sorts."""
    if not is_category(column):
        return False
    levels = column.cat.categories
    is_sorted_text = levels.inferred_type == "string" and levels.is_monotonic_increasing
    return bool(column.cat.ordered) or not is_sorted_text


def in_order(column: pd.Series) -> list[Any]:
    """The labels that occur: in their declared order, or else as a reader would sort them."""
    if has_declared_order(column):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    distinct = as_index(column.dropna().unique())
    if not any(isinstance(label, str) for label in distinct):
        return distinct.sort_values().tolist()
    return sorted(distinct, key=lambda label: (_reading_order(label), str(label)))


def in_numbered_order(column: pd.Series) -> list[Any]:
    """The labels as a factor codes them, unless they are text whose numbers give another order."""
    coded = pd.Categorical(column).remove_unused_categories().categories.tolist()
    has_numbers = any(isinstance(label, str) and re.search(r"\d", label) for label in coded)
    return in_order(column) if has_numbers else coded
