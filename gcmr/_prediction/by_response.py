"""Values that belong to a response, in a column for each."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.specification import Specification


@contextmanager
def naming_response(specification: Specification, name: str) -> Iterator[None]:
    """In a joint model, an error about new rows says which response it concerns."""
    try:
        yield
    except ValueError as error:
        if len(specification.responses) > 1:
            error.args = (f"For the response {name!r}: {error}",)
        raise


def side_by_side(specification: Specification, parts: Sequence[Any]) -> Any:
    """From a Series or a DataFrame on each response's fitted rows. A row that lacks one has NaN."""
    if len(parts) == 1:
        return parts[0]
    design = specification.design
    columns = {
        name: part.set_axis(own.design.positions).reindex(design.positions)
        for (name, own), part in zip(specification.responses.items(), parts, strict=True)
    }
    return _joined(columns).set_axis(design.labels)


def for_new_rows(names: Sequence[str], parts: Sequence[Any]) -> Any:
    """From a Series or a DataFrame for each response, on the same rows."""
    if len(parts) == 1:
        return parts[0]
    columns = {name: part.reset_index(drop=True) for name, part in zip(names, parts, strict=True)}
    return _joined(columns).set_axis(parts[0].index)


def _joined(columns: dict[str, Any]) -> pd.DataFrame:
    if any(np.ndim(part) > 1 for part in columns.values()):
        columns = {
            name: part.to_frame("") if part.ndim == 1 else part for name, part in columns.items()
        }
    return pd.concat(columns, axis=1)


def unstacked(specification: Specification, stacked: Any) -> Any:
    """From a Series or a DataFrame on the rows of the objective."""
    parts = [stacked.iloc[rows] for rows in specification.objective().rows]
    return side_by_side(specification, parts)
