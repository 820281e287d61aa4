"""From the arguments of ``fit`` to a `Fit`."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._support import messages
from .._support.transforms import split
from .._support.types import Array
from .estimate import Estimate, estimate
from .fit import Fit, parameter_index
from .objective import Objective
from .optimizer import METHODS
from .specification import Specification


class Covariance(Protocol):
    """How the errors are to be computed, once there is an estimate."""

    keywords: dict[str, Any]

    def compute(self, objective: Objective, estimate: Estimate) -> tuple[Array, str, float]: ...


def parameter_vector(names: list[str], params: Any, what: str = "params") -> Array:
    """A fresh vector in the model's order. Labelled values are matched by name."""
    if isinstance(params, Mapping):
        params = pd.Series(params)
    if isinstance(params, pd.Series) and set(params.index) == set(names):
        params = params[names]
    vector = np.array(params, dtype=float, ndmin=1)
    if vector.shape != (len(names),):
        raise ValueError(
            f"{what} has shape {vector.shape}, but the model has {len(names)} parameters: "
            f"{', '.join(names)}."
        )
    return vector


def fixed_values(objective: Objective, fixed: Mapping[str, float] | None) -> Array:
    fixed_params = np.full(len(objective.names), np.nan)
    for name, value in dict({} if fixed is None else fixed).items():
        if not np.isfinite(value):
            raise ValueError(f"fixed[{name!r}] must be a finite number, not {value!r}.")
        fixed_params[parameter_index(objective.names, name)] = value
    for block, values in split(objective.blocks, fixed_params):
        if not np.isnan(values).any():
            with np.errstate(all="ignore"):
                block.check(values)
    return fixed_params


def as_fit(specification: Specification, found: Estimate, covariance: Covariance) -> Fit:
    objective = specification.objective(found.n_draws)
    design = specification.design
    cov, cov_type, penalty = covariance.compute(objective, found)
    ranges = [ends for block in objective.blocks for ends in block.ranges]
    rows = pd.DataFrame(
        {"y": design.response.endog, "censored": design.response.censored}, design.labels
    )
    fingerprint = int(pd.util.hash_pandas_object(rows).to_numpy().sum())
    return Fit(
        specification,
        found,
        objective.names,
        ranges,
        len(design),
        fingerprint,
        cov,
        cov_type,
        covariance.keywords,
        penalty,
    )


def fit_model(
    specification: Specification,
    start_params: Any,
    method: str,
    maxiter: int,
    fixed: Mapping[str, float] | None,
    covariance: Covariance,
) -> Fit:
    messages.require_choice("method", method, METHODS)
    objective = specification.objective()
    may_add_draws = specification.options.n_draws is None
    start = (
        None
        if start_params is None
        else parameter_vector(objective.names, start_params, "start_params")
    )
    found = estimate(
        objective,
        fixed_values(objective, fixed),
        start,
        method,
        messages.require_count("maxiter", maxiter, 0),
        may_add_draws,
    )
    return as_fit(specification, found, covariance)
