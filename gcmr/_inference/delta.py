"""The slopes that the delta method needs, and Wald intervals on transformed scales."""

from collections.abc import Callable

import numpy as np
from statsmodels.genmod.families import links

from .._design.design import Covariates
from .._fitting.fit import Fit
from .._fitting.uncertainty import Estimates
from .._prediction.marginal import at_predictors, reads_only_mean
from .._support.confidence import t_quantile
from .._support.transforms import Bounded, Parameter
from .._support.types import Array

_STEP = 1e-3  # standard errors
_ROW_STEP = 1e-4  # of a row's predictor, in its own scale
_FAINT = 1e-200  # a slope that has underflowed still shows what a row depends on


def linearised(fit: Fit, function: Callable[[Array], Array]) -> Estimates:
    """Any function of the parameters, by differences along the axes of their covariance."""
    centre, own = function(fit.params), np.flatnonzero(fit.has_error)
    cov, slopes = fit.estimate.cov[np.ix_(own, own)], np.zeros((len(centre), len(fit.params)))
    if np.isfinite(cov).all() and len(own):
        scale = np.sqrt(cov.diagonal())
        values, axes = np.linalg.eigh(cov / np.outer(scale, scale))
        steps = np.zeros((len(own), len(fit.params)))
        steps[:, own] = _STEP * (scale[:, None] * axes * np.sqrt(np.maximum(values, 1e-12))).T
        changes = [
            (function(fit.params + step) - function(fit.params - step)) / 2 for step in steps
        ]
        slopes[:, own] = np.linalg.solve(steps[:, own], changes).T
    return Estimates(centre, slopes, fit.uncertainty)


@np.errstate(all="ignore")
def predicted(
    fit: Fit, covariates: Covariates, trials: Array | None, which: str, weights: Array | None = None
) -> Estimates:
    """A quantity of one response at some rows, or its sum with these ``weights``.

    Only each row's predictors are differenced, so the cost does not grow with the coefficients. An
    ordinal mean runs over the categories of each row in turn.
    """
    regression, params = fit.specification.regression, fit.params
    at, marginal, k = regression.predictors(params, covariates, trials), regression.marginal, 0
    values = at_predictors(regression, at, which).reshape(len(at.eta), -1)
    if is_short := reads_only_mean(marginal, which):
        by_eta = 1 + 0 * at.eta if which == "linear" else marginal.link.inverse_deriv(at.eta)
        changes = [by_eta[:, None]]
    else:
        changes, k = [], len(regression.names)
        for index in range(len(regression.designs(params, covariates))):
            (high, step), (low, _) = (
                regression.nudged(at, index, _ROW_STEP * by) for by in (1, -1)
            )
            change = at_predictors(regression, high, which) - at_predictors(regression, low, which)
            changes.append(change.reshape(values.shape) / np.reshape(2 * step, (-1, 1)))
    changes[0] = changes[0] + _FAINT * (which not in ("linear", "dispersion"))
    slopes = np.zeros((len(values) if weights is None else 1, values.shape[1], len(params)))

    def spread(by_row: Array, design: Array) -> Array:
        return by_row[:, None] * design if weights is None else by_row @ design

    for column, own in enumerate(np.transpose(changes, (2, 0, 1))):
        own = own if weights is None else own * weights
        if is_short:
            slopes[:, column, regression.stretches["mean"]] = spread(own[0], covariates.exog)
            continue
        slopes[:, column, :k] = regression.chain_rule(params, covariates, own, weights is None)
        if regression.implies(params) and covariates.variance is not None:
            moves = regression.log_multiplier(params[k:], covariates.variance, True)
            slopes[:, column, k : k + moves.shape[1]] = spread(own[1], moves)
    values = values if weights is None else weights @ values
    return Estimates(values.ravel(), slopes.reshape(-1, len(params)), fit.uncertainty)


@np.errstate(all="ignore")
def linked_intervals(link: links.Link, values: Array, errors: Array, reach: Array) -> Array:
    """Wald intervals of ``reach`` errors on a link's scale, which respect the values' range."""
    width = reach * errors * link.deriv(values)
    low, high = (link.inverse(link(values) + side * width) for side in (-1, 1))
    # An inverse link can pass through its pole.
    return np.column_stack([low, np.where(high < low, np.inf, high)])


def own_scale(fit: Fit, index: int) -> Bounded:
    """The log or logit scale that a parameter's range suggests, or its natural one."""
    (lower, upper), name = fit.ranges[index], fit.names[index]
    if np.isinf(lower) and np.isinf(upper):
        return Bounded(Parameter(name, 1.0))
    inside = fit.params[index]
    if not lower < inside < upper:
        inside = np.clip(0.5 * (lower + upper), upper - 1, lower + 1)
    return Bounded(Parameter(name, inside, lower, upper))


@np.errstate(all="ignore")
def transformed_intervals(fit: Fit, alpha: float) -> Array:
    intervals = np.empty((len(fit.params), 2))
    for index, error in enumerate(fit.errors):
        scale = own_scale(fit, index)
        centre = scale.free(fit.params[index : index + 1])
        reach = t_quantile(alpha, fit.df[index]) * error / scale.jacobian(centre)[0]
        intervals[index] = scale.natural(centre + reach * np.array([-1, 1]))
    return intervals
