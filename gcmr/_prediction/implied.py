"""The correlations that a fit implies, between latent variables and between responses."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._gaussian.intervals import log_phi
from .._support import messages
from .._support.types import Array
from .._tables import levels
from ..likelihoods._divisor import Evidence
from ..marginals import Marginal
from ..marginals._rows import Predictors
from .given_divisor import GivenDivisor, with_divisor

_TERMS = 1000
_MOST_JUMPS = 2000  # a count with more is as good as continuous


def _hermite_sums(z: Array, weights: Array, count: int) -> Array:
    """The sums over the last axis of weights times the orthonormal Hermite polynomials of z."""
    sums = np.empty((count, len(weights)))
    last = 0 * weights
    current = weights
    for degree in range(count):
        sums[degree] = current.sum(axis=1)
        last, current = current, (z * current - np.sqrt(degree) * last) / np.sqrt(degree + 1)
    return sums


def _hermite_coefficients(
    marginal: Marginal, scores: Array | None, at: Predictors, count: int
) -> Array:
    """(1 + count, rows) coefficients of each response in its normal score, from its mean on."""
    n = len(at.eta)
    if marginal.discrete:
        low, high = (marginal._quantile(np.full(n, end), at) for end in (-7.5, 7.5))
        width = int((high - low).max()) + 1
    if marginal.discrete and width <= _MOST_JUMPS:
        jumps = at.across(marginal._score_anywhere, low[:, None] + np.arange(width))
        rises = np.ones_like(jumps)
        if scores is not None:
            rises = np.pad(np.diff(scores), (0, width))[low.astype(int)[:, None] + np.arange(width)]
            low = scores[low.astype(int)]
        sums = _hermite_sums(np.nan_to_num(jumps, posinf=0), rises * np.exp(log_phi(jumps)), count)
        mean = low + (rises * special.ndtr(-jumps)).sum(axis=1)
        return np.vstack([mean, sums / np.sqrt(np.arange(1, count + 1))[:, None]])
    # The kink at a mass needs the finer rule.
    nodes, weights = special.roots_hermitenorm(240 if marginal._atoms else 80)
    nodes, weights = nodes[abs(nodes) < 18], weights[abs(nodes) < 18]
    values = at.across(marginal._quantile, np.tile(nodes, (n, 1)))
    middle = values[:, len(nodes) // 2]
    centred = np.nan_to_num(values - middle[:, None], posinf=0, neginf=0)
    coefficients = _hermite_sums(nodes, centred * weights / weights.sum(), min(count, 40) + 1)
    coefficients[0] += middle
    return np.pad(coefficients, [(0, count + 1 - len(coefficients)), (0, 0)])


def _standardised(fit: Fit, rows: Array, count: int, s: float | None) -> Array:
    """`_hermite_coefficients` of some rows, less their means and over their sd; given any s."""
    objective, parts = fit.objective, []
    for margin, own, whole in zip(
        objective.margins, objective.rows, objective.predictors(fit.params), strict=True
    ):
        at = whole[rows[(rows >= own.start) & (rows < own.stop)] - own.start]
        regression, marginal = margin.regression, margin.marginal
        if not len(at.eta):
            continue
        given = at if s is None else with_divisor(at, s, fit.params[-1])
        marginal = marginal if s is None else GivenDivisor(marginal)
        coefficients = _hermite_coefficients(marginal, regression.scores, given, count) / at.trials
        coefficients[0] = 0 if s is None else coefficients[0] - regression.mean(at)
        parts.append(coefficients / np.sqrt(regression.variance(at)))
    return np.hstack(parts)


def _between_responses(fit: Fit, rows: Array, latent: Array) -> Array:
    """Mehler's formula, the sum over k of c_ik c_jk rho_ij^k, averaged over any divisor."""
    rho = latent - np.eye(len(latent))
    count = int(np.clip(np.log(1e-10) / np.log(max(abs(rho).max(), 1e-3)), 2, _TERMS))
    divisors: Any = [(None, 1.0)]
    if fit.specification.options.copula == "t":
        squares, logs = Evidence(np.zeros(1), np.zeros(1)).nodes(fit.params[-1], 24)
        divisors = zip(np.sqrt(squares[:, 0]), np.exp(logs[:, 0]), strict=True)
    total = np.zeros_like(rho)
    for s, weight in divisors:
        given = np.zeros_like(rho)
        for coefficients in _standardised(fit, rows, count, s)[::-1]:
            given = given * rho + np.outer(coefficients, coefficients)
        total += weight * given
    np.fill_diagonal(total, 1)
    return total


@np.errstate(all="ignore")
def correlation_matrix(fit: Fit, group: Any, scale: str) -> pd.DataFrame:
    messages.require_choice("scale", scale, ("latent", "response"))
    objective, design = fit.objective, fit.objective.layout
    rows = np.arange(len(design))
    labels = fit.specification.design.group_labels[: fit.specification.schema.n_groups]
    if group is not None:
        code = levels.match([group], labels, "group")[0]
        if code < 0:
            raise ValueError(
                f"There is no group {group!r}. The groups are {messages.listing(labels)}."
            )
        rows = np.flatnonzero(design.groups == code)
    objective.structure.layout.require_memory(
        len(rows), "Ask for one group, or fit fewer rows", copies=8
    )
    matrix = np.zeros((len(rows), len(rows)))
    groups = fit.specification.divisor_groups(objective.structure)
    for own in pd.Series(rows).groupby(groups[rows]).indices.values():
        block = objective.structure.matrix(fit.correlation_params, rows[own])
        if scale == "response":
            block = _between_responses(fit, rows[own], block)
        matrix[np.ix_(own, own)] = block
    return pd.DataFrame(matrix, design.labels[rows], design.labels[rows])
