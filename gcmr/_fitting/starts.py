"""Starting values: the independence fit, and then the correlation with the marginal fixed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._forms.factor import by_moments
from .._gaussian.ep import independent_sites
from .._gaussian.factor import LATTICE_RANK
from .._planning import sizes
from .._support.types import Array
from ..exceptions import DomainError
from .arma_starts import further_starts
from .bfgs import maximize
from .correlation_starts import ROUGH, CorrelationObjective
from .feasible import first_valid
from .linear_model import SecondOrder
from .objective import Objective
from .space import ParameterSpace
from .transformed import TransformedObjective

_PROFILED = 1e-14  # squared standard errors


@dataclass(frozen=True)
class Start:
    params: Array
    curvature: Array  # in the free coordinates
    memory: dict[Any, Any] = field(default_factory=dict)  # for a `WarmStart`


def marginal_curvature(
    objective: Objective, space: ParameterSpace, params: Array, scores: Array | None = None
) -> Array:
    """The outer product of the independence scores, and a modest guess for the correlation."""
    x, n = space.free(params), objective.sample_size
    scores = objective.independent_scores(params) if scores is None else scores
    scores = scores @ space.jacobian(x)
    # Far from the optimum a few rows swamp this estimate, so no row may count for too much.
    lengths = np.sqrt(np.einsum("ij,ij->i", scores, scores))
    shares = np.minimum(1, 10 * np.sqrt(len(x)) / np.maximum(lengths, 1e-300))
    scores *= (shares * np.sqrt(objective.weights))[:, None]
    product = scores.T @ scores
    product += np.diag(np.where(product.diagonal() > 0, 0.01, 0.1) * n)
    return product + (objective.penalty.curvature(space.jacobian(x)) if objective.penalty else 0)


def independence_fit(
    objective: Objective, fixed_params: Array, tolerance: float, max_iterations: int
) -> Start:
    independent = objective.independent()
    function = TransformedObjective(
        independent, ParameterSpace(independent.blocks, fixed_params[: len(independent.names)])
    )
    try:
        x = first_valid(
            lambda x: function(x)[0], function.space, independent.blocks, objective.rough_params
        )[1]
    except DomainError as error:
        raise DomainError(
            f"No valid starting values were found. {error} Give start_params, or use another link."
        ) from None
    params = function.space.natural(x)
    scores = independent.chain_rule(params, independent.row_slopes(params, function.warm), True)
    curvature = marginal_curvature(independent, function.space, params, scores)
    maximum = function.maximize(x, curvature, tolerance, max_iterations)
    found = Start(function.space.natural(maximum.x), maximum.curvature)
    if maximum.iterations < max_iterations:
        objective.independence_fits[function.space.fixed_params.tobytes()] = found
    return found


def known_independence_fit(objective: Objective, fixed_params: Array) -> Start:
    """The rough one from which the search started, if it did."""
    known = objective.independence_fits.get(fixed_params[: objective.n_marginal].tobytes())
    return known or independence_fit(objective, fixed_params, ROUGH, 100)


def _joined(objective: Objective, fixed_params: Array, marginal: Array, own: Array) -> Array:
    """The independent fit's scale is that of a typical row."""
    params = np.concatenate([marginal, own])
    for block, at in ParameterSpace(objective.blocks, fixed_params).relative:
        params[at] *= np.exp(block.log_unit(params))
    return params


@np.errstate(all="ignore")
def _by_moments(objective: Objective, marginal: Array) -> Array:
    """The correlation's parameters, or its usual start where the form has no such estimate."""
    params, plan = objective.structure.starts[0].copy(), objective.plan
    linear = objective.linear_model
    strata = [[effects] for effects in plan.shared_effects]
    if linear and len(plan.crossed_effects) > 1:
        # With nested sets, the steps from cross-products cost less than these sums.
        strata = [] if strata else [plan.crossed_effects]
    if not strata:
        return params
    if linear:
        sites = np.ones(linear.n), linear.residuals / marginal[-1]
    else:
        sites = tuple(
            independent_sites(objective.latent_map(objective.predictors(marginal)).bounds)
        )
    for sets in strata:
        if (found := by_moments(sets, sites[0], sites[1], objective.weights)) is not None:
            params[sets[0].own] = found
    return params


