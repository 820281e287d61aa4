"""Expectation propagation (Minka 2001): one Gaussian site for each interval."""

from dataclasses import dataclass

import numpy as np

from .._kernels import _ep
from .._support.types import Array
from ..exceptions import DomainError
from .fixed_point import fixed_point
from .form import Form, FormBar, Posterior


@dataclass
class LogProbability:
    """Log probability of the intervals, times the copula density of the points."""

    terms: Array  # by row; only their sums over a group have meaning
    bounds_bar: Array | None = None  # a point's slope is the sum of its two entries
    form_bar: FormBar = ()


def independent_sites(bounds: Array) -> Array:
    """The sites that are exact when the rows are independent."""
    mean, var = _ep.truncated(*bounds)[3:]
    return np.array([1 - var, mean])


def point_sites(bounds: Array) -> Array:
    """Sites that keep the points and ignore the intervals."""
    is_point = bounds[0] == bounds[1]
    return np.stack([is_point, np.where(is_point, bounds[0], 0.0)])


def fit_sites(form: Form, bounds: Array, start: Array, tolerance: float) -> Posterior:
    """The posterior at the fixed point of parallel updates from the sites ``start``."""
    posterior: Posterior

    def step(sites: Array) -> tuple[Array, float]:
        nonlocal posterior
        np.minimum(np.maximum(sites[0], 0), 1, out=sites[0])  # extrapolated sites may overshoot
        posterior = form.absorb(sites)
        new, size = _ep.update(bounds, sites, posterior.moments)
        if form.costly and tolerance < size < 0.5:
            new = sites + Linearised(posterior, bounds).newton_step(new - sites, size, tolerance)
        return new, size

    fixed_point(step, start.copy(), tolerance)
    return posterior


def warm_fit(
    form: Form, bounds: Array, offset: Array | None, tolerance: float
) -> tuple[Posterior, Array]:
    """`fit_sites` from the independent sites plus an earlier fit's offset, and the new offset."""
    independent = independent_sites(bounds)
    if offset is not None:
        try:
            start = independent + offset * (bounds[0] != bounds[1])
            posterior = fit_sites(form, bounds, start, tolerance)
            return posterior, posterior.sites - independent
        except DomainError:
            pass  # the earlier fit was too far away; the cold start below decides
    posterior = fit_sites(form, bounds, independent, tolerance)
    return posterior, posterior.sites - independent


def log_probability(posterior: Posterior, bounds: Array, gradient: bool) -> LogProbability:
    """EP's own approximation. It is stationary in the sites, so its slope may hold them fixed."""
    corrections, bounds_bar = _ep.corrections(bounds, posterior.sites, posterior.moments)
    if not gradient:
        return LogProbability(posterior.terms + corrections)
    bounds_bar[0] += posterior.moments[1] * (bounds[0] == bounds[1])
    return LogProbability(posterior.terms + corrections, bounds_bar, posterior.form_bar())


class Linearised:
    """The slope J of the site update, from dh = -(H * H) dp and dalpha = H (ds - alpha dp)."""

    def __init__(self, posterior: Posterior, bounds: Array) -> None:
        self.posterior, self.alpha = posterior, posterior.moments[1]
        self.slopes = _ep.update_slopes(bounds, posterior.sites, posterior.moments)

    def newton_step(self, change: Array, size: float, tolerance: float) -> Array:
        """Solve (I - J) x = change, as closely as the linearisation holds and the sites need."""
        largest = abs(change).max()

        def step(x: Array) -> tuple[Array, float]:
            minus_dh, dalpha = self.posterior.couple(x[0], x[1] - self.alpha * x[0], True)
            inputs = np.array([-minus_dh, dalpha, x[0], x[1]])
            new = change + np.einsum("jkn,jn->kn", self.slopes[:4], inputs)
            return new, abs(new - x).max() / largest

        return fixed_point(step, change, max(0.05 * size, 0.1 * tolerance / size, 1e-5))

    def adjoint(self, sites_bar: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Solve (I - J') x = sites_bar. Returns x, and what it sends to the moments and bounds."""
        scale = max(1.0, abs(sites_bar * self.slopes[1, 1]).max())

        def step(x: Array) -> tuple[Array, float]:
            h_bar, alpha_bar, p_bar, s_bar = np.einsum("jkn,kn->jn", self.slopes[:4], x)
            by_h, by_alpha = self.posterior.couple(h_bar, alpha_bar)
            new = sites_bar + np.array([p_bar - by_h - self.alpha * by_alpha, s_bar + by_alpha])
            return new, abs(new - x).max() / scale

        total = fixed_point(step, sites_bar, tolerance)
        inputs_bar = np.einsum("jkn,kn->jn", self.slopes, total)
        return total, inputs_bar[:2], inputs_bar[4:]
