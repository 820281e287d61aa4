"""A design from arrays, as statsmodels' constructors take them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._support.types import Array
from .._tables import columns, frames
from . import checks
from .assemble import Assembly
from .design import Covariates, Design, Schema
from .formulas import Formulas
from .response import is_missing
from .width import require_room


def keyword_of(part: str) -> str:
    """The argument that gives a linear predictor's design."""
    return "exog" if part == "mean" else f"exog_{part}"


def as_columns(values: Any, what: str) -> pd.DataFrame:
    """A matrix with named columns: ``const``, ``x1``, ... where it has none, as in statsmodels."""
    values = frames.to_pandas(values)
    if isinstance(values, pd.Series) and values.name is not None:
        values = values.to_frame()
    if isinstance(values, pd.DataFrame) and not isinstance(values.columns, pd.RangeIndex):
        return values.rename(columns=str)
    if np.ndim(values) not in (1, 2):
        raise ValueError(f"{what} must have one or two dimensions, not {np.ndim(values)}.")
    frame, count = pd.DataFrame(values), 0
    names = []
    for _, column in frame.items():
        is_constant = "const" not in names and len(column) > 1 and (column.dropna() == 1).all()
        count += not is_constant
        names.append("const" if is_constant else f"x{count}")
    return frame.set_axis(names, axis=1)


def as_matrix(frame: pd.DataFrame, what: str, labels: pd.Index) -> Array:
    checked = [
        columns.numbers(column, f"Column {name!r} of {what}", labels)
        for name, column in frame.items()
    ]
    return np.column_stack(checked) if checked else np.empty((len(labels), 0))


def lookup_table(endog: Any, exog: Any, data: Any) -> pd.DataFrame:
    """The table that gives the row labels, and in which column names are looked up."""
    labelled = [value for value in (exog, endog) if isinstance(value, pd.Series | pd.DataFrame)]
    if len(labelled) == 2 and len(exog) == len(endog) and not exog.index.equals(endog.index):
        raise ValueError("The indexes of endog and exog differ. Align them, or pass arrays.")
    if data is not None:
        return frames.as_frame(data)
    return pd.DataFrame(labelled[0]) if labelled else pd.DataFrame(index=pd.RangeIndex(len(endog)))


def _require_same_order(what: str, values: Any, index: pd.Index) -> None:
    """Arrays go by position, which their labels must not contradict."""
    own = values.index if isinstance(values, pd.Series | pd.DataFrame) else index
    if not (own.equals(index) or len(own) != len(index)) and own.isin(index).all():
        raise ValueError(
            f"{what} has the other arguments' row labels in another order. Align them, or pass "
            "arrays."
        )


def design_from_arrays(
    endog: Any, exog: Any, others: dict[str, Any], scope: Mapping[str, Any], assembly: Assembly
) -> tuple[Schema, Design]:
    """``scope`` has the names that the correlation's slopes may use."""
    n, marginal = len(assembly.frame), assembly.marginal
    if exog is None:
        constant = {} if marginal._absorbs_intercept else {"const": 1.0}
        exog = pd.DataFrame(constant, index=assembly.frame.index)
    responses = pd.DataFrame(frames.to_pandas(endog)).reset_index(drop=True)
    given = {"mean": exog} | {part: value for part, value in others.items() if value is not None}
    for part in given.keys() - {"mean", "disp"}:
        checks.require_part(marginal, part, keyword_of(part))
    for part, value in given.items():
        _require_same_order(keyword_of(part), value, assembly.frame.index)
    _require_same_order("endog", endog, assembly.frame.index)
    for part in marginal._further_parts:
        given.setdefault(part, pd.DataFrame({"Intercept": 1.0}, index=range(n)))
    designs = {
        keyword_of(part): as_columns(value, keyword_of(part)).reset_index(drop=True)
        for part, value in given.items()
    }
    for what, frame in {"endog": responses, **designs}.items():
        if len(frame) != n:
            raise ValueError(f"{what} has {len(frame)} rows, but the other arguments have {n}.")
        require_room(what, n, frame.shape[1], assembly.memory_limit)
    if responses.shape[1] not in (1, 2):
        raise ValueError(
            "endog must have one column, or two: successes and failures, or lower and upper."
        )
    kind = "plain" if responses.shape[1] == 1 else "counts" if marginal.discrete else "interval"
    name = ", ".join(name for name in responses.columns if isinstance(name, str)) or "y"
    series = [column for _, column in responses.items()]
    assembly.take_response(name, kind, series, is_missing(kind, series))
    for frame in designs.values():
        for name, column in frame.items():
            assembly.drop(name, column.isna().to_numpy())
    assembly.require_rows()
    formulas = Formulas(assembly, {}, scope) if assembly.correlation._formulas else None
    if formulas:
        formulas.drop_incomplete_rows()
    names = {part: list(designs[keyword_of(part)].columns) for part in given}
    matrices = (as_matrix(assembly.kept(own), key, assembly.labels) for key, own in designs.items())
    parts = {part: (x, np.zeros(len(x))) for part, x in zip(given, matrices, strict=True)}
    return assembly.finish(
        Covariates.of(parts), names, **(formulas.for_assembly() if formulas else {})
    )
