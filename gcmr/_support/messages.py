"""Wording shared by error messages and warnings."""

import difflib
import re
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np

from .types import Array

_SHOWN = 5


def listing(items: Collection[Any], most: int = _SHOWN) -> str:
    """The first few items, and how many more there are."""
    first = [item.item() if isinstance(item, np.generic) else item for item in islice(items, most)]
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in first)
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def distinct_texts(values: Collection[Any], digits: int) -> list[str]:
    """Labels in which a whole number is exact, and no two numbers are rounded to one."""

    def text(value: Any, shown: int) -> str:
        if not isinstance(value, float):
            return str(value)
        is_whole = value.is_integer() and abs(value) < 1e16
        return str(int(value)) if is_whole else f"{value:.{shown}g}"

    tries = ([text(value, shown) for value in values] for shown in range(digits, 18))
    return next(
        (texts for texts in tries if len(set(texts)) >= len(set(values))), list(map(str, values))
    )


def rows(labels: Any, chosen: Array) -> str:
    """``"rows 3, 7"``, in the labels of the user's table."""
    picked = labels[chosen]
    return f"row{'s' * (len(picked) != 1)} {listing(picked)}"


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """The nearest choice, whatever its case, spaces and invisible marks."""

    def bare(text: Any) -> str:
        return re.sub(r"[\W_]", "", str(text).removeprefix("\xef\xbb\xbf").casefold()) or str(text)

    known = {bare(choice): str(choice) for choice in choices}
    close = difflib.get_close_matches(bare(word), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def require_choice(keyword: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        options = ", ".join(map(repr, choices))
        raise ValueError(
            f"{keyword}={value!r} is not one of {options}.{suggestion(value, choices)}"
        )


def require_count(keyword: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{keyword} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def require_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}; 0.05 gives 95%.")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and statsmodels' wrappers."""
    frame, level = sys._getframe(), 1
    inside = ("gcmr", "statsmodels", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
