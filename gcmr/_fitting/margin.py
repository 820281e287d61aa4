"""One response's regression on its rows: its rough parameters and their scales."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._design.design import Design
from .._support.resources import serial_blas
from .._support.transforms import Block, Bounded, Coefficients, Increasing, Parameter, Relative
from .._support.types import Array
from ..marginals._continuous import is_linear_gaussian
from ..marginals._latent import LatentMap
from ..marginals._links import takes_any_predictor
from ..marginals._rows import Predictors
from .regression import Regression

_RIDGE = 1e-4
_AT_END = 1e-6  # of a typical linear predictor


class _TypicalScale(Relative):
    """A scale is searched as that of a typical row, so the origin of slopes does not matter."""

    def __init__(self, block: Block, regression: Regression, features: Array, reads: slice) -> None:
        vars(self).update(vars(block))
        self.regression, self.typical, self.reads = regression, features.mean(axis=0)[None], reads

    def log_unit(self, params: Array) -> float:
        return -self.regression.log_multiplier(params[self.reads], self.typical)[0]

    def log_unit_slopes(self, params: Array) -> Array:
        slopes = np.zeros(len(params))
        slopes[self.reads] = -self.regression.log_multiplier(
            params[self.reads], self.typical, True
        )[0]
        return slopes


class Margin:
    """``prefix`` goes before the names of its parameters, where there are several responses."""

    def __init__(self, design: Design, regression: Regression, prefix: str = "") -> None:
        self.design, self.regression, self.prefix = design, regression, prefix
        self.marginal = regression.marginal
        self.names = [prefix + name for name in regression.names]

    @property
    def is_continuous(self) -> bool:
        is_mixed = self.marginal._atoms or self.design.response.upper is not None
        return not (self.marginal.discrete or is_mixed)

    @property
    def is_linear(self) -> bool:
        """Whether the response is a linear predictor plus normal errors of one scale."""
        has_one_scale = self.design.covariates.exog_disp is None
        return is_linear_gaussian(self.marginal) and self.is_continuous and has_one_scale

    def with_known_variance(self, params: Array | None) -> "Margin":
        """With v held at some parameters of the correlation, or else at 1."""
        implied, covariates = self.regression.implied, self.design.covariates
        if implied is None or covariates.variance is None:
            return self
        known, features = None, None
        if params is not None:
            known, features = implied.known(np.exp(implied.log(params, covariates.variance)))
        design = replace(self.design, covariates=replace(covariates, variance=features))
        return Margin(design, replace(self.regression, implied=known), self.prefix)

    @serial_blas
    def predictors(self, params: Array) -> Predictors:
        return self.regression.predictors(
            params, self.design.covariates, self.design.response.trials
        )

    def at_end_of_range(self, at: Predictors) -> Array:
        """The rows whose mean would leave its range at the least change, as a risk of 1 does."""
        step = _AT_END * np.mean(abs(at.eta))
        return np.minimum(*(self.marginal._room(at.eta + side) for side in (-step, step))) < 0

    @cached_property
    def centre(self) -> Array | None:
        """Thresholds stand for the intercept, so they are searched as those of the average row."""
        return (
            self.design.covariates.exog.mean(axis=0) if self.marginal._absorbs_intercept else None
        )

    def searched_design(self, part: str) -> Array:
        exog = self.design.covariates.parts[part][0]
        return exog if part != "mean" or self.centre is None else exog - self.centre

    def _of_full_rank(self, part: str) -> Array:
        """With a short row for each penalised column, which the others may span."""
        exog, curves = self.searched_design(part), self.regression.curve_places
        if part != "mean" or not curves:
            return exog
        lengths = np.linalg.norm(exog, axis=0)
        rows = [_RIDGE * np.diag(np.where(lengths > 0, lengths, 1))[own] for own in curves]
        return np.vstack([exog, *rows])

    @cached_property
    def coefficients(self) -> dict[str, Coefficients]:
        return {
            part: Coefficients(
                self.names[self.regression.stretches[part]], self._of_full_rank(part)
            )
            for part in self.design.covariates.parts
        }

    @cached_property
    @serial_blas
    @np.errstate(all="ignore")
    def rough_params(self) -> Array:
        """From least squares on the link scale, and then from moments."""
        response, marginal = self.design.response, self.marginal
        covariates, stretches = self.design.covariates, self.regression.stretches
        params, further = np.zeros(len(self.names)), marginal._start_further(response)
        n_constants = len(self.regression.parts["constants"])
        params[stretches["constants"]] = further[:n_constants]
        for (part, (_, offset)), level in zip(
            covariates.further.items(), further[n_constants:], strict=True
        ):
            params[stretches[part]] = self.coefficients[part].least_squares(level - offset)
        eta = marginal._start_eta(response) - (not marginal._absorbs_intercept) * covariates.offset
        # A link with a restricted range may rule out the first; a constant is safer.
        for summary in np.asarray, np.median, np.max:
            target = np.broadcast_to(summary(eta), len(eta))
            params[stretches["mean"]] = self.coefficients["mean"].least_squares(target)
            self._start_dispersion(params)
            if self.is_linear or self._is_valid(params):
                break
        return params

    def _is_valid(self, params: Array) -> bool:
        marginal = self.marginal
        has_room = takes_any_predictor(marginal.link) and not marginal._has_moving_end
        if marginal.discrete and has_room:
            return True
        latent_map = LatentMap(self.marginal, self.design.response, needs_bounds=False)
        return bool(np.isfinite(latent_map(self.predictors(params)).log_density).all())

    def _start_dispersion(self, params: Array) -> None:
        second = params[self.regression.stretches["disp"]]
        covariates = self.design.covariates
        if not len(second):
            return
        at = replace(self.predictors(params), dispersion=np.ones(len(self.design)))
        value = self.marginal._start_dispersion(self.design.response.recorded, at)
        value = value if 0 < value < np.inf else 1.0
        if covariates.exog_disp is None:
            second[0] = value + self.marginal._least_dispersion
        else:
            target = np.log(value * at.dispersion) - covariates.offset_disp
            second[:] = self.coefficients["disp"].least_squares(target)

    @cached_property
    @serial_blas
    def blocks(self) -> list[Block]:
        """Its parameters, scaled so that a unit step visibly changes a row's distribution."""
        with np.errstate(all="ignore"):
            some = self.predictors(self.rough_params)[:: 1 + len(self.design) // 1000]
            scale = np.median(self.marginal._eta_scale(some))
        blocks: list[Block] = [
            self.coefficients["mean"].scaled(scale if 0 < scale < np.inf else 1.0)
        ]
        second = self.regression.stretches["disp"]
        if "disp" in self.coefficients:
            blocks.append(self.coefficients["disp"])
        elif self.names[second]:
            start, least = self.rough_params[second][0], self.marginal._least_dispersion
            # With a free power of the mean, the units of the response move this with the power.
            has_power = "power" in self.regression.parts["constants"]
            limit = (
                40 + 6 * abs(np.log(abs(self.design.response.recorded).mean())) if has_power else 40
            )
            blocks.append(Bounded(Parameter(self.names[second][0], start, least), limit))
        blocks += self.marginal._constant_blocks(self.design.response)
        if self.centre is not None and isinstance(blocks[-1], Increasing):
            blocks[-1].centre = np.pad(self.centre, (0, len(self.names[second])))
            if (exog_disp := self.design.covariates.exog_disp) is not None:
                blocks[-1].scale_centre = exog_disp.mean(axis=0)
        blocks += [self.coefficients[part] for part in self.design.covariates.further]
        return [block for block in blocks if block.names]

    def blocks_within(self, of_rows: slice) -> list[Block]:
        """`blocks`, in a model that has the parameters of the rows' correlation there."""
        regression, features = self.regression, self.design.covariates.variance
        if features is None or "disp" in self.coefficients or of_rows.start == of_rows.stop:
            return self.blocks
        scale = self.names[regression.stretches["disp"]]
        return [
            _TypicalScale(block, regression, features, of_rows) if block.names == scale else block
            for block in self.blocks
        ]
