"""The GHK estimate of a log probability, guided by any sites, and its reverse pass."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _ghk
from .._support.lazy import lazy
from .._support.types import Array
from .ep import Linearised, LogProbability
from .form import BASE, LIN, QUAD, SD, Form, Posterior
from .lattice import generators

_WIDER = 4  # times, for the windows against which the truncation is measured


@dataclass(frozen=True)
class Stream:
    """Which uniforms a run uses, and how many threads make them."""

    n_draws: int
    key: int
    lattice: bool = True
    n_threads: int = 1
    place: int = 0  # of the first row in its group

    def shifted(self, by: int) -> "Stream":
        return replace(self, key=(self.key + by) % 2**64)

    def replicate(self, number: int) -> "Stream":
        """An independent stream: rows take consecutive keys, and no table has 2^40 of them."""
        return self.shifted(number << 40)

    def draws(self, steps: Array, edges: Array) -> _ghk.Draws:
        steps_of_lattice = (
            generators(edges, self.n_draws, self.place)
            if self.lattice
            else np.zeros(len(steps), np.uint32)
        )
        return _ghk.Draws(steps, steps_of_lattice, self.key, self.n_draws)


def log_mean_exp(log_weights: Array) -> tuple[Array, Array]:
    """The log mean of each row's weights, and its slopes in their logs."""
    top = log_weights.max(axis=1, keepdims=True)
    weights = _ghk.decays(log_weights - top)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    return (top + np.log(total / weights.shape[1])).ravel(), weights


def _by_windows(log_weights: Array, continuing: Array) -> tuple[Array, Array]:
    """Each segment's log probability given the one before, and the slopes in the log weights.

    Weights multiplied along a whole series degenerate. The paths forget their past, so we let the
    weights forget it too, which keeps the variance linear in the length.
    """
    if not len(continuing):
        return log_mean_exp(log_weights)
    before = log_weights[continuing - 1]
    joint = log_weights.copy()
    joint[continuing] += before
    estimates, seeds = log_mean_exp(joint)
    earlier, earlier_seeds = log_mean_exp(before)
    estimates[continuing] -= earlier
    seeds[continuing - 1] += seeds[continuing] - earlier_seeds
    return estimates, seeds


class Sampler:
    """GHK on the posterior, with each row's own site taken out as that row is drawn.

    ``guide`` has the sites. It is a posterior of the form, or of the form's own `Form.guide`.
    """

    def __init__(self, form: Form, guide: Posterior, bounds: Array) -> None:
        self.form, self.guide, self.bounds = form, guide, bounds
        self.posterior = form.following(guide)
        self.proposal = self.posterior.proposal()
        self.is_interval = bounds[0] != bounds[1]
        self._make_steps()

    def _make_steps(self) -> None:
        """A row's weight is its mass over E[site]. The kernel has the part that varies by draw."""
        (p, s), var = self.posterior.sites, self.proposal.var
        self.spread = 1 - p + p * var
        self.steps = np.column_stack(
            [*self.bounds, np.sqrt(var), p / self.spread, s / self.spread, self.proposal.base]
        )
        constant = 0.5 * (np.log(self.spread) + s**2 * (1 - var) / self.spread)
        self.constant = self.posterior.terms + constant * self.is_interval

    def _make_steps_reverse(self, steps_bar: Array) -> tuple[Array, Array]:
        """The adjoints of the proposal's variances, and of the sites where they enter directly."""
        (p, s), var = self.posterior.sites, self.proposal.var
        steps, spread, half = self.steps.T, self.spread, 0.5 * self.is_interval
        spread_bar = (
            half * (1 - s * steps[LIN] * (1 - var))
            - steps_bar[QUAD] * steps[QUAD]
            - steps_bar[LIN] * steps[LIN]
        ) / spread
        var_bar = 0.5 * steps_bar[SD] / steps[SD] + spread_bar * p - half * s * steps[LIN]
        p_bar = steps_bar[QUAD] / spread + spread_bar * (var - 1)
        s_bar = (steps_bar[LIN] + 2 * half * s * (1 - var)) / spread
        return var_bar, np.stack([p_bar, s_bar])

    def _log_weights(self, stream: Stream, will_reverse: bool = False) -> Array:
        draws = stream.draws(self.steps, self.form.edges)
        return self.proposal.forward(draws, stream.n_threads, will_reverse)

    @lazy
    def _continuing(self) -> Array:
        """The segments that do not start a group."""
        return np.flatnonzero(~np.isin(self.proposal.segments, self.form.edges))

    def _has_windows(self) -> bool:
        return self.form.forgets and len(self.proposal.segments) >= len(self.form.edges)

    def _terms(self, log_weights: Array, windows: bool) -> tuple[Array, Array]:
        segments, edges = self.proposal.segments, self.form.edges
        terms = self.constant.copy()
        if len(segments) == len(edges) - 1:
            estimates, seeds = log_mean_exp(log_weights)
        elif windows and self.form.forgets:
            estimates, seeds = _by_windows(log_weights, self._continuing)
        else:
            firsts, segments = np.searchsorted(segments, edges), edges[:-1]
            estimates, seeds = log_mean_exp(np.add.reduceat(log_weights, firsts[:-1]))
            seeds = np.repeat(seeds, np.diff(firsts), axis=0)
        terms[segments] += estimates
        return terms, seeds

    def estimate(self, stream: Stream, windows: bool) -> tuple[Array, Array]:
        """Terms by row, and the slopes of their sum in the log weights."""
        return self._terms(self._log_weights(stream), windows)

    @lazy
    def _wide_windows(self) -> tuple[Array, Array]:
        """Their first segments, and which of them do not start a group."""
        segments, edges = self.proposal.segments, self.form.edges
        firsts = np.searchsorted(segments, edges)
        within = np.arange(len(segments)) - np.repeat(firsts[:-1], np.diff(firsts))
        cuts = np.flatnonzero(within % _WIDER == 0)
        return cuts, np.flatnonzero(within[cuts])

    def widened(self, stream: Stream) -> tuple[Array, float]:
        """The terms, and what the same draws would add to their sum in wider windows."""
        log_weights = self._log_weights(stream)
        terms = self._terms(log_weights, True)[0]
        if not self._has_windows():
            return terms, 0.0
        cuts, continuing = self._wide_windows
        wide = _by_windows(np.add.reduceat(log_weights, cuts), continuing)[0]
        return terms, float(wide.sum() - (terms - self.constant).sum())

    def log_probability(
        self, stream: Stream, gradient: bool, tolerance: float | None
    ) -> LogProbability:
        """The estimate. ``tolerance`` is that of the sites' adjoint, or None if they stay put."""
        terms, seeds = self._terms(self._log_weights(stream, gradient), tolerance is not None)
        if not gradient:
            return LogProbability(terms)
        steps_bar = self.proposal.reverse(seeds, stream.n_threads).T
        var_bar, sites_bar = self._make_steps_reverse(steps_bar)
        sites_bar += self.proposal.sites_bar(steps_bar[BASE], var_bar)
        bounds_bar = steps_bar[:2].copy()
        moments_bar = np.zeros_like(sites_bar)
        if tolerance is not None:
            linearised = Linearised(self.guide, self.bounds)
            sites_bar, moments_bar, through_sites = linearised.adjoint(sites_bar, tolerance)
            bounds_bar += through_sites
        bounds_bar[0] += sites_bar[1] * ~self.is_interval
        return LogProbability(terms, bounds_bar, self.proposal.form_bar(moments_bar))
