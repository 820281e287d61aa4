"""What a prediction is mixed over: draws of the parameters, and values of the t copula's divisor.

In each scenario the copula is Gaussian and the parameters are known.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._gaussian.ghk import Stream
from .._gaussian.intervals import log_mass, log_phi
from .._support.types import Array
from ..exceptions import DomainError
from ..likelihoods._guided import QuadratureOrEP
from ..likelihoods._student import StudentCopula, t_bounds
from ..marginals._rows import Predictors
from .given_divisor import with_divisor
from .latent_mixture import Components, neighbourhoods
from .left_out import given_the_others
from .targets import Target

_DRAWS, _DRAWS_FOR_A_DIVISOR, _DRAWS_FOR_PARAMETERS = 1024, 256, 64  # of the observed rows
_NEGLIGIBLE = 1e-12


@dataclass
class Scenario:
    draw: int  # of the parameters
    at: Predictors
    bounds: Array
    parts: list[Components]
    shares: Array  # its probability, for each row to predict


def _components(target: Target, params: Array, bounds: Array, stream: Stream) -> list[Components]:
    plan, own = target.plan, target.fit.objective.correlation_params(params)
    if plan.layout.n_new:
        return list(neighbourhoods(plan, own, bounds, stream))
    found, rows = given_the_others(plan, own, bounds), target.places
    return [Components(rows, found.weights, found.means[rows], found.sds[rows])]


def _own_evidence(given: Components, bounds: Array, s: Array) -> Array:
    """The log probability of each row given the others and the divisor."""
    lower, upper = (bounds[:, None, given.new] - given.means.T) / given.sds
    logs = np.where(lower == upper, log_phi(lower) + np.log(s / given.sds), log_mass(lower, upper))
    return special.logsumexp(logs, axis=0, b=given.weights[:, None])


def _over_divisors(
    target: Target, params: Array, draw: int, stream: Stream, is_rough: bool
) -> Iterator[Scenario]:
    fit, structure, rows = target.fit, target.structure, target.places
    bounds, at, df = target.bounds(params), target.rows.predictors(fit, params), params[-1]
    copula = StudentCopula(
        QuadratureOrEP(target.plan, stream), fit.specification.divisor_groups(structure)
    )
    divisors, logs = copula.divisors(bounds, fit.objective.dependence_params(params), is_rough)
    x, logs, scenarios = t_bounds(bounds, df)[0], logs[:, rows], []
    for node, s in enumerate(divisors):
        if structure.layout.n_new and logs[node].max() < np.log(_NEGLIGIBLE):
            logs[node] = -np.inf
            continue
        parts = _components(target, params, x * s, stream.replicate(node))
        if not structure.layout.n_new:
            logs[node] -= _own_evidence(parts[0], x * s, s[rows])
        scenarios.append(Scenario(draw, with_divisor(at, s[rows], df), x * s, parts, logs[node]))
    total = special.logsumexp(logs, axis=0)
    for scenario in scenarios:
        scenario.shares = np.exp(scenario.shares - total)
        yield scenario


def scenarios_of(target: Target, weighted: tuple[Array, Array] | None = None) -> list[Scenario]:
    """At some (draws, parameters) with their weights, or else at the estimates."""
    fit, found = target.fit, []
    is_t, stream = fit.specification.options.copula == "t", fit.objective.method.stream
    draws, weights = weighted or (fit.params[None], np.ones(1))
    is_mixed, n_draws = (
        len(draws) > 1,
        _DRAWS_FOR_A_DIVISOR if is_t else max(_DRAWS, stream.n_draws),
    )
    n_draws = _DRAWS_FOR_PARAMETERS if is_mixed else n_draws
    for draw, (params, weight) in enumerate(zip(draws, weights, strict=True)):
        own = Stream(n_draws, stream.key).replicate(1000 * draw)
        try:
            if is_t:
                given = list(_over_divisors(target, params, draw, own, is_mixed))
            else:
                bounds, at = target.bounds(params), target.rows.predictors(fit, params)
                parts = _components(target, params, bounds, own)
                given = [Scenario(draw, at, bounds, parts, np.ones(len(at.eta)))]
        except DomainError:
            if not is_mixed:
                raise
            continue  # the data have no probability there, and so neither has the posterior
        for scenario in given:
            scenario.shares = scenario.shares * weight
        found += given
    total = sum(scenario.shares for scenario in found)
    for scenario in found:
        scenario.shares = scenario.shares / total
    return found


def choices(
    scenarios: list[Scenario], groups: Array, count: int, random: np.random.Generator
) -> Array:
    """(rows, count) scenarios: one draw of the parameters for all, and a divisor for each group."""
    if len(scenarios) == 1:
        return np.zeros((len(groups), count), int)
    draws = np.array([scenario.draw for scenario in scenarios])
    shares = np.array([scenario.shares for scenario in scenarios])
    chosen = draws[random.choice(len(draws), count, p=shares[:, 0])]
    codes = np.unique(groups, return_inverse=True)[1]
    levels = random.random((codes.max() + 1, count))[codes]
    found = np.empty((len(groups), count), int)
    for draw in np.unique(chosen):
        own = np.flatnonzero(draws == draw)
        steps = np.cumsum(shares[own], axis=0)[:-1] / shares[own].sum(axis=0)
        found[:, chosen == draw] = own[0] + np.sum(
            steps[:, :, None] < levels[:, chosen == draw], axis=0
        )
    return found
