"""Joins a marginal, a correlation structure and a method into one log-likelihood."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._design.design import Design
from .._gaussian.ghk import Stream
from .._support import messages
from .._support.resources import serial_blas
from .._support.transforms import Block, Bounded, Coefficients, Parameter, check_all
from .._support.types import Array
from ..correlations import Independence
from ..exceptions import DomainError
from ..likelihoods._guided import Guided
from ..likelihoods._method import Error, Method, WarmStart
from ..marginals._latent import Latent, LatentMap
from ..marginals._rows import Predictors, Response
from .regression import Regression


def _least_squares(design: Array, target: Array) -> Array:
    basis, triangle = np.linalg.qr(design)
    return np.linalg.solve(triangle, basis.T @ target)


class Objective:
    """Holds no state that an evaluation changes, so threads may share it."""

    def __init__(self, design: Design, regression: Regression, method: Method) -> None:
        self.design = design
        self.regression = regression
        self.method = method
        self.marginal = regression.marginal
        self.structure = method.structure
        self.names = regression.names + self.structure.names
        self.latent_map = LatentMap(self.marginal, design.response, bool(self.structure.names))

    def with_method(self, method: Method) -> "Objective":
        other = copy.copy(self)
        other.method = method
        return other

    def approximation(self) -> "Objective":
        """A cheaper objective whose maximum is close, or this one."""
        method = self.method.approximation()
        return self.with_method(method) if method else self

    def with_stream(self, stream: Stream) -> "Objective":
        method = copy.copy(self.method)
        method.stream = stream
        return self.with_method(method)

    def with_response(self, response: Response) -> "Objective":
        return Objective(replace(self.design, response=response), self.regression, self.method)

    @serial_blas
    def predictors(self, params: Array) -> Predictors:
        return self.regression.predictors(
            params, self.design.covariates, self.design.response.trials
        )

    @cached_property
    @serial_blas
    def rough_params(self) -> Array:
        """Marginal parameters from least squares on the link scale, and then from moments."""
        response = self.design.response
        covariates = self.design.covariates
        marginal = self.marginal
        rest = np.zeros(len(self.regression.dispersion_names)), marginal._start_shared(response)
        with np.errstate(all="ignore"):
            eta = (
                marginal._start_eta(response)
                - (not marginal._absorbs_intercept) * covariates.offset
            )
            # A link with a restricted range may rule out the first; a constant is safer.
            for target in eta, np.full(len(eta), np.median(eta)), np.full(len(eta), eta.max()):
                params = np.concatenate([_least_squares(covariates.exog, target), *rest])
                self._start_dispersion(params)
                if np.isfinite(self.latent_map(self.predictors(params)).log_density).all():
                    break
        return params

    def _start_dispersion(self, params: Array) -> None:
        second = self.regression.split(params)[1]
        covariates = self.design.covariates
        if not len(second):
            return
        at = replace(self.predictors(params), dispersion=np.ones(len(self.design)))
        value = self.marginal._start_dispersion(self.design.response.recorded, at)
        value = value if 0 < value < np.inf else 1.0
        if covariates.exog_disp is None:
            second[0] = value
        else:
            second[:] = _least_squares(
                covariates.exog_disp, np.log(value * at.dispersion) - covariates.offset_disp
            )

    @cached_property
    @serial_blas
    def blocks(self) -> list[Block]:
        """All the parameters, scaled so that a unit step visibly changes a row's distribution."""
        regression, covariates = self.regression, self.design.covariates
        with np.errstate(all="ignore"):
            some = self.predictors(self.rough_params)[:: 1 + len(self.design) // 1000]
            scale = np.median(self.marginal._eta_scale(some))
        blocks: list[Block] = [
            Coefficients(
                regression.mean_names, covariates.exog, scale if 0 < scale < np.inf else 1.0
            )
        ]
        if covariates.exog_disp is not None:
            blocks.append(Coefficients(regression.dispersion_names, covariates.exog_disp))
        elif regression.dispersion_names:
            start = regression.split(self.rough_params)[1][0]
            blocks.append(Bounded(Parameter(regression.dispersion_names[0], start, 0), 40))
        blocks.append(self.marginal._shared_block(self.design.response))
        return [block for block in blocks + self.structure.blocks if block.names]

    def latent(self, params: Array) -> Latent:
        """Checks the parameters, and maps the responses."""
        if not np.isfinite(params).all():
            names = np.array(self.names)[~np.isfinite(params)]
            raise DomainError(f"The parameters {messages.listing(names)} are not finite.")
        check_all(self.blocks, params)
        latent = self.latent_map(self.predictors(params))
        if not np.isfinite(latent.log_density.sum()) or np.isnan(latent.scores).any():
            bad = ~np.isfinite(latent.log_density) | np.isnan(latent.scores).any(axis=0)
            raise DomainError(
                f"At these parameters {self.marginal!r} has no valid distribution, or gives the "
                f"response no probability, in {messages.rows(self.design.labels, bad)}."
            )
        return latent

    def correlation_params(self, params: Array) -> Array:
        return params[len(self.regression.names) :]

    @np.errstate(all="ignore")  # any NaN or overflow that matters ends in a DomainError
    def evaluate(
        self, params: Array, warm: WarmStart, gradient: bool = True
    ) -> tuple[float, Array]:
        """The log-likelihood and, if asked, its gradient."""
        latent, weights = self.latent(params), self.method.row_weights
        ratio = self.method.evaluate(latent.bounds, self.correlation_params(params), gradient, warm)
        value = float(np.sum(weights * latent.log_density + ratio.terms))
        score = np.empty(0)
        if gradient:
            slopes = self.latent_map.slopes(latent, weights, ratio.bounds_bar)
            with serial_blas:
                marginal = self.regression.chain_rule(params, self.design.covariates, slopes, False)
            score = np.concatenate([marginal, ratio.params_bar])
        if not np.isfinite(value + score.sum()):
            raise DomainError("The likelihood overflows at these parameters.")
        return value, score

    @np.errstate(all="ignore")
    def row_terms(self, params: Array, warm: WarmStart) -> Array:
        latent = self.latent(params)
        ratios = self.method.row_terms(latent.bounds, self.correlation_params(params), warm)
        if not np.isfinite(ratios).all():
            raise DomainError("The predictive probabilities overflow at these parameters.")
        return self.method.row_weights * latent.log_density + ratios

    @np.errstate(all="ignore")
    def group_terms(self, params: Array, warm: WarmStart) -> Array:
        """The log-likelihood of each group."""
        latent = self.latent(params)
        ratio = self.method.evaluate(latent.bounds, self.correlation_params(params), False, warm)
        return np.bincount(
            self.design.groups, self.method.row_weights * latent.log_density + ratio.terms
        )

    @np.errstate(all="ignore")
    def independent_scores(self, params: Array) -> Array:
        """Each row's gradient in the marginal parameters, were the rows independent."""
        slopes = self.latent_map.slopes(self.latent(params), 1.0, None)
        return self.regression.chain_rule(params, self.design.covariates, slopes, True)

    @np.errstate(all="ignore")
    def error(self, params: Array, warm: WarmStart) -> Error:
        return self.method.error(self.latent(params).bounds, self.correlation_params(params), warm)

    @np.errstate(all="ignore")
    def independent(self) -> "Objective":
        """The same marginal regression with no correlation."""
        structure = Independence()._bind(self.structure.layout)
        other = Objective(self.design, self.regression, Guided(structure, self.method.stream))
        other.rough_params = self.rough_params
        other.blocks = self.blocks[: len(self.blocks) - len(self.structure.blocks)]
        return other
