"""The same model with its far-off columns centred, in which the search keeps its digits.

A date near 20,000, or a response near 1e9, makes the intercept a difference of large numbers. The
finite differences behind a Hessian, and those of REML, would then be mostly rounding.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Covariates
from .._support.types import Array
from ..marginals import StudentT
from ..marginals._continuous import is_plain_gaussian
from ..marginals._links import link_name
from .estimate import Estimate
from .margin import Margin
from .objective import Objective

_FAR = 100.0  # standard deviations from zero
_SAMPLED = 200  # rows, which are enough to show that a column is not far


def _far_origins(columns: Array) -> Array:
    """The mean of each column that varies far from zero, and 0 for the others."""
    some = columns[:: 1 + len(columns) // _SAMPLED]
    origins = np.zeros(columns.shape[1])
    for at in np.flatnonzero(abs(some[0]) > _FAR * some.std(axis=0) / 2):
        column = columns[:, at]
        if np.ptp(column) and abs(column.mean()) > _FAR * column.std():
            origins[at] = column.mean()
    return origins


def _raising(margin: Margin, part: str) -> Array | None:
    """A change of the margin's parameters that raises one linear predictor by 1, if any does."""
    change, stretches = np.zeros(len(margin.names)), margin.regression.stretches
    if part == "mean" and margin.marginal._absorbs_intercept:
        change[stretches["constants"]] = -1
        return change
    exog = margin.design.covariates.parts[part][0]
    weights = margin.coefficients[part].least_squares(np.ones(len(exog))).round()
    change[stretches[part]] = weights
    return change if np.all(exog @ weights == 1) else None


def _is_location(margin: Margin) -> bool:
    """Whether a constant added to the response is added to its linear predictor."""
    is_symmetric = is_plain_gaussian(margin.marginal) or type(margin.marginal) is StudentT
    return is_symmetric and link_name(margin.marginal.link) == "identity"


def _centred(margin: Margin, is_free: Array) -> tuple[Margin, Array, Array] | None:
    """Another margin, and the A and b with which this one's parameters are A times its own + b."""
    design, parts = margin.design, margin.design.covariates.parts
    matrix, shift, response = np.eye(len(is_free)), np.zeros(len(is_free)), design.response
    for part, (exog, offset) in parts.items():
        origins, level = _far_origins(exog), 0.0
        if part == "mean" and _is_location(margin):
            level = _far_origins((response.recorded - offset)[:, None]).item()
        raising = _raising(margin, part) if origins.any() or level else None
        if raising is None or raising[~is_free].any():
            continue
        matrix[:, margin.regression.stretches[part]] -= np.outer(raising, origins)
        shift += level * raising
        parts[part] = exog - origins, offset
        upper = None if response.upper is None else response.upper - level
        response = replace(response, values=response.values - level, upper=upper)
    if response is design.response:
        return None
    covariates = Covariates.of(parts, design.covariates.variance)
    design = replace(design, response=response, covariates=covariates)
    return Margin(design, margin.regression, margin.prefix), matrix, shift


@dataclass(frozen=True)
class Centred:
    """The model's own parameters are ``matrix`` times those of ``objective``, plus ``shift``."""

    objective: Objective
    matrix: Array
    shift: Array

    @classmethod
    def of(cls, objective: Objective, is_free: Array) -> "Centred | None":
        """None if no column is far from zero. Fixed parameters keep their values."""
        found = [
            _centred(margin, is_free[own])
            for margin, own in zip(objective.margins, objective.stretches, strict=True)
        ]
        if not any(found):
            return None
        margins, matrix, shift = objective.margins.copy(), np.eye(len(is_free)), 0.0 * is_free
        for at, (each, own) in enumerate(zip(found, objective.stretches, strict=True)):
            if each:
                margins[at], matrix[own, own], shift[own] = each
        other = Objective(margins, objective.method).with_penalty(objective.penalty)
        return cls(other, matrix, shift)

    def params(self, original: Array) -> Array:
        """The matrix is the identity plus one whose square is zero, which gives its inverse."""
        moved = original - self.shift
        return 2 * moved - self.matrix @ moved

    def restored(self, estimate: Estimate) -> Estimate:
        def carried(cov: Array) -> Array:
            return self.matrix @ cov @ self.matrix.T

        smoothing, slopes = estimate.smoothing, estimate.cov_slopes
        return replace(
            estimate,
            params=self.matrix @ estimate.params + self.shift,
            on_boundary=(self.matrix != 0) @ estimate.on_boundary,
            cov=carried(estimate.cov),
            cov_slopes=None if slopes is None else carried(slopes),
            smoothing=smoothing and replace(smoothing, spread=carried(smoothing.spread)),
        )