def _for_newton(objective: Objective, fixed_params: Array, marginal: Start) -> Start | None:
    """Newton's method needs no search for the correlation alone, nor a guess at the curvature."""
    is_free = np.isnan(objective.correlation_params(fixed_params))
    if not (objective.has_effects_form and is_free.all()) or objective.lattice_rank > LATTICE_RANK:
        return None
    own = _by_moments(objective, marginal.params)
    curvature = block_diag(marginal.curvature, 0.1 * objective.sample_size * np.eye(len(own)))
    return Start(_joined(objective, fixed_params, marginal.params, own), curvature)


@np.errstate(all="ignore")
def _by_profile(objective: Objective, fixed_params: Array, max_iterations: int) -> Start | None:
    """The maximum of a linear model, by Newton's method in the correlation's parameters alone."""
    linear, k = objective.linear_model, objective.n_marginal
    if not (linear and np.isnan(fixed_params).all()):
        return None
    space, rough = ParameterSpace.whole(objective.structure.blocks), objective.rough_params
    found: dict[bytes, tuple[SecondOrder, Array]] = {}
    memory: dict[Any, Any] = {}

    def function(x: Array) -> tuple[float, Array]:
        if not (own := linear.profile(space.natural(x), space.jacobian(x).T, memory)):
            raise DomainError("The cross-products do not serve at these parameters.")
        found[x.tobytes()] = own
        return own[0].value, own[0].gradient

    x = space.free(_by_moments(objective, rough))
    try:
        top = maximize(
            function,
            x,
            np.eye(len(x)),
            space.limits,
            _PROFILED,
            min(max_iterations, 30),
            lambda x: False,
            lambda x: found[x.tobytes()][0].curvature,
        )
    except DomainError:
        return None
    unit = objective.margins[0].blocks[0].scale / rough[-1]  # type: ignore[attr-defined]
    curvature = linear.n * np.diag(np.append(np.full(k - 1, unit**2), 2))
    objective.independence_fits[fixed_params[:k].tobytes()] = Start(rough, curvature)
    return Start(found[top.x.tobytes()][1], block_diag(curvature, top.curvature), memory)


def _gaussian_starts(objective: Objective, fixed_params: Array, max_iterations: int) -> list[Start]:
    if profiled := _by_profile(objective, fixed_params, max_iterations):
        return [profiled]
    marginal = independence_fit(objective, fixed_params, ROUGH, max_iterations)
    if not objective.structure.names:
        return [marginal]
    if start := _for_newton(objective, fixed_params, marginal):
        return [start]
    correlation = CorrelationObjective(objective, marginal.params, fixed_params)
    starts_with_hessian = objective.has_hessian and objective.has_cheap_hessian
    starts: list[Start] = []
    for mode in correlation.modes(max_iterations):
        own = correlation.space.natural(mode.x)
        k = len(marginal.curvature)
        curvature = np.zeros((k + len(mode.x),) * 2)
        curvature[:k, :k] = marginal.curvature
        if starts or not starts_with_hessian:
            curvature[:k, :k] = correlation.adjusted(marginal.curvature, own)
        curvature[k:, k:] = mode.curvature
        starts.append(Start(_joined(objective, fixed_params, marginal.params, own), curvature))
    return starts


def default_starts(objective: Objective, fixed_params: Array, max_iterations: int) -> list[Start]:
    """Those for a Gaussian copula, followed by any parameters of another."""
    starts = _gaussian_starts(objective, fixed_params, max_iterations)
    own = objective.method.copula_start
    if not len(own):
        return starts
    given = fixed_params[-len(own) :]
    curvature = 0.1 * (objective.method.units.max() + 1) * np.eye(np.isnan(given).sum())
    own = np.where(np.isnan(given), own, given)
    return [
        Start(np.append(each.params, own), block_diag(each.curvature, curvature)) for each in starts
    ]


def restarts(
    objective: Objective, space: ParameterSpace, found: Array, first: Start
) -> list[Start]:
    """Starts like the ``first``, where the correlation suspects a better maximum than ``found``."""
    if not objective.correlation_params(space.is_free).all() or objective.has_effects_form:
        return []
    k = objective.n_marginal
    own = objective.correlation_params(found)
    copula = found[k + len(own) :]
    curvature = np.diag(first.curvature.diagonal().copy())
    places = space.is_free[:k].sum() + np.arange(len(own))
    curvature[places, places] = len(objective.layout)
    others = further_starts(
        objective.structure,
        own,
        lambda: independent_sites(objective.latent(first.params).bounds)[1],
    )
    if len(others) * len(objective.layout) > sizes.MOST_RESTARTED:
        screen = CorrelationObjective(objective, found[:k], space.fixed_params)
        others = screen.rivals(own, others)
    return [Start(np.concatenate([first.params[:k], each, copula]), curvature) for each in others]
