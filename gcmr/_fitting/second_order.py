"""A pass that gives the Hessian too, where the likelihood method has second derivatives.

The marginal's own are differences of its slopes, in all the rows at once, so their cost does not
grow with the coefficients.
"""

from functools import partial

import numpy as np

from .._support.jobs import count_pass
from .._support.resources import serial_blas
from .._support.types import Array
from ..likelihoods._method import Moves, Ratio, WarmStart
from ..marginals._latent import combined
from .linear_model import SecondOrder
from .objective import Objective, Pass

_STEP = 1e-5  # of a row's predictor, in its own scale; some slopes are good to only 1e-10


def _designs(objective: Objective, params: Array, axes: Array) -> list[tuple[slice, Array]]:
    """For each of the marginal's slopes: the axes that move its predictor, and (axes, n) how."""
    margin, n = objective.margins[0], len(objective.layout)
    regression, covariates = margin.regression, margin.design.covariates
    found, first = [], 0
    for index, design in enumerate(regression.designs(params, covariates)):
        columns = design.T if np.ndim(design) else np.full((1, n), design)
        own = axes[first : (first := first + len(columns))]
        if index == 1 and regression.implied and covariates.variance is not None:
            moves = regression.log_multiplier(params[objective.of_rows], covariates.variance, True)
            own, columns = np.vstack([own, axes[objective.of_rows]]), np.vstack([columns, moves.T])
        used = np.flatnonzero(own.any(axis=0))
        span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        found.append((span, own[:, span].T @ columns))
    return found


def _bend(objective: Objective, params: Array, axes: Array, slopes: Array, ratio: Ratio) -> Array:
    """From the log of a constant dispersion, an implied variance, and the effects' covariance."""
    margin, bend = objective.margins[0], np.zeros((axes.shape[1],) * 2)
    regression, covariates = margin.regression, margin.design.covariates
    turning = axes[objective.n_marginal :].any(axis=0)
    cells = np.ix_(turning, turning)
    for of_stratum in ratio.bends:
        bend[cells] += of_stratum()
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
    if linear := objective.linear_model:
        objective.check(params)
        if found := linear.evaluate(params, axes, warm.memory):
            return found
    if objective.method.is_bypassed and not objective.method.integrates:
        return None
    count_pass()
    method, predictors = objective.method, objective.predictors(params)
    latent, n_threads = objective.latent(params, predictors), method.stream.n_threads
    by_ends = objective.latent_map.bound_slopes(latent, n_threads)
    designs = _designs(objective, params, axes)
    bounds = np.zeros((2, axes.shape[1], len(objective.layout)))
    for own, (span, design) in zip(by_ends, designs, strict=True):
        bounds[:, span] += own[1:, None] * design
    dependence = axes[objective.n_marginal :]
    moves = Moves(bounds, dependence.T[dependence.any(axis=0)])
    ratio = method.with_hessian(latent.bounds, objective.dependence_params(params), moves, warm)
    if ratio is None:
        return None
    slopes = combined(by_ends, 1.0, ratio.bounds_bar)
    done = Pass(objective.total(latent, ratio), [slopes], latent.bounds, ratio)
    value, gradient = objective.penalised(params, done.value, objective.gradient(params, done))
    if ratio.hessian is None:
        return SecondOrder(value, gradient)
    hessian = ratio.hessian
    if objective.penalty:
        hessian -= objective.penalty.curvature(axes)
    for index, (span, design) in enumerate(designs):
        if not len(design):
            continue
        moved, steps = objective.margins[0].regression.nudged(predictors[0], index, _STEP)
        ahead = objective.latent_map([moved], n_threads)
        changes = objective.latent_map.slopes(ahead, 1.0, ratio.bounds_bar, n_threads)[0] - slopes
        changes *= objective.weights / steps
        for change, (other_span, other) in zip(changes, designs, strict=True):
            hessian[span, other_span] += design @ (change * other).T
    if not np.isfinite(hessian.sum()):
        return SecondOrder(value, gradient)
    bend = partial(_bend, objective, params, axes, slopes, ratio)
    return SecondOrder(value, gradient, -0.5 * (hessian + hessian.T), bend)
