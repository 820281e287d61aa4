"""Each column as the ranks of its distinct values."""

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import columns, levels


def level_codes(column: pd.Series, labels: pd.Index) -> Array:
    """0, 1, ... in the order of the values, and -1 where missing."""
    is_present, name = column.notna().to_numpy(), column.name
    present = levels.tidy(column[is_present])
    columns.reject_numbers_in_text(present, labels[is_present])
    if present.dtype.kind == "f":
        columns.require_finite(
            present.to_numpy(),
            f"Column {name!r}",
            labels[is_present],
            "Correct those cells, or set them to NaN.",
        )
    levels.check(present, labels[is_present])
    order = levels.in_order(present)
    if len(order) < 2:
        raise ValueError(f"Column {name!r} is constant or empty, so it has no ranks. Drop it.")
    is_ordered = columns.is_category(present) and present.cat.ordered
    if not is_ordered and len(order) > 2 and any(isinstance(level, str) for level in order):
        raise ValueError(
            f"Column {name!r} has {len(order)} levels with no order ({messages.listing(order)}). "
            "Make it an ordered categorical, or split it into binary columns."
        )
    codes = np.full(len(column), -1)
    codes[is_present] = levels.match(present, order)
    return codes
