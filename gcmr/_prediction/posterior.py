"""Weighted draws of the parameters, over which a prediction is mixed.

The mean coefficients are integrated out first, which removes most of the bias of the correlation
and the dispersion. Those are drawn by importance sampling, and the coefficients from their normal
approximation given each draw. The priors are flat for coefficients, arcsine for parameters with two
ends, as Jeffreys' is for an AR(1), and wide on the log scale of the others.

A fit that does not trust its likelihood has no such posterior. Its draws are normal.
"""

from contextlib import suppress

import numpy as np
from scipy import special, stats

from .._fitting.bfgs import maximize
from .._fitting.fit import Fit
from .._fitting.information import difference
from .._fitting.restricted import RestrictedObjective
from .._fitting.space import ParameterSpace
from .._gaussian import student
from .._support.confidence import normal_quantile, t_quantile
from .._support.transforms import Coefficients, split
from .._support.types import Array
from ..exceptions import DomainError, NotApplicableError
from ..likelihoods._method import WarmStart

_DRAWS = 32  # of the other parameters; each gets two opposite pairs of the coefficients
_PRIOR_SD = 3.0
_LEAST_DF = 3.0
_LEAST_EFFECTIVE = 8
_MOST_COEFFICIENTS = 30  # each costs a pass in every draw
_FARTHEST = 4.0  # on a log or logit scale, whose errors are huge next to a boundary


def _log_prior(space: ParameterSpace, x: Array) -> float:
    total = 0.0
    for block, own in split(space.blocks, x):
        if np.isfinite(block.ranges).all(axis=1).any():
            total += 0.5 * block.log_volume(own)
        elif not isinstance(block, Coefficients):
            total -= 0.5 * float(own @ own) / _PRIOR_SD**2
        else:  # as wide as keeps a part with nothing to explain from running away
            total -= 0.5 * float(own @ own) / (10 * _PRIOR_SD) ** 2
    return total


def _proposal(
    restricted: RestrictedObjective, space: ParameterSpace, fit: Fit, warm: WarmStart
) -> tuple[Array, Array]:
    """The mode of the other parameters in free coordinates, and the axes of its curvature."""

    def log_posterior(x: Array) -> tuple[float, Array]:
        value, gradient = restricted.evaluate(space.natural(x), warm)
        prior = [
            _log_prior(space, x + step) - _log_prior(space, x - step)
            for step in 1e-4 * np.eye(len(x))
        ]
        return value + _log_prior(space, x), space.chain_rule(x, gradient) + np.array(prior) / 2e-4

    start = restricted.start(fit.estimate)
    mode = maximize(
        log_posterior, space.free(start.params), start.curvature, space.limits, 0.01, 30
    )
    values, vectors = np.linalg.eigh(mode.curvature)
    axes = vectors / np.sqrt(np.maximum(values, 1.0))
    changes = [
        difference(lambda x: log_posterior(x)[1] @ axes, mode.x, 0.5 * axis, mode.gradient @ axes)
        for axis in axes.T
    ]
    curvature = -np.reshape(changes, axes.shape)
    values, vectors = np.linalg.eigh(curvature + curvature.T)
    return mode.x, axes @ vectors / np.sqrt(np.maximum(values, 0.1))


def _tempered(log_weights: Array) -> Array:
    """In many dimensions the weights degenerate, and the proposal is the better guess."""
    for power in np.linspace(1, 0, 11):
        weights = special.softmax(power * log_weights)
        if np.sum(weights**2) * _LEAST_EFFECTIVE <= 1:
            break
    return weights


def _white(noise: Array) -> Array:
    """With second moments that are exactly the identity, so that the coding hardly matters."""
    left, _, right = np.linalg.svd(noise, full_matrices=False)
    return np.sqrt(max(noise.shape)) * left @ right


