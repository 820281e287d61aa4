"""From the arguments of ``fit`` to a `Fit`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.width import require_rows
from .._support import messages
from .._support.transforms import split
from .._support.types import Array
from .._tables.frames import in_order_of
from .compatibility import require
from .estimate import Estimate, estimate
from .fit import Fit, by_name, parameter_index
from .fit_warnings import cheaper_option
from .objective import Objective
from .optimizer import METHODS
from .origins import Centred
from .restricted import restricted_estimate
from .smoothing import smoothed_estimate
from .specification import Specification
from .uncertainty import CovarianceNoise


@dataclass(frozen=True)
class Errors:
    """A covariance of the estimates, and how it was made."""

    cov: Array
    name: str
    keywords: dict[str, Any] = field(default_factory=dict)
    noise: CovarianceNoise | None = None
    n_parameters: float | None = None  # the effective number, under a composite likelihood
    cov_slopes: Array | None = None  # those that replace a restricted estimate's own


def parameter_vector(names: list[str], params: Any, what: str = "params") -> Array:
    """A fresh vector in the model's order. Labelled values are matched by name."""
    if isinstance(params, Mapping):
        params = pd.Series(params)
    if np.size(params) == len(names):
        params = in_order_of(names, params, what)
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
    for own in objective.curves:
        if (is_held := ~np.isnan(fixed_params[own])).any():
            raise ValueError(
                f"{messages.listing(np.array(objective.names)[own][is_held])} is integrated out "
                "with its smooth, and cannot be fixed. For a known curve, use an offset."
            )
    return fixed_params


def checked_objective(specification: Specification) -> Objective:
    """That of a new model."""
    require("model", specification)
    objective = specification.objective()
    is_weighted, names = specification.design.weights is not None, objective.names
    require_rows(objective.sample_size, len(names), is_weighted)
    if len(set(names)) < len(names):
        repeated = messages.listing([name for name, count in Counter(names).items() if count > 1])
        raise ValueError(f"More than one parameter is named {repeated}. Rename the column.")
    return objective


def estimate_model(
    objective: Objective,
    fixed_params: Array,
    start: Array | None = None,
    method: str = "bfgs",
    max_iterations: int = 500,
    may_add_draws: bool = False,
    reml: bool = False,
) -> Estimate:
    """With any smooths integrated out, and under ``reml`` the rest of the mean."""
    if centred := Centred.of(objective, np.isnan(fixed_params)):
        objective, start = centred.objective, None if start is None else centred.params(start)
    arguments = objective, fixed_params, start, method, max_iterations, may_add_draws
    found = smoothed_estimate(*arguments, reml) if objective.curves else estimate(*arguments)
    if reml and not objective.curves:
        found = restricted_estimate(objective.with_draws(found.n_draws), found, max_iterations)
    return centred.restored(found) if centred else found


def estimate_as_penalised(
    objective: Objective, fixed_params: Array, start: Array | None
) -> Estimate:
    """With any smooths keeping the smoothness that the objective has."""
    if objective.penalty:
        return estimate(objective, fixed_params, start)
    return estimate_model(objective, fixed_params, start)


def as_fit(specification: Specification, found: Estimate, errors: Errors) -> Fit:
    objective, design = specification.objective(found.n_draws), specification.design
    if errors.cov_slopes is not None:
        found = replace(found, cov_slopes=errors.cov_slopes)
    count = float(found.shares.sum()) if errors.n_parameters is None else errors.n_parameters
    ranges = [ends for block in objective.blocks for ends in block.ranges]
    total = (
        None if design.weights is None or specification.is_survey else float(design.weights.sum())
    )
    return Fit(
        specification,
        found,
        objective.names,
        ranges,
        nobs=len(design),
        fingerprint=None,
        cov=errors.cov,
        cov_type=errors.name,
        cov_kwds=errors.keywords,
        effective_parameters=count,
        total_weight=total,
        cov_noise=errors.noise,
    )


def maximum_of(
    specification: Specification,
    start_params: Any,
    method: str,
    maxiter: int,
    fixed: Mapping[str, float] | None,
    reml: bool,
) -> Estimate:
    """Of the likelihood, or under ``reml`` of the restricted likelihood."""
    messages.require_choice("method", method, METHODS)
    objective = specification.objective()
    may_add_draws = specification.options.n_draws is None
    start = start_params
    if start is not None:
        start = parameter_vector(objective.names, start, "start_params")
    fixed_params = fixed_values(objective, fixed)
    require("fit", specification, fixed=by_name(objective.names, fixed_params))
    if reml:
        require("reml=True", specification)
    if advice := cheaper_option(objective):
        messages.warn(advice, UserWarning)
    maxiter = messages.require_count("maxiter", maxiter, 0)
    return estimate_model(objective, fixed_params, start, method, maxiter, may_add_draws, reml)
