"""The censoring of the data, applied again to simulated responses."""

from dataclasses import replace

import numpy as np

from .._support.types import Array
from ..exceptions import NotApplicableError
from ..marginals._rows import Response


def _censoring_times(times: Array, is_censored: Array, random: np.random.Generator) -> Array:
    """A censored row keeps its time; the others draw a later one from the Kaplan-Meier curve.

    This is the conditional bootstrap of Davison and Hinkley (1997), section 3.5.
    """
    if not is_censored.any():
        return np.full(len(times), np.inf)
    steps, counts = np.unique(times[is_censored], return_counts=True)
    # An event that ties with a censoring came first.
    at_risk = counts + len(times) - np.searchsorted(np.sort(times), steps, side="right")
    survival = np.concatenate([[1.0], np.cumprod(1 - counts / at_risk)])
    level = survival[np.searchsorted(steps, times)] * (1 - random.random(len(times)))
    drawn = np.append(steps, np.inf)[np.searchsorted(-survival[1:], -level, side="right")]
    return np.where(is_censored, times, drawn)


def common_bins(response: Response) -> Array:
    """The (2, any) finite intervals into which any response that falls there is put.

    They must be the same for all rows, as with rounding, classes, common inspection times or
    limits of detection.
    """
    if response.upper is None:
        return np.empty((2, 0))
    is_binned = response.censored & np.isfinite(response.upper - response.values)
    bins = np.unique([response.values[is_binned], response.upper[is_binned]], axis=1)
    exact = response.values[~response.censored]
    overlaps = np.any(bins[0, 1:] < bins[1, :-1] - 1e-9 * np.diff(bins[:, 1:], axis=0))
    has_exact = bins.size and np.any(
        exact < bins[1, np.searchsorted(bins[0], exact) - 1], where=exact > bins[0, 0]
    )
    if overlaps or has_exact or 2 * bins.shape[1] > max(is_binned.sum(), 2):
        raise NotApplicableError(
            "Simulating and refitting must repeat the censoring, but the rows have intervals of "
            "their own, and the inspection times behind those are not in the data. Use profile "
            'intervals, or cov_type="cluster".'
        )
    return bins


def _binned(values: Array, response: Response, support: tuple[float, float]) -> tuple[Array, Array]:
    starts, ends = common_bins(response)
    if not len(starts):
        return values, values
    if not response.censored.all():
        place = np.searchsorted(starts, values) - 1
        is_inside = (place >= 0) & (values <= ends[place])
        return np.where(is_inside, starts[place], values), np.where(is_inside, ends[place], values)
    # No response is exact, so the bins that happen to be empty are bins too.
    width, cuts = ends[0] - starts[0], np.unique([starts, ends])
    if np.allclose(ends - starts, width) and np.allclose(
        np.round((starts - starts[0]) / width) * width, starts - starts[0]
    ):
        lower = starts[0] + width * (np.ceil((values - starts[0]) / width) - 1)
        return np.where(lower <= support[0], -np.inf, lower), lower + width
    cuts = np.concatenate([[-np.inf], cuts, [np.inf]])
    place = np.searchsorted(cuts, values)
    return cuts[place - 1], cuts[place]


def censored_like(
    response: Response, values: Array, support: tuple[float, float], random: np.random.Generator
) -> Response:
    if response.upper is None:
        return replace(response, values=values)
    high = _censoring_times(response.recorded, np.isposinf(response.upper), random)
    low = -_censoring_times(-response.recorded, np.isneginf(response.values), random)
    lower, upper = _binned(values, response, support)
    sides = [values > high, values < low]
    return replace(
        response,
        values=np.select(sides, [high, -np.inf], lower),
        upper=np.select(sides, [np.inf, low], upper),
    )