def _normal_draws(fit: Fit) -> tuple[Array, Array]:
    """From the fit's own covariance, on scales where every draw is valid."""
    space = ParameterSpace(fit.objective.blocks, np.where(fit.has_error, np.nan, fit.params))
    centre, used = space.free(fit.params), np.flatnonzero(fit.has_error)
    roots = fit.linear(np.eye(len(fit.params))[used]).roots
    sobol = stats.qmc.Sobol(roots.shape[1], seed=fit.specification.options.key)
    noise = _white(special.ndtri(sobol.random(2 * _DRAWS)))
    df = _typical_df(fit)
    steps = np.linalg.solve(space.jacobian(centre)[used], roots @ noise.T).T
    steps *= t_quantile(0.05, df) / normal_quantile(0.05)
    steps = np.where(np.isfinite(space.limits), np.clip(steps, -_FARTHEST, _FARTHEST), steps)
    draws = [space.natural(space.nearest(centre + step)) for step in np.vstack([steps, -steps])]
    return np.array(draws), np.full(len(draws), 1 / len(draws))


def _typical_df(fit: Fit) -> float:
    """Of the mean coefficients."""
    inverses = 1 / fit.df[fit.is_location & fit.has_error]
    return float(1 / np.mean(inverses)) if inverses.any() else np.inf


def default_draws(fit: Fit) -> tuple[Array, Array]:
    """`parameter_draws`, or normal ones where those are refused or would take long."""
    if np.sum(fit.is_location & fit.has_error) <= _MOST_COEFFICIENTS:
        with suppress(DomainError, NotApplicableError):
            return parameter_draws(fit)
    return _normal_draws(fit)


@np.errstate(all="ignore")
def parameter_draws(fit: Fit) -> tuple[Array, Array]:
    """(draws, parameters), and their weights."""
    fit.require("parameter_uncertainty=True")
    if not fit.trusts_model and np.isfinite(fit.cov).all():
        return _normal_draws(fit)
    restricted, warm = RestrictedObjective(fit.objective.approximation(), fit.estimate), WarmStart()
    space = ParameterSpace(restricted.blocks, restricted.fixed_params)
    n_others, n_coefficients = len(space.limits), int(restricted.is_integrated.sum())
    sobol = stats.qmc.Sobol(n_others + 2 * n_coefficients + 1, seed=fit.specification.options.key)
    noise = special.ndtri(sobol.random(_DRAWS))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0)
    # A saved prediction is made again when it is opened, and one of format 3 keeps its draws.
    is_balanced = not fit.specification.design.is_of_old_file
    if is_balanced:
        half = _white(noise[: _DRAWS // 2, :n_others])
        noise[:, :n_others] = np.vstack([half, -half])
        noise[:, n_others:-1] = _white(noise[:, n_others:-1].reshape(2 * _DRAWS, -1)).reshape(
            _DRAWS, -1
        )
    # Near a unit root the posterior has a long tail. In many dimensions heavy tails waste draws.
    df = _LEAST_DF + 2 * max(n_others - 3, 0)
    draws, log_weights = [], []
    with fit.objective.method.blas():
        mode, axes = _proposal(restricted, space, fit, warm)
        if is_balanced:  # eigenvectors have either sign, and this root has only one
            axes = np.linalg.cholesky(axes @ axes.T)
        at_mode = warm.memory["conditional"]
        for own in noise:
            steps = student.quantile(own[:n_others], df)
            x = space.canonical(space.nearest(mode + axes @ steps))
            warm.memory["conditional"] = at_mode
            try:
                given = restricted.conditional(space.natural(x), warm, 1e-3)
            except DomainError:
                continue  # outside the parameter space, where the posterior is zero
            moves = own[n_others:-1].reshape(2, -1) @ given.axes.T
            draws.append(given.params + np.vstack([moves, -moves]))
            log_weights.append(
                given.value + _log_prior(space, x) - student.log_density(steps, df).sum()
            )
    if len(draws) < _LEAST_EFFECTIVE:
        raise NotApplicableError(
            "The likelihood exists in too little of the region that the standard errors cover, so "
            "parameter_uncertainty=True cannot explore it. Simplify the model."
        )
    return np.vstack(draws), np.repeat(_tempered(np.array(log_weights)), 4) / 4
