"""Scores of each row, when it is left out of both the prediction and the estimates."""

import numpy as np

from .._fitting.fit import Fit
from .._support.types import Array
from .conditional import LEFT_OUT, ConditionalPrediction
from .response_mixture import ResponseMixture
from .scenarios import Scenario
from .sensitivity import (
    STEP,
    as_numbers,
    centre_and_spread,
    error_axes,
    from_numbers,
    scenarios_near,
)

_MOST_LEVERAGE = 0.9


def _without_own_pull(prediction: ConditionalPrediction, y: Array) -> list[Scenario]:
    """Each row's prediction at the estimates that one Newton step gives without that row.

    The step is the row's score, given the other rows, times the covariance, over one less the
    row's leverage. For the coefficients of a linear model that is exact.
    """
    target, plain = prediction._target, prediction._scenarios
    numbers, (centre, spread) = (
        np.array(list(map(as_numbers, plain))),
        centre_and_spread(target, plain),
    )
    logs = prediction._each(ResponseMixture.log_probability, y)[:, 0]
    pulls, leverages = np.zeros_like(numbers), np.zeros(len(y))
    for step in error_axes(target.fit, target.fit.estimate.cov):
        moved = scenarios_near(target, step)
        if (own := np.array(list(map(as_numbers, moved)))).shape != numbers.shape:
            continue  # the step has changed a rule of integration
        scores = prediction._each(ResponseMixture.log_probability, y, scenarios=moved)[:, 0] - logs
        pulls += scores * (own - numbers) / STEP**2
        leverages += (
            np.nan_to_num((centre_and_spread(target, moved)[0] - centre) / spread / STEP) ** 2
        )
    numbers -= np.nan_to_num(pulls) / (1 - np.minimum(leverages, _MOST_LEVERAGE))
    found = [from_numbers(*pair) for pair in zip(plain, numbers, strict=True)]
    total = sum(scenario.shares for scenario in found)
    for scenario in found:
        scenario.shares = scenario.shares / total
    return found


@np.errstate(all="ignore")
def mean_scores(fit: Fit) -> dict[str, float]:
    """Of the uncensored rows."""
    found = {}
    for prefix, own in fit.specification.by_prefix.items():
        prediction = ConditionalPrediction(fit, LEFT_OUT, {}, None, prefix[:-1] or None)
        response = own.design.response
        weights = ~response.censored * (1.0 if own.design.weights is None else own.design.weights)
        y, used = response.recorded[:, None], weights > 0
        has_errors = np.isfinite(fit.estimate.cov).all()
        left_out = _without_own_pull(prediction, y) if has_errors else None
        rules = (
            ("log_score", ResponseMixture.log_probability, -1),
            ("crps", ResponseMixture.crps, 1),
        )
        for title, rule, sign in rules:
            values = prediction._each(rule, y, scenarios=left_out)[:, 0]
            if np.isnan(values).any():  # a step has left the range of a parameter
                values = np.where(np.isnan(values), prediction._each(rule, y)[:, 0], values)
            average = np.average(values[used], weights=weights[used]) if used.any() else np.nan
            found[prefix + title] = float(sign * average)
    return found
