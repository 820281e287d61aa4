"""A pass that gives the Hessian too, where the likelihood method has second derivatives.

The marginal's own are differences of its slopes, in all the rows at once, so their cost does not
grow with the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._support.jobs import count_pass
from .._support.resources import serial_blas
from .._support.types import Array
from ..likelihoods._method import Moves, Ratio, WarmStart
from ..marginals._rows import Predictors
from .objective import Objective

_STEP = 2e-6  # of a row's predictor, in its own scale


@dataclass(frozen=True)
class SecondOrder:
    """Matrices are along the axes that were given, and are None if only a gradient was found."""

    value: float
    gradient: Array
    # Minus the Hessian, were the rows' predictors and the effects' covariance linear in the
    # parameters. It owes nothing to the origin of a covariate, and so makes a good Newton matrix.
    curvature: Array | None = None
    bend: Callable[[], Array] | None = None  # what the Hessian has besides


def _moved(objective: Objective, at: Predictors, index: int) -> tuple[Predictors, Array | float]:
    """With the predictor of one of the marginal's slopes moved, and the steps."""
    marginal = objective.margins[0].marginal
    if index == 0:
        steps = _STEP * marginal._eta_scale(at)
        steps = np.where(steps > 0, steps, _STEP)
        return at.moved(steps), steps
    further = index - 1 - marginal._has_dispersion_slope
    return at.moved(0, _STEP) if further < 0 else at.with_further_moved(further, _STEP), _STEP


def _bend(objective: Objective, params: Array, axes: Array, slopes: Array, ratio: Ratio) -> Array:
    """From the log of a constant dispersion, an implied variance, and the effects' covariance."""
    margin, bend = objective.margins[0], np.zeros((axes.shape[1],) * 2)
    regression, covariates = margin.regression, margin.design.covariates
    turning = axes[objective.n_marginal :].any(axis=0)
    cells = np.ix_(turning, turning)
    for own in ratio.bends:
        bend[cells] += own()
    second = regression.stretches["disp"]
    if covariates.exog_disp is None and len(params[second]):
        logs = axes[second][0] / (params[second][0] - margin.marginal._least_dispersion)
        bend -= np.sum(objective.weights * slopes[1]) * np.outer(logs, logs)
    if regression.implied and covariates.variance is not None and turning.any():
        weights = 0.5 * margin.marginal._scale_power * objective.weights * slopes[1]
        own, directions = params[objective.of_rows], axes[objective.of_rows, turning].T
        bend[cells] += regression.implied.log_bend(own, covariates.variance, weights, directions)
    return 0.5 * (bend + bend.T)


@serial_blas
@np.errstate(all="ignore")
def second_order(
    objective: Objective, params: Array, axes: Array, warm: WarmStart
) -> SecondOrder | None:
    """Along the columns of ``axes``, of which only the last may move the dependence."""
    if not objective.has_hessian:
        return None
    count_pass()
    method, predictors = objective.method, objective.predictors(params)
    latent, n_threads = objective.latent(params, predictors), method.stream.n_threads
    ends = (np.broadcast_to(end[:, None], latent.bounds.shape) for end in np.eye(2))
    by_ends = (objective.latent_map.slopes(latent, 0.0, end, n_threads, True) for end in ends)
    bounds = np.stack([objective.chain_rule(params, each, True) @ axes for each in by_ends])
    dependence = axes[objective.n_marginal :]
    moves = Moves(bounds, dependence.T[dependence.any(axis=0)])
    ratio = method.with_hessian(latent.bounds, objective.dependence_params(params), moves, warm)
    if ratio is None:
        return None
    done = objective.finish(latent, ratio)
    gradient, slopes = objective.gradient(params, done), done.slopes[0]
    if ratio.hessian is None:
        return SecondOrder(done.value, gradient)
    hessian = ratio.hessian
    for index in range(len(slopes)):
        moved, steps = _moved(objective, predictors[0], index)
        ahead = objective.latent_map([moved], n_threads)
        changes = objective.latent_map.slopes(ahead, 1.0, ratio.bounds_bar, n_threads)[0] - slopes
        unit = np.broadcast_to(np.eye(len(slopes))[index, :, None], slopes.shape)
        design, bent = (
            objective.chain_rule(params, [own], True) @ axes
            for own in (unit, changes * (objective.weights / steps))
        )
        hessian += design.T @ bent
    if not np.isfinite(hessian.sum()):
        return SecondOrder(done.value, gradient)
    bend = partial(_bend, objective, params, axes, slopes, ratio)
    return SecondOrder(done.value, gradient, -0.5 * (hessian + hessian.T), bend)
