"""Quantile residuals (Dunn and Smyth 1996), conditional on the earlier rows or marginal."""

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._gaussian.intervals import quantile, score_from_logs
from .._support import messages
from .._support.resources import generator
from .._support.types import Array, Seed
from ..likelihoods._predictive import filtered, predictive_logs


def _conditional_bounds(fit: Fit, bounds: Array) -> Array:
    """Phi^-1 of each row's predictive distribution function, just below and at its response."""
    structure = fit.objective.structure
    params = fit.correlation_params
    is_point = bounds[0] == bounds[1]
    if is_point.all():
        mean, sd = filtered(structure, bounds, params)
        return (bounds - mean) / sd
    far = np.full(bounds.shape[1], np.inf)
    targets = [np.stack([-far, bounds[0]]), bounds, np.stack([bounds[1], far])]
    below, own, above = predictive_logs(
        structure, bounds, params, targets, fit.objective.method.stream
    )
    own[is_point] = -np.inf
    total = np.logaddexp.reduce([below, own, above])
    lower = score_from_logs(below - total, np.logaddexp(own, above) - total)
    return np.stack([lower, score_from_logs(np.logaddexp(below, own) - total, above - total)])


@np.errstate(all="ignore")
def quantile_residuals(fit: Fit, kind: str, method: str, rng: Seed) -> pd.Series | pd.DataFrame:
    messages.require_choice("kind", kind, ("conditional", "marginal"))
    messages.require_choice("method", method, ("random", "mid", "interval"))
    bounds = fit.latent().bounds
    labels = fit.objective.design.labels
    if kind == "conditional" and fit.correlation_params.size:
        bounds = _conditional_bounds(fit, bounds)
    if method == "interval":
        return pd.DataFrame(bounds.T, labels, ["lower", "upper"])
    return pd.Series(
        quantile(bounds, 0.5 if method == "mid" else generator(rng).random(len(labels))), labels
    )
