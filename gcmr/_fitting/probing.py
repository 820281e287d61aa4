"""The Hessian in many coefficients from a few passes (Curtis, Powell and Reid 1974).

Coefficients enter only through each row's linear predictors, in which the Hessian is block
diagonal. Moving one row of every block at once therefore gives one column of all the blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._design.ordering import places_in_groups
from .._support.resources import serial_blas
from .._support.types import Array
from ..likelihoods._method import WarmStart
from .objective import Objective


@dataclass(frozen=True)
class LinearPart:
    """The free coefficients of one linear predictor."""

    response: int
    part: str
    indices: Array  # among the parameters
    design: Array
    places: Array  # of each row in its block


def worth_probing(objective: Objective, is_free: Array) -> list[LinearPart]:
    """The linear predictors that have more coefficients than a block has rows."""
    parts = []
    for at, margin in enumerate(objective.margins):
        units = objective.method.units[objective.rows[at]]
        indices = np.arange(len(is_free))[objective.stretches[at]]
        largest = np.bincount(units).max()
        for part, (given, _) in margin.design.covariates.parts.items():
            own = indices[margin.regression.stretches[part]]
            # Any thresholds that are all free move with the coefficients.
            follows = is_free[indices[margin.regression.stretches["constants"]]].all()
            exog = margin.searched_design(part) if follows else given
            if is_free[own].sum() > largest:
                design = exog if is_free[own].all() else exog[:, is_free[own]]
                parts.append(
                    LinearPart(at, part, own[is_free[own]], design, places_in_groups(units))
                )
    return parts


def _changes(
    objective: Objective,
    params: Array,
    probed: LinearPart,
    step: float,
    centre: list[Array] | None,
    warm: WarmStart,
) -> Iterator[tuple[Array, list[Array]]]:
    """For each place in a block: its rows, and how all slopes follow a unit move of theirs."""
    predictors, margin = objective.predictors(params), objective.margins[probed.response]
    at = predictors[probed.response]
    steps = np.full(len(at.eta), step) * (
        margin.regression.eta_scale(at) if probed.part == "mean" else 1
    )
    units = objective.method.units

    def slopes(by: Array) -> list[Array]:
        moved = list(predictors)
        moved[probed.response] = margin.regression.moved(at, probed.part, by)
        return objective.weighted(objective.run(params, warm, True, moved).slopes)

    for place in range(probed.places.max() + 1):
        rows, by = np.flatnonzero(probed.places == place), steps * (probed.places == place)
        spans = np.full(units.max() + 1, np.inf)
        spans[units[objective.rows[probed.response]][rows]] = steps[rows] * (1 if centre else 2)
        ends = zip(slopes(by), centre or slopes(-by), objective.rows, strict=True)
        yield rows, [(high - low) / spans[units[own]] for high, low, own in ends]


@serial_blas
def hessian(
    objective: Objective,
    params: Array,
    parts: list[LinearPart],
    step: float,
    warm: WarmStart,
    centre: list[Array] | None,
) -> Array:
    """Among the coefficients of the parts, in their order. ``step`` is in each row's own scale.

    Differences are central, unless the rows' slopes at the ``centre`` are given.
    """
    units, blocks = objective.method.units, []
    centre = None if centre is None else objective.weighted(centre)
    for probed in parts:
        # For each part, the Hessian in the predictors times the probed design.
        products = [np.zeros((len(other.design), len(probed.indices))) for other in parts]
        for rows, changes in _changes(objective, params, probed, step, centre, warm):
            partner = np.zeros(units.max() + 1, int)
            partner[units[objective.rows[probed.response]][rows]] = rows
            for other, product in zip(parts, products, strict=True):
                index = objective.margins[other.response].regression.slope_index(other.part)
                moved = probed.design[partner[units[objective.rows[other.response]]]]
                moved *= changes[other.response][index][:, None]
                product += moved
        blocks.append(
            [product.T @ other.design for other, product in zip(parts, products, strict=True)]
        )
    matrix = np.block(blocks)
    if objective.penalty:
        probed_axes = np.eye(len(params))[:, np.concatenate([own.indices for own in parts])]
        matrix -= objective.penalty.curvature(probed_axes)
    return 0.5 * (matrix + matrix.T)
