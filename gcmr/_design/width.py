"""How many columns a design will have, and its refusal before they are made."""

from collections.abc import Mapping
from math import prod

from .._formula.expansion import Side
from .._support import limits

# Copies of the design, and of a matrix with a row and a column for each of its columns, that a
# fit holds at its peak.
_TALL_COPIES, _SQUARE_COPIES = 4, 12


def require_rows(n_rows: float, n_parameters: int, is_weighted: bool) -> None:
    if n_parameters >= round(n_rows) and is_weighted:
        raise ValueError(
            f"The model has at least {n_parameters} parameters, but freq_weights sum to only "
            f"{n_rows:.4g}. They count how often each row occurs, so give counts and not shares."
        )
    if n_parameters >= round(n_rows):
        raise ValueError(
            f"The model has at least {n_parameters} parameters but only {n_rows:.0f} rows. It "
            "needs more rows than parameters: drop terms, and check that no number was read as a "
            "category."
        )


def require_room(what: str, n_rows: int, n_columns: int, memory_limit: float) -> None:
    remedy = "Drop terms, or make a factor with many levels a random effect, as in (1 | id)"
    limits.require(f"The number of columns of {what}", n_columns, limits.COLUMNS, remedy)
    entries = (_TALL_COPIES * n_rows + _SQUARE_COPIES * n_columns) * n_columns
    limits.require_memory(
        f"With {n_rows:,} rows and {n_columns:,} columns, {what}", entries, memory_limit, remedy
    )


def least_columns(
    side: Side, widths: Mapping[str, int], levels: Mapping[str, int]
) -> tuple[int, str]:
    """Of a design, and its widest term. A factor has either some ``widths`` or some ``levels``.

    A term spans every combination of its levels, and adds at least those without a baseline.
    """
    spanned, added = {}, 0
    for term in side.terms:
        numbers = prod(widths.get(text, 1) for text in term if text not in levels)
        counts = [levels[text] for text in term if text in levels]
        spanned[":".join(term)] = numbers * prod(counts)
        added += numbers * prod(count - 1 for count in counts)
    widest = max(spanned, key=spanned.__getitem__, default="")
    return max(added, spanned.get(widest, 0)), widest
