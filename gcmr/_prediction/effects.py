"""Each level's predicted effect, in latent units or as a change in the response's mean."""

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._support import messages
from .._support.confidence import normal_quantile
from .._support.types import Array
from .._tables import levels
from ..marginals._continuous import is_linear_gaussian
from ..marginals._rows import Predictors
from .effect_moments import effect_moments
from .latent_mixture import Components, Mixture
from .response_mixture import ResponseMixture
from .terms import Term, terms_named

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


def _changes(term: Term, response: str, means: Array, covariances: Array, reach: float) -> Array:
    """(4, levels): the change in the mean of each level's rows, its sd and its interval."""
    fit, own = term.fit, term.fit.responses[response]
    origin = fit.specification.origin[fit.objective.rows[list(fit.responses).index(response)]]
    rows = np.flatnonzero(term.codes[origin] >= 0)
    at = own.predictors()[rows]
    codes, x = term.codes[origin[rows]], term.loadings[origin[rows]]
    # A level with no rows gets the row of the median mean, with its own variance put in.
    bare = np.setdiff1d(np.arange(len(means)), codes)
    middle = np.argsort(own.specification.regression.mean(at))[len(rows) // 2]
    gained = np.einsum(
        "i,lij,j->l", x[middle], term.prior[bare] - term.prior[codes[middle]], x[middle]
    )
    at = at[np.r_[: len(rows), np.full(len(bare), middle)]]
    codes, x = np.append(codes, bare), np.vstack([x, x[middle] / np.sqrt(1 + gained)[:, None]])

    def by_level(values: Array) -> Array:
        return np.bincount(codes, values) / np.bincount(codes)

    # With slopes, the effects move along the direction that matters most to the level's mean.
    direction = np.column_stack(list(map(by_level, x.T)))
    moves = np.einsum("lij,lj->li", covariances, direction)
    moves /= np.sqrt(np.maximum(np.sum(moves * direction, axis=1, keepdims=True), 1e-300))
    centres, steps = np.sum(x * means[codes], axis=1), np.sum(x * moves[codes], axis=1)
    left = 1 - np.einsum("ni,nij,nj->n", x, (term.prior - covariances)[codes], x) - steps**2
    sds, marginal = np.sqrt(np.maximum(left, 1e-6)), own.specification.regression.mean(at)
    # With little noise left, a count's mean is a staircase in the effect, and needs a fine grid.
    nodes, weights = _SMOOTH_RULE if (sds > np.abs(steps) / 2).all() else _STEP_RULE
    *values, low, high = (
        by_level(_mean_given(own, at, centres + node * steps, sds) - marginal)
        for node in (*nodes, -reach, reach)
    )
    estimates = by_level(_mean_given(own, at, centres, np.hypot(sds, steps)) - marginal)
    errors = np.sqrt(np.average((values - estimates) ** 2, axis=0, weights=weights))
    return np.stack([estimates, errors, np.minimum(low, high), np.maximum(low, high)])


def gaussian_scale(own: Fit) -> float | None:
    """Sigma, if one number takes latent effects to the response's units."""
    specification = own.specification
    if is_linear_gaussian(specification.marginal) and not specification.schema.disp_names:
        return float(own.params[specification.regression.stretches["disp"]][0])
    return None


def _frame(term: Term, response: str, scale: str, reach: float) -> pd.DataFrame:
    means, covariances = effect_moments(term, list(term.fit.responses).index(response))
    unit = 1.0 if scale == "latent" else gaussian_scale(term.fit.responses[response])
    if unit is None:
        names, values = ["mean"], _changes(term, response, means, covariances, reach)
    else:
        errors = np.sqrt(np.maximum(np.einsum("lii->li", covariances), 0))
        ends = means - reach * errors, means + reach * errors
        names, values = term.columns, unit * np.reshape([means, errors, *ends], (4, -1))
    frame = pd.DataFrame(values.T, columns=["estimate", "std err", "lower", "upper"])
    return frame.assign(
        level=levels.as_index(term.labels).repeat(len(names)), effect=names * len(means)
    )


@np.errstate(all="ignore")
def predicted_effects(
    fit: Fit, name: str, scale: str, alpha: float, response: str | None
) -> pd.DataFrame:
    fit.require("predicted_effects")
    messages.require_choice("scale", scale, ("latent", "response"))
    response, reach = fit.specification.response_name(response), normal_quantile(alpha)
    terms = terms_named(fit, name)
    frame = pd.concat([_frame(term, response, scale, reach) for term in terms], ignore_index=True)
    if len(terms) > 1 and frame.duplicated(["level", "effect"]).any():
        frame["effect"] = np.repeat([term.name for term in terms], len(frame) // len(terms))
    order = levels.match(frame["level"], levels.in_order(frame["level"]))
    frame = frame.iloc[np.argsort(order, kind="stable")].infer_objects()
    return frame.set_index(["level", "effect"])
