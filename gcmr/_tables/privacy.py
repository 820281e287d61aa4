"""Finding rows of the data inside the objects that a fit keeps, for ``remove_data``."""

import io
from typing import Any

import numpy as np
import pandas as pd

_SHORTEST_MAPPING = 30  # every object's attributes are a mapping too


def _is_by_row(value: Any, n_rows: int) -> bool:
    if isinstance(value, dict | set):
        return len(value) >= max(n_rows, _SHORTEST_MAPPING)
    if isinstance(value, pd.DataFrame):  # it may be a part of the table
        return 2 * len(value) >= n_rows
    if isinstance(value, np.ndarray):
        return max(value.shape, default=0) >= n_rows
    is_columnar = hasattr(value, "to_pandas") and not isinstance(value, type)
    is_sequence = isinstance(value, list | pd.Series | pd.Index)
    return (is_sequence or (is_columnar and hasattr(value, "__len__"))) and len(value) >= n_rows


def holds_rows(value: Any, n_rows: int) -> bool:
    """Whether saving the value would save anything with an entry for each row."""
    import cloudpickle

    found = []

    class Inspector(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not _is_by_row(part, n_rows):
                return None
            found.append(part)
            return 0

    Inspector(io.BytesIO()).dump(value)
    return bool(found)
