"""Responses drawn from the model."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.compatibility import require
from .._fitting.objective import Objective
from .._fitting.specification import Specification
from .._support import limits, messages
from .._support.resources import fresh_generator, serial_blas
from .._support.types import Array, Seed
from ..marginals._rows import Response
from .by_response import side_by_side
from .censoring import censored_like, common_bins

_COPIES = 4  # of the draws, on their way from the latent scale to a table


@np.errstate(all="ignore")
def draw_responses(
    objective: Objective, params: Array, count: int, random: np.random.Generator
) -> list[Array]:
    """For each response, (count, n) values, uncensored."""
    objective.latent(params)
    with serial_blas:
        latent = objective.method.draw(objective.dependence_params(params), count, random)
    parts = zip(objective.margins, objective.predictors(params), objective.rows, strict=True)
    return [at.across(margin.marginal._quantile, latent[:, rows].T).T for margin, at, rows in parts]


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


def require_room_for_draws(specification: Specification, n_rows: int, count: int) -> None:
    what = f"{count:,} draws of {n_rows:,} rows"
    entries = _COPIES * n_rows * count
    limits.require_memory(what, entries, specification.memory_limit, "Draw them in batches")


def simulate(specification: Specification, params: Array, nsim: int, rng: Seed) -> pd.DataFrame:
    objective, count = specification.objective(), messages.require_count("nsim", nsim)
    require_room_for_draws(specification, len(objective.layout), count)
    drawn = zip(
        objective.margins,
        draw_responses(objective, params, count, fresh_generator(rng)),
        strict=True,
    )
    frames = [
        as_recorded(
            values.T, margin.design.response.levels, margin.marginal.discrete, margin.design.labels
        )
        for margin, values in drawn
    ]
    table = side_by_side(specification, frames)
    return table.droplevel(1, axis=1) if len(frames) > 1 and count == 1 else table


def repeatable(specification: Specification, n_draws: int | None = None) -> Objective:
    """With the weights written out, if its responses can be drawn again and censored alike."""
    require("refits", specification)
    for own in specification.responses.values():
        common_bins(own.design.response)
    return specification.repeated().objective(n_draws)


def replicate(objective: Objective, params: Array, random: np.random.Generator) -> list[Response]:
    """New responses for the same rows, censored as the data were."""
    drawn = zip(objective.margins, draw_responses(objective, params, 1, random), strict=True)
    return [
        censored_like(margin.design.response, values[0], margin.marginal.support, random)
        for margin, values in drawn
    ]
