"""The correlations that a fit implies, between latent variables and between responses."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._fitting.regression import Regression
from .._gaussian.intervals import log_phi
from .._support import messages
from .._support.types import Array
from .._tables import levels
from ..marginals._rows import Predictors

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


def _hermite_coefficients(regression: Regression, at: Predictors, count: int) -> Array:
    """(count, rows) coefficients of each standardised response, from degree 1."""
    marginal, n = regression.marginal, len(at.eta)
    if marginal.discrete:
        low, high = (marginal._quantile(np.full(n, end), at) for end in (-7.5, 7.5))
        width = int((high - low).max()) + 1
    if marginal.discrete and width <= _MOST_JUMPS:
        jumps = at.across(marginal._score_anywhere, low[:, None] + np.arange(width))
        heights = np.exp(log_phi(jumps))
        if regression.scores is not None:
            rises = np.pad(np.diff(regression.scores), (0, width))
            heights *= rises[low.astype(int)[:, None] + np.arange(width)]
        sums = _hermite_sums(np.nan_to_num(jumps, posinf=0), heights, count)
        coefficients = sums / np.sqrt(np.arange(1, count + 1))[:, None]
    else:
        nodes, weights = special.roots_hermitenorm(80)
        values = at.across(marginal._quantile, np.tile(nodes, (n, 1)))
        centred = np.nan_to_num(values - values[:, [len(nodes) // 2]], posinf=0, neginf=0)
        weighted = centred * weights / weights.sum()
        coefficients = _hermite_sums(nodes, weighted, min(count, 40) + 1)[1:]
    return coefficients / (np.sqrt(regression.variance(at)) * at.trials)


def _between_responses(regression: Regression, at: Predictors, latent: Array) -> Array:
    """Mehler's formula: the sum over k of c_ik c_jk rho_ij^k."""
    rho = latent - np.eye(len(latent))
    count = int(np.clip(np.log(1e-10) / np.log(max(abs(rho).max(), 1e-3)), 2, _TERMS))
    total = np.zeros_like(rho)
    for coefficients in _hermite_coefficients(regression, at, count)[::-1]:
        total += np.outer(coefficients, coefficients)
        total *= rho
    return total + np.eye(len(latent))


@np.errstate(all="ignore")
def correlation_matrix(fit: Fit, group: Any, scale: str) -> pd.DataFrame:
    messages.require_choice("scale", scale, ("latent", "response"))
    objective, design = fit.objective, fit.objective.design
    rows = np.arange(len(design))
    labels = design.group_labels[: fit.specification.schema.n_groups]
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
    at = objective.predictors(fit.params)
    matrix = np.zeros((len(rows), len(rows)))
    for own in pd.Series(rows).groupby(design.groups[rows]).indices.values():
        block = objective.structure.matrix(fit.correlation_params, rows[own])
        if scale == "response":
            block = _between_responses(objective.regression, at[rows[own]], block)
        matrix[np.ix_(own, own)] = block
    return pd.DataFrame(matrix, design.labels[rows], design.labels[rows])
