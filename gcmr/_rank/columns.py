"""Each column as the ranks of its distinct values."""

import numpy as np
import pandas as pd

from .. import _messages
from .._design import tables
from .._typing import Array


def level_codes(column: pd.Series, labels: pd.Index) -> Array:
    """0, 1, ... in the order of the values, and -1 where missing."""
    is_present, name = column.notna().to_numpy(), column.name
    present = tables.plain(column[is_present])
    tables.reject_numbers_in_text(present, labels[is_present])
    if present.dtype.kind == "f":
        tables.require_finite(
            present.to_numpy(),
            f"Column {name!r}",
            labels[is_present],
            "Correct those cells, or set them to NaN.",
        )
    levels = pd.Categorical(present)
    if len(levels.categories) < 2:
        raise ValueError(f"Column {name!r} is constant or empty, so it has no ranks. Drop it.")
    if (
        present.dtype.kind == "O"
        and not levels.ordered
        and not isinstance(present.dtype, pd.PeriodDtype)
        and len(levels.categories) > 2
    ):
        raise ValueError(
            f"Column {name!r} has {len(levels.categories)} levels with no order "
            f"({_messages.listing(levels.categories)}). Make it an ordered categorical, or split "
            "it into binary columns."
        )
    codes = np.full(len(column), -1)
    codes[is_present] = levels.codes
    return codes
