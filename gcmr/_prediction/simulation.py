"""Responses drawn from the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.objective import Objective
from .._support import messages
from .._support.resources import generator, serial_blas
from .._support.types import Array, Seed
from ..exceptions import NotApplicableError
from ..marginals._rows import Response


@np.errstate(all="ignore")
def draw_responses(
    objective: Objective, params: Array, count: int, random: np.random.Generator
) -> Array:
    """(count, n) responses, uncensored."""
    at = objective.latent(params).at
    with serial_blas:
        latent = objective.structure.draw(objective.correlation_params(params), count, random)
    return at.across(objective.marginal._quantile, latent.T).T


def as_recorded(
    values: Array, levels: list[Any] | None, discrete: bool, labels: pd.Index
) -> pd.DataFrame:
    """(rows, replicates) values in the kind of the response: labels, whole numbers or reals."""
    frame = pd.DataFrame(values.astype(np.int64) if discrete else values, index=labels)
    if levels is None:
        return frame
    if all(isinstance(level, int | float) for level in levels):
        return pd.DataFrame(np.array(levels)[frame.to_numpy()], index=labels)
    columns = {
        name: pd.Categorical.from_codes(codes, levels, ordered=True)
        for name, codes in frame.items()
    }
    return pd.DataFrame(columns, index=labels)


def simulate(objective: Objective, params: Array, nsim: int, rng: Seed) -> pd.DataFrame:
    values = draw_responses(objective, params, messages.require_count("nsim", nsim), generator(rng))
    design = objective.design
    return as_recorded(values.T, design.response.levels, objective.marginal.discrete, design.labels)


def _censoring_times(times: Array, is_censored: Array, random: np.random.Generator) -> Array:
    """A censored row keeps its time; the others draw a later one from the Kaplan-Meier curve.

    This is the conditional bootstrap of Davison and Hinkley (1997), section 3.5.
    """
    if not is_censored.any():
        return np.full(len(times), np.inf)
    steps, counts = np.unique(times[is_censored], return_counts=True)
    # An event that ties with a censoring came first.
    at_risk = counts + len(times) - np.searchsorted(np.sort(times), steps, side="right")
    survival = np.concatenate([[1.0], np.cumprod(1 - counts / at_risk)])
    level = survival[np.searchsorted(steps, times)] * (1 - random.random(len(times)))
    drawn = np.append(steps, np.inf)[np.searchsorted(-survival[1:], -level, side="right")]
    return np.where(is_censored, times, drawn)


def require_repeatable(objective: Objective) -> None:
    response = objective.design.response
    if response.upper is not None and np.any(
        response.censored & np.isfinite(response.upper - response.values)
    ):
        raise NotApplicableError(
            "Simulating and refitting must repeat the censoring, but the inspection times behind "
            "interval-censored rows are not in the data. Use profile intervals, or "
            'cov_type="cluster".'
        )


def replicate(objective: Objective, params: Array, random: np.random.Generator) -> Response:
    """A new response for the same rows, censored as the data were."""
    response = objective.design.response
    values = draw_responses(objective, params, 1, random)[0]
    if response.upper is None:
        return replace(response, values=values)
    high = _censoring_times(response.recorded, np.isposinf(response.upper), random)
    low = -_censoring_times(-response.recorded, np.isneginf(response.values), random)
    lower = np.where(values < low, -np.inf, np.minimum(values, high))
    return replace(
        response, values=lower, upper=np.where(values > high, np.inf, np.maximum(values, low))
    )
