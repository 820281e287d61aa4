"""The responses and their fitted means, in a column for each response."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._fitting.specification import Specification
from .._support.types import Array
from .by_response import side_by_side


def responses_of(specification: Specification) -> Any:
    """On the scale of the fitted values."""
    if specification.stored_design is None:
        empty = pd.DataFrame(columns=list(specification.responses), dtype=float)
        return empty if empty.shape[1] > 1 else empty.iloc[:, 0]
    columns = []
    for name, own in specification.responses.items():
        values = own.regression.scored(own.design.response.endog)
        columns.append(pd.Series(values, own.design.labels, name=name, copy=True))
    return side_by_side(specification, columns)


def _by_response(fit: Fit, compute: Callable[[Fit], Array]) -> Array:
    parts = [pd.Series(compute(own)) for own in fit.responses.values()]
    return side_by_side(fit.specification, parts).to_numpy(float, copy=True)


def fitted_values(fit: Fit) -> Array:
    return _by_response(fit, lambda own: own.specification.regression.mean(own.predictors()))


def response_residuals(fit: Fit) -> Array:
    is_censored = _by_response(fit, lambda own: own.specification.design.response.censored)
    observed = responses_of(fit.specification).to_numpy(float)
    return np.where(is_censored, np.nan, observed - fitted_values(fit))
