"""How predictions move with the parameters, to first order.

That tells whether the parameters' uncertainty matters to an interval, and how far a row has pulled
its own prediction towards itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from .._fitting.fit import Fit
from .._support.types import Array
from ..exceptions import DomainError
from ..marginals._rows import Predictors
from .response_mixture import ResponseMixture
from .scenarios import Scenario, scenarios_of
from .targets import Target

STEP = 1e-3  # standard errors
_NOTICEABLE = 0.03  # the share by which an interval widens
_MOST_AXES = 30
_FAR_OUT = 3.0  # a normal score beyond which a count lies outside the interval


def error_axes(fit: Fit, cov: Array) -> Array:
    """Short steps whose outer products sum to `STEP` squared times the covariance."""
    each = fit.linear(np.diag(1.0 * fit.has_error))
    return STEP * replace(each, uncertainty=replace(each.uncertainty, cov=cov)).roots.T


def scenarios_near(target: Target, step: Array) -> list[Scenario]:
    """One step away, or else one step back."""
    for sign in 1.0, -1.0:
        params = target.fit.params + sign * step
        try:
            target.fit.objective.check(params)
            return scenarios_of(target, (params[None], np.ones(1)))
        except DomainError:
            continue
    return scenarios_of(target)  # a parameter at a corner of its range moves nothing


def _latent_moments(target: Target, scenarios: list[Scenario]) -> Array:
    """(2, rows): the mean and standard deviation of each row's latent value."""
    sums = np.zeros((2, len(target.places)))
    for scenario in scenarios:
        for part in scenario.parts:
            rows = part.new - target.places[0]
            powers = part.means @ part.weights, part.means**2 @ part.weights + part.sds**2
            sums[:, rows] += scenario.shares[rows] * powers
    return np.array([sums[0], np.sqrt(sums[1] - sums[0] ** 2)])


def centre_and_spread(target: Target, scenarios: list[Scenario]) -> Array:
    """(2, rows): those of each response, roughly, as if it were linear in its latent value."""
    own = target.fit.specification.responses[target.rows.name]
    predictors = scenarios[0].at
    if target.fit.specification.options.copula == "t":
        predictors = predictors.without_last(2)
    deviation, latent = (
        np.sqrt(own.marginal._variance(predictors)),
        _latent_moments(target, scenarios),
    )
    return np.array([own.marginal._mean(predictors) + deviation * latent[0], deviation * latent[1]])


def _marginal_variances(target: Target) -> Array:
    """Those of each row's fitted marginal mean, over the row's own variance."""
    fit, covariates = target.fit.responses[target.rows.name], target.rows.covariates
    marginal, mean = fit.specification.marginal, fit.specification.regression.stretches["mean"]
    predictors = target.rows.predictors(target.fit, target.fit.params)
    variances = np.einsum("ij,ij->i", covariates.exog @ fit.cov[mean, mean], covariates.exog)
    moved = marginal._mean(predictors.moved(STEP * np.sqrt(np.maximum(variances, 0))))
    return ((moved - marginal._mean(predictors)) / STEP) ** 2 / marginal._variance(predictors)


def is_uncertainty_noticeable(
    target: Target, plain: list[Scenario], each_row: Callable[..., Array]
) -> bool:
    """Whether the errors of the estimates widen some row's interval by more than a few per cent.

    If the normal score of an end of the interval has a variance v, that end must move out by a
    share v / 2 to keep its coverage. ``each_row`` applies a method of `ResponseMixture`.
    """
    fit = target.fit
    if not (np.isfinite(fit.cov).all() and fit.has_error.any()):
        return False
    shrinkage = 0.5 * fit.edf / fit.sample_size  # of a scale by maximum likelihood
    most = np.max(_marginal_variances(target) / _latent_moments(target, plain)[1] ** 2)
    if 0.5 * most + 3 * shrinkage < _NOTICEABLE / 2:
        return False
    if fit.has_error.sum() > _MOST_AXES:
        return not 0.5 * most + shrinkage < _NOTICEABLE
    ends = each_row(ResponseMixture.quantile, np.tile([0.025, 0.975], (len(target.places), 1)))
    if fit.specification.responses[target.rows.name].marginal.discrete:
        ends = np.hstack([ends, ends - 1])

    def scores(scenarios: list[Scenario]) -> Array:
        found = special.ndtri(each_row(ResponseMixture.cdf, ends, scenarios=scenarios))
        return np.where(abs(found) < _FAR_OUT, found, np.nan)

    centre, variances = scores(plain), np.zeros(ends.shape)
    for step in error_axes(fit, fit.cov):
        variances += np.nan_to_num((scores(scenarios_near(target, step)) - centre) / STEP) ** 2
    by_end = variances.reshape(len(ends), -1, 2).max(axis=1)
    return bool(0.5 * by_end.mean(axis=1).max() + shrinkage > _NOTICEABLE)


def as_numbers(scenario: Scenario) -> Array:
    """(any, rows): what sets a left-out row's distribution, on scales that have no ends."""
    (part,), own = scenario.parts, scenario.at
    logs = np.log([own.dispersion, part.sds, scenario.shares + 1e-300])
    return np.vstack([own.eta, logs, own.further, part.means.T])


def from_numbers(scenario: Scenario, numbers: Array) -> Scenario:
    (dispersion, sds, shares), last = np.exp(numbers[1:4]), 4 + len(scenario.at.further)
    predictors = Predictors(numbers[0], dispersion, scenario.at.trials, numbers[4:last])
    part = replace(scenario.parts[0], means=numbers[last:].T, sds=sds)
    return replace(scenario, at=predictors, parts=[part], shares=shares)
