"""The marginal parameters: their names, and the linear predictors that they give each row."""

from dataclasses import dataclass

import numpy as np

from .._design.design import Covariates, Schema
from .._support.types import Array
from ..marginals import Marginal
from ..marginals._rows import Predictors, Response


@dataclass(frozen=True)
class Regression:
    """Needs no data, so that a fit can predict after ``remove_data``."""

    marginal: Marginal
    mean_names: list[str]
    dispersion_names: list[str]
    shared_names: list[str]
    scores: Array | None = None  # the ordered categories, if they are numbers

    @classmethod
    def of(cls, marginal: Marginal, schema: Schema) -> "Regression":
        def distinct(name: str) -> str:
            return f"disp.{name}" if name in schema.mean_names else name

        constant = [distinct(marginal.dispersion_name)] if marginal.dispersion_name else []
        modelled = [f"disp.{name}" for name in schema.disp_names or ()]
        shared = marginal._shared_block(Response("", np.empty(0), levels=schema.levels)).names
        names = schema.mean_names, modelled or constant, list(map(distinct, shared))
        return cls(marginal, *names, schema.scores if shared else None)

    @property
    def names(self) -> list[str]:
        return self.mean_names + self.dispersion_names + self.shared_names

    def split(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, dispersion, shared and correlation parameters."""
        first = len(self.mean_names)
        second = first + len(self.dispersion_names)
        third = second + len(self.shared_names)
        return params[:first], params[first:second], params[second:third], params[third:]

    def predictors(
        self, params: Array, covariates: Covariates, trials: Array | None = None
    ) -> Predictors:
        mean, second, shared, _ = self.split(params)
        eta = covariates.exog @ mean + covariates.offset
        if covariates.exog_disp is None:
            dispersion = np.full(len(eta), second[0] if len(second) else 1.0)
        else:
            dispersion = np.exp(covariates.exog_disp @ second + covariates.offset_disp)
        return Predictors(eta, dispersion, np.ones(len(eta)) if trials is None else trials, shared)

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

    def chain_rule(
        self, params: Array, covariates: Covariates, slopes: Array, by_row: bool
    ) -> Array:
        """From a marginal's slopes to derivatives in the parameters, by row or summed."""
        second = self.split(params)[1]
        designs: list[Array | float] = [covariates.exog]
        if len(second):
            designs.append(1 / second[0] if covariates.exog_disp is None else covariates.exog_disp)
        designs += [1.0] * len(self.shared_names)
        parts = zip(designs, slopes, strict=True)
        if by_row:
            return np.hstack([slope[:, None] * design for design, slope in parts])
        return np.hstack(
            [slope @ design if np.ndim(design) else slope.sum() * design for design, slope in parts]
        )
