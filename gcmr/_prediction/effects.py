"""Each level's effect at known parameters: latent, or as a change in the response's mean."""

import numpy as np
from scipy import special

from .._fitting.fit import Fit
from .._support.types import Array
from ..marginals._continuous import is_linear_gaussian
from ..marginals._rows import Predictors
from .effect_moments import effect_moments
from .latent_mixture import Components, Mixture
from .response_mixture import ResponseMixture
from .terms import Term

_SMOOTH_RULE = special.roots_hermitenorm(5)
_STEP_RULE = np.linspace(-4, 4, 65), np.exp(-(np.linspace(-4, 4, 65) ** 2) / 2)
_ROWS_AT_ONCE = 4096


def _mean_given(own: Fit, at: Predictors, centres: Array, sds: Array) -> Array:
    """Of each response whose latent value is normal."""
    specification, found = own.specification, np.empty(len(sds))
    latent = [Components(np.arange(len(sds)), np.ones(1), centres[:, None], sds)]
    for first in range(0, len(sds), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        shares, scores = np.ones((1, len(sds[rows]))), specification.regression.scores
        mixture = ResponseMixture(
            Mixture(latent, rows), specification.marginal, at[rows], shares, scores
        )
        found[rows] = mixture.moments()[:, 0]
    return found / at.trials


def _rows_by_level(term: Term, response: str) -> tuple[Predictors, Array, Array]:
    """The predictors, the codes and the loadings of the rows whose mean each level changes."""
    fit, own = term.fit, term.fit.responses[response]
    origin = fit.specification.origin[fit.objective.rows[list(fit.responses).index(response)]]
    rows = np.flatnonzero(term.codes[origin] >= 0)
    at = own.predictors()[rows]
    codes, x = term.codes[origin[rows]], term.loadings[origin[rows]]
    # A level with no rows gets the row of the median mean, with its own variance put in.
    bare = np.setdiff1d(np.arange(len(term.prior)), codes)
    middle = np.argsort(own.specification.regression.mean(at))[len(rows) // 2]
    gained = np.einsum(
        "i,lij,j->l", x[middle], term.prior[bare] - term.prior[codes[middle]], x[middle]
    )
    at = at[np.r_[: len(rows), np.full(len(bare), middle)]]
    return at, np.append(codes, bare), np.vstack([x, x[middle] / np.sqrt(1 + gained)[:, None]])


def least_changes(term: Term, response: str) -> Array | None:
    """Those that take each level's mean to zero, for counts and positive amounts."""
    specification = term.fit.specification.responses[response]
    marginal = specification.marginal
    if not (
        specification.has_counts or (not marginal.discrete and marginal.support == (0, np.inf))
    ):
        return None
    at, codes, _ = _rows_by_level(term, response)
    return -np.bincount(codes, specification.regression.mean(at)) / np.bincount(codes)


def _changes(
    term: Term, response: str, means: Array, covariances: Array, reach: float | None
) -> Array:
    """(4, levels): the change in the mean of each level's rows; with a reach, its sd and ends."""
    own, (at, codes, x) = term.fit.responses[response], _rows_by_level(term, response)

    def by_level(values: Array) -> Array:
        return np.bincount(codes, values) / np.bincount(codes)

    # With slopes, the effects move along the direction that matters most to the level's mean.
    direction = np.column_stack(list(map(by_level, x.T)))
    moves = np.einsum("lij,lj->li", covariances, direction)
    moves /= np.sqrt(np.maximum(np.sum(moves * direction, axis=1, keepdims=True), 1e-300))
    centres, steps = np.sum(x * means[codes], axis=1), np.sum(x * moves[codes], axis=1)
    left = 1 - np.einsum("ni,nij,nj->n", x, (term.prior - covariances)[codes], x) - steps**2
    sds, marginal = np.sqrt(np.maximum(left, 1e-6)), own.specification.regression.mean(at)
    estimates = by_level(_mean_given(own, at, centres, np.hypot(sds, steps)) - marginal)
    if reach is None:
        return estimates[None]
    # With little noise left, a count's mean is a staircase in the effect, and needs a fine grid.
    nodes, weights = _SMOOTH_RULE if (sds > np.abs(steps) / 2).all() else _STEP_RULE
    *values, low, high = (
        by_level(_mean_given(own, at, centres + node * steps, sds) - marginal)
        for node in (*nodes, -reach, reach)
    )
    errors = np.sqrt(np.average((values - estimates) ** 2, axis=0, weights=weights))
    return np.stack([estimates, errors, np.minimum(low, high), np.maximum(low, high)])


def gaussian_scale(own: Fit) -> float | None:
    """Sigma, if one number takes latent effects to the response's units."""
    specification = own.specification
    if is_linear_gaussian(specification.marginal) and not specification.schema.disp_names:
        return float(own.params[specification.regression.stretches["disp"]][0])
    return None


def effects_given(
    term: Term, response: str, scale: str, reach: float | None
) -> tuple[list[str], Array, Array]:
    """The effects' names; (4, any) as `_changes` gives them; and the latent variance of each."""
    means, covariances = effect_moments(term, list(term.fit.responses).index(response))
    variances = np.maximum(np.einsum("lii->li", covariances), 0)
    unit = 1.0 if scale == "latent" else gaussian_scale(term.fit.responses[response])
    if unit is None:
        return ["mean"], _changes(term, response, means, covariances, reach), variances.sum(axis=1)
    errors = np.sqrt(variances)
    ends = (means + side * (reach or 0) * errors for side in (-1, 1))
    return term.columns, unit * np.reshape([means, errors, *ends], (4, -1)), variances.ravel()
