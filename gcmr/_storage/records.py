"""The saved state of models and results.

It is made of built-in types, NumPy arrays and our public classes, so it does not depend on the
private classes of this package, pandas or formulaic. The format includes the fields of the records
below, and the attributes of marginals, correlations and each `StoredAttributes`. A change to any
needs a new FORMAT_VERSION, a migration, and a file of that version in tests/storage/saved.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Covariates, Design, Schema
from .._design.scope import Scope
from .._design.terms import Terms
from .._design.time_scale import TimeScale
from .._fitting.estimate import Estimate
from .._fitting.fit import Fit
from .._fitting.joint import JointSpecification
from .._fitting.penalty import Penalty, Smoothing
from .._fitting.specification import Options, Specification
from .._fitting.uncertainty import CovarianceNoise, Estimates, Uncertainty
from .._formula.expansion import Side
from .._structures.variances import RowVariance
from ..marginals._rows import Response
from .migrations import to_next_version

FORMAT_VERSION = 4

_RECORDS: dict[str, type] = {
    "covariance noise": CovarianceNoise,
    "covariates": Covariates,
    "design": Design,
    "estimate": Estimate,
    "estimates": Estimates,
    "fit": Fit,
    "joint specification": JointSpecification,
    "options": Options,
    "penalty": Penalty,
    "response": Response,
    "row variance": RowVariance,
    "schema": Schema,
    "side": Side,
    "smoothing": Smoothing,
    "specification": Specification,
    "terms": Terms,
    "time scale": TimeScale,
    "uncertainty": Uncertainty,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}


def _pack_values(values: Any) -> dict[str, Any]:
    """An index or a column."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        array = values.array
        return {
            "codes": np.asarray(array.codes),
            "levels": array.categories.tolist(),
            "ordered": array.ordered,
        }
    if isinstance(values.dtype, np.dtype):
        return {"values": values.to_numpy(), "dtype": values.dtype.name}
    return {"values": values.to_numpy(object, na_value=None), "dtype": str(values.dtype)}


def _unpack_values(state: dict[str, Any]) -> pd.Series:
    if "codes" in state:
        return pd.Series(
            pd.Categorical.from_codes(state["codes"], state["levels"], state["ordered"])
        )
    # Before pandas 3, "str" would turn a missing value into text.
    is_old_text = state["dtype"] == "str" and pd.Series([""]).dtype == object
    return pd.Series(state["values"], dtype=object if is_old_text else state["dtype"])


def _pack(value: Any) -> Any:
    if type(value) in _TAGS:
        return {
            "is": _TAGS[type(value)],
            **{field.name: _pack(getattr(value, field.name)) for field in fields(value)},
        }
    if isinstance(value, dict) and any(type(each) in _TAGS for each in value.values()):
        return {"is": "mapping", "items": [(key, _pack(each)) for key, each in value.items()]}
    if isinstance(value, Scope):
        return {"is": "scope", "values": value.state()}
    if isinstance(value, pd.Index):
        levels = [_pack_values(value.get_level_values(level)) for level in range(value.nlevels)]
        return {"is": "index", "levels": levels, "names": list(value.names)}
    if isinstance(value, pd.DataFrame):
        columns = {name: _pack_values(column) for name, column in value.items()}
        return {"is": "table", "index": _pack(value.index), "columns": columns}
    return {"is": "plain", "value": value}


def _unpack(state: dict[str, Any]) -> Any:
    tag = state["is"]
    if tag == "mapping":
        return {key: _unpack(each) for key, each in state["items"]}
    if tag == "scope":
        return Scope({}, state["values"])
    if tag == "index":
        levels = [
            pd.Index(level, dtype=level.dtype, tupleize_cols=False)
            for level in map(_unpack_values, state["levels"])
        ]
        return (pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]).set_names(
            state["names"]
        )
    if tag == "table":
        index, columns = _unpack(state["index"]), state["columns"]
        values = {name: _unpack_values(column) for name, column in columns.items()}
        return pd.DataFrame(values, index=pd.RangeIndex(len(index))).set_axis(index)
    if tag == "plain":
        return state["value"]
    return _RECORDS[tag](**{name: _unpack(value) for name, value in state.items() if name != "is"})


def store(**contents: Any) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "contents": {name: _pack(value) for name, value in contents.items()},
    }


def restore(state: dict[str, Any]) -> dict[str, Any]:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {state['format_version']}, and this gcmr reads up to "
            f"{FORMAT_VERSION}. Upgrade gcmr."
        )
    for version in range(state["format_version"], FORMAT_VERSION):
        state = to_next_version(state, version)
    return {name: _unpack(value) for name, value in state["contents"].items()}


class StoredAttributes:
    """For a class whose attributes are its state. Their names are then part of the format."""

    def __getstate__(self) -> dict[str, Any]:
        return store(**vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(restore(state))
