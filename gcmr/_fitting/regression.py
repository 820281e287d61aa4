"""The marginal parameters: their names, and the linear predictors that they give each row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Covariates, Schema
from .._structures.variances import RowVariance
from .._support.transforms import stretches
from .._support.types import Array
from ..marginals import Marginal
from ..marginals._links import link_name
from ..marginals._rows import Predictors, Response


@dataclass(frozen=True)
class Regression:
    """Needs no data, so that a fit can predict after ``remove_data``.

    ``parts`` names the parameters of "mean", "disp", "constants" (the marginal's further ones, such
    as thresholds) and each further linear predictor, in that order. Some may have none.
    """

    marginal: Marginal
    parts: dict[str, list[str]]
    scores: Array | None = None  # the ordered categories, if they are numbers
    implied: RowVariance | None = None  # the variance whose root multiplies the scale
    curves: tuple[list[str], ...] = ()  # the penalised coefficients of each smooth

    @classmethod
    def of(
        cls, marginal: Marginal, schema: Schema, implied: RowVariance | None = None
    ) -> "Regression":
        def distinct(name: str) -> str:
            return f"disp.{name}" if name in schema.mean_names else name

        constant = [distinct(marginal.dispersion_name)] if marginal.dispersion_name else []
        blocks = marginal._constant_blocks(Response("", np.empty(0), levels=schema.levels))
        columns = schema.disp_names
        parts = {
            "mean": schema.mean_names,
            "disp": constant if columns is None else [f"disp.{name}" for name in columns],
            "constants": [distinct(name) for block in blocks for name in block.names],
        }
        for part, names in schema.further_names.items():
            parts[part] = [f"{part}.{name}" for name in names]
        scores = schema.scores if marginal._absorbs_intercept else None
        return cls(marginal, parts, scores, implied, tuple(own.penalised for own in schema.curves))

    @cached_property
    def curve_places(self) -> list[Array]:
        """Of the `curves` that the mean still has."""
        return [self.places(own) for own in self.curves if own[0] in self.parts["mean"]]

    def places(self, names: list[str]) -> Array:
        return np.array([self.names.index(name) for name in names])

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.parts.values() for name in names]

    @cached_property
    def stretches(self) -> dict[str, slice]:
        """Where each part's parameters are."""
        return dict(zip(self.parts, stretches(map(len, self.parts.values())), strict=True))

    def predictors(
        self, params: Array, covariates: Covariates, trials: Array | None = None
    ) -> Predictors:
        """A part that the covariates lack is left at zero.

        The correlation's parameters follow the regression's own if they imply its variance.
        """
        linear = {
            part: exog @ params[self.stretches[part]] + offset
            for part, (exog, offset) in covariates.parts.items()
        }
        n, second = len(linear["mean"]), params[self.stretches["disp"]]
        if "disp" in linear:
            dispersion = np.exp(linear["disp"])
        else:
            dispersion = np.full(
                n, second[0] - self.marginal._least_dispersion if len(second) else 1.0
            )
        if self.implies(params) and covariates.variance is not None:
            dispersion *= np.exp(
                self.log_multiplier(params[len(self.names) :], covariates.variance)
            )
        constants = params[self.stretches["constants"]]
        further = np.empty((0, n))
        if len(constants):
            further = np.broadcast_to(constants[:, None], (len(constants), n))
        if parts := self.marginal._further_parts:
            further = np.vstack([further, *(linear.get(part, np.zeros(n)) for part in parts)])
        return Predictors(
            linear["mean"], dispersion, np.ones(n) if trials is None else trials, further
        )

    def implies(self, params: Array) -> bool:
        """Starting values lack the correlation's parameters, and then take v as 1."""
        return self.implied is not None and len(params) >= len(self.names) + self.implied.n_params

    def log_multiplier(self, params: Array, features: Array, as_slopes: bool = False) -> Array:
        """Of the dispersion, at the correlation's parameters; or its (rows, parameters) slopes."""
        assert self.implied is not None
        function = self.implied.log_slopes if as_slopes else self.implied.log
        return (
            0.5 * self.marginal._scale_power * function(params[: self.implied.n_params], features)
        )

    def slope_index(self, part: str) -> int:
        """Which of the marginal's slopes belongs to a linear predictor."""
        if part in ("mean", "disp"):
            return int(part == "disp")
        first = 1 + self.marginal._has_dispersion_slope + len(self.parts["constants"])
        return first + self.marginal._further_parts.index(part)

    def moved(self, at: Predictors, part: str, by: Array) -> Predictors:
        """With a linear predictor moved."""
        if part in ("mean", "disp"):
            return at.moved(by) if part == "mean" else at.moved(0, by)
        return at.with_further_moved(
            self.slope_index(part) - 1 - self.marginal._has_dispersion_slope, by
        )

    def eta_scale(self, at: Predictors) -> Array | float:
        """For differences in the mean's predictor. A probability has its link's own scale."""
        if self.marginal._takes_trials and link_name(self.marginal.link) in ("logit", "probit"):
            return 1.0
        scale = self.marginal._eta_scale(at)
        return np.where(scale > 0, scale, 1.0)

    def nudged(self, at: Predictors, index: int, step: float) -> tuple[Predictors, Array | float]:
        """With the predictor of one slope moved in its own scale, and the step."""
        further = index - 1 - self.marginal._has_dispersion_slope
        if index == 0:
            steps = step * self.eta_scale(at)
            return at.moved(steps), steps
        if further < 0:
            return at.moved(0, step), step
        steps = step * self.marginal._further_scale(at, further)
        return at.with_further_moved(further, steps), steps

    def scored(self, values: Array) -> Array:
        """Responses on the user's scale, where the marginal counts categories from 0."""
        return values if self.scores is None else self.scores[values.astype(int)]

    def mean(self, at: Predictors) -> Array:
        """Of each response on the user's scale, which with trials is the share of successes."""
        if self.scores is None:
            return self.marginal._mean(at) / at.trials
        return self.marginal._probabilities(at) @ self.scores  # type: ignore[attr-defined]

    def variance(self, at: Predictors) -> Array:
        if self.scores is None:
            return self.marginal._variance(at) / at.trials**2
        deviations = self.scores - self.mean(at)[:, None]
        return (self.marginal._probabilities(at) * deviations**2).sum(axis=1)  # type: ignore[attr-defined]

    def designs(self, params: Array, covariates: Covariates) -> list[Any]:
        """For each of the marginal's slopes: its predictor's design, or slope in its parameter."""
        second, designs = params[self.stretches["disp"]], [covariates.exog]
        if covariates.exog_disp is not None:
            designs.append(covariates.exog_disp)
        elif len(second):
            designs.append(1 / (second[0] - self.marginal._least_dispersion))
        elif self.marginal._has_dispersion_slope:
            designs.append(covariates.exog[:, :0])
        further = (exog for exog, _ in covariates.further.values())
        return [*designs, *[1.0] * len(self.parts["constants"]), *further]

    def chain_rule(
        self, params: Array, covariates: Covariates, slopes: Array, by_row: bool
    ) -> Array:
        """From a marginal's slopes to derivatives in the parameters, by row or summed."""
        pairs = zip(slopes, self.designs(params, covariates), strict=True)
        if by_row:
            return np.hstack([slope[:, None] * design for slope, design in pairs])
        return np.concatenate(
            [slope @ x if isinstance(x, np.ndarray) else [slope.sum() * x] for slope, x in pairs]
        )


def locations(regressions: list[Regression], n_params: int) -> Array:
    """Which parameters are mean coefficients, or thresholds in the place of their intercept."""
    flags = [
        part == "mean" or (part == "constants" and own.marginal._absorbs_intercept)
        for own in regressions
        for part, names in own.parts.items()
        for _ in names
    ]
    return np.array(flags + [False] * (n_params - len(flags)), bool)
