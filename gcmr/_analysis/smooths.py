"""What a plot shows of a fit's curves: their bands and partial residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._design import smooths
from .._design.smooths import Curve
from .._fitting.fit import Fit
from .._fitting.smooth_tests import smooth_terms
from .._prediction.fitted import response_residuals
from .._report.estimates import Picture
from .._support import messages
from .._support.types import Array
from .knots import smooth_arguments

_GRID = 200
_STEP = 1e-5


@np.errstate(all="ignore")
def _working_residuals(fit: Fit) -> Array:
    """A response's residuals over the slope of its mean, as for a GLM.

    Where a row is censored or has no mean, its score over the average information serves.
    """
    regression, at = fit.specification.regression, fit.predictors()
    objective = fit.objective.independent(fit.params)
    latent = objective.latent(fit.params[: len(objective.names)])
    scores = objective.latent_map.slopes(latent, 1.0, None)[0][0]
    by_score = scores / np.mean(scores**2)
    if regression.marginal._absorbs_intercept:
        return by_score
    steps = _STEP * regression.eta_scale(at)
    slopes = (regression.mean(at.moved(steps)) - regression.mean(at.moved(-steps))) / (2 * steps)
    found = response_residuals(fit) / slopes
    return np.where(np.isfinite(found), found, by_score)


def _partial_residuals(fit: Fit, response: str, curve: Curve, places: Array) -> pd.Series:
    given = smooth_arguments(fit.specification.responses[response], curve.term)
    x, is_own = given["x"].to_numpy(), given["level"].to_numpy() == curve.level
    values = smooths.basis(curve.state, x) @ fit.params[places]
    return pd.Series(values + _working_residuals(fit.responses[response]), curve.shown(x))[is_own]


def pictures(
    fit: Fit, terms: str | Sequence[str] | None, alpha: float, residuals: bool, unconditional: bool
) -> list[Picture]:
    table = smooth_terms(fit)
    if unconditional and not (fit.cov_type == "unconditional" or fit.cov_noise):
        fit = replace(fit, cov=fit.estimate.unconditional(fit.cov))
    messages.require_level(alpha)
    wanted = [terms] if isinstance(terms, str) else terms
    known = [*table.index, *(curve.term for _, curve, _ in fit.curves)]
    for name in wanted or ():
        messages.require_choice("terms", name, list(dict.fromkeys(known)))
    found = []
    for (response, curve, places), (name, edf) in zip(
        fit.curves, table["edf"].items(), strict=True
    ):
        if wanted and name not in wanted and curve.term not in wanted:
            continue
        low, high = curve.state["ranges"][curve.level]
        grid = np.linspace(low, high, _GRID)
        weights = np.zeros((_GRID, len(fit.params)))
        weights[:, places] = smooths.basis(curve.state, grid)
        values = fit.linear(weights)
        band = np.column_stack([values.values, values.intervals(alpha)])
        has_rows = residuals and fit.specification.stored_design is not None
        found.append(
            Picture(
                name,
                curve.x_name,
                edf,
                pd.DataFrame(band, curve.shown(grid), ["estimate", "lower", "upper"]),
                _partial_residuals(fit, response, curve, places) if has_rows else None,
            )
        )
    return found
