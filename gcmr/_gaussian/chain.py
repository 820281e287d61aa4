"""The state-space form, whose every operation is linear in the rows."""

from functools import partial
from typing import Any

import numpy as np

from .. import _ghk
from .._kernels import _statespace
from .._support.lazy import lazy
from .._support.resources import workers
from .._support.types import Array
from ..exceptions import DomainError
from .form import BASE, NOT_POSITIVE, DensityPullback, Form, FormBar
from .lattice import shares

SEGMENT = 128  # rows between saved states, and in each window of weights
_STEP = 1e-7  # of the sites, in differences
_WORK_PER_CALL = 2**21  # rows times draws: some 50 ms between chances to take Ctrl-C


class Chain(Form):
    """Rows j < i have correlation (T_i ... T_(j+1) g)[0]; see ``_statespace.pyx``."""

    def __init__(
        self, transitions: Array, moves: Array, g: Array, edges: Array, exchangeable: bool = False
    ) -> None:
        self.transitions = transitions
        self.moves = moves
        self.edges = edges
        self.forgets = not exchangeable
        self.gains, self.var, self.state_var, failed = _statespace.innovations(
            transitions, moves, g
        )
        if failed >= 0:
            raise DomainError(NOT_POSITIVE)
        self.arrays = transitions, moves, self.gains, self.var

    def absorb(self, sites: Array) -> "ChainPosterior":
        return ChainPosterior(self, sites)

    def smooth(self, sites: Array, seeds: Array | None = None) -> tuple[Array, Array, Any]:
        return _statespace.smooth(*self.arrays, sites, seeds, self.weights)

    def filter(self, bounds: Array) -> Array:
        return _statespace.filter_rows(*self.arrays, bounds)

    def colour(self, noise: Array) -> Array:
        latent = np.array(noise, order="C")
        _statespace.colour(*self.arrays, latent)
        return latent

    def form_bar(self, gains_bar: Array, var_bar: Array, transitions_bar: Array) -> FormBar:
        """``transitions_bar`` has the weights in it already."""
        if self.weights is not None:
            gains_bar, var_bar = gains_bar * self.weights[:, None], var_bar * self.weights
        g_bar = _statespace.innovations_reverse(
            *self.arrays, self.state_var, gains_bar, var_bar, transitions_bar
        )
        return transitions_bar, g_bar

    def densities(self, points: Array) -> tuple[Array, DensityPullback]:
        arrays = self.transitions, self.moves, self.gains
        innovations, states = _statespace.whiten(*arrays, points)
        scaled = innovations / self.var

        def pullback(weights: Array) -> tuple[Array, FormBar]:
            bar = -weights * scaled
            var_bar = -0.5 * ((bar * scaled).sum(axis=0) + 1 / self.var)
            reverse = partial(_statespace.whiten_reverse, *arrays, innovations, states)
            weighted = None if self.weights is None else reverse(bar * self.weights)[1]
            gains_bar, transitions_bar = reverse(bar)
            transitions_bar = transitions_bar if weighted is None else weighted
            return bar + weights * points, self.form_bar(gains_bar, var_bar, transitions_bar)

        return 0.5 * (points**2 - innovations * scaled - np.log(self.var)), pullback


class ChainPosterior:
    """The rounds of EP ask only for the moments, which cost least."""

    def __init__(self, chain: Chain, sites: Array) -> None:
        self.chain, self.sites = chain, sites

    @lazy
    def moments(self) -> Array:
        return _statespace.moments(*self.chain.arrays, self.sites)

    @lazy
    def smoothed(self) -> tuple[Array, Any]:
        """The steps, and the log normaliser's slopes in the chain's arrays."""
        return self.chain.smooth(self.sites)[::2]

    @property
    def steps(self) -> Array:
        return self.smoothed[0]

    @property
    def terms(self) -> Array:
        return self.steps[:, -1]

    def along(self, dp: Array, ds: Array) -> tuple["ChainPosterior", float]:
        """The posterior after a step so small that it is linear, and that step."""
        move = np.array([dp, ds])
        step = _STEP / max(abs(move * (1 + abs(self.moments[0]))).max(), 1e-100)
        return self.chain.absorb(self.sites + step * move), step

    def couple(self, first: Array, second: Array, roughly: bool = False) -> tuple[Array, Array]:
        ahead, step = self.along(first, second + self.moments[1] * first)
        dh, dalpha = (ahead.moments - self.moments) / step
        return -dh, dalpha

    def times(self, vectors: Array) -> Array:
        """alpha = H s, whatever s is."""
        sites = (np.array([self.sites[0], vector]) for vector in vectors)
        return np.array([self.chain.absorb(own).moments[1] for own in sites])

    def form_bar(self) -> FormBar:
        gains_bar, var_bar, transitions_bar = self.smoothed[1]
        return self.chain.form_bar(gains_bar, var_bar, transitions_bar.copy())

    def proposal(self) -> "ChainProposal":
        return ChainProposal(self)


class ChainProposal:
    def __init__(self, posterior: ChainPosterior) -> None:
        self.posterior, self.chain = posterior, posterior.chain
        self.order = self.chain.gains.shape[1]
        self.base = posterior.steps[:, self.order]
        self.var = posterior.steps[:, self.order + 1]

    @lazy
    def segments(self) -> Array:
        edges = self.chain.edges
        positions = np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges))
        return np.flatnonzero(positions % SEGMENT == 0)

    def forward(self, draws: _ghk.Draws, n_threads: int, will_reverse: bool = False) -> Array:
        chain, n_segments = self.chain, len(self.segments)
        loadings = np.ascontiguousarray(self.posterior.steps[:, : self.order])
        self.edges = np.append(self.segments, len(loadings))
        self.sampler = _ghk.ChainSampler(
            draws, self.edges, chain.moves, chain.transitions, loadings, chain.gains
        )
        self.shares = shares(len(loadings), draws.n_draws)
        work = len(loadings) * len(self.shares[0]) * _ghk.TILE
        stride = max(1, n_segments * _WORK_PER_CALL // work)
        self.calls = [range(n_segments)[at : at + stride] for at in range(0, n_segments, stride)]
        log_weights = np.empty((n_segments, draws.n_draws))
        self.share_bars: list[Array] = []
        with workers(min(n_threads, len(self.shares))) as each:
            if will_reverse and n_segments == len(chain.edges) - 1 and len(self.calls) == 1:
                state_bar = np.zeros(draws.n_draws * self.order)
                both = partial(self.sampler.reverse, self.calls[0], seeds=log_weights, is_both=True)
                self.share_bars = list(each(partial(both, state_bar=state_bar), self.shares))
                return log_weights
            for call in self.calls:
                list(
                    each(partial(self.sampler.forward, call, log_weights=log_weights), self.shares)
                )
        return log_weights

    def reverse(self, seeds: Array, n_threads: int) -> Array:
        r, width = self.order, BASE + 1
        state_bar = np.zeros(seeds.shape[1] * r)
        self.row_bar = np.zeros((len(self.base), width + r * (2 + r)))
        for tiles, share_bar in zip(self.shares, self.share_bars, strict=False):
            tops = seeds[:, tiles.start * _ghk.TILE : tiles.stop * _ghk.TILE].max(axis=1)
            self.row_bar += np.repeat(tops, np.diff(self.edges))[:, None] * share_bar
        with workers(min(n_threads, len(self.shares))) as each:
            for call in () if self.share_bars else reversed(self.calls):
                run = partial(self.sampler.reverse, call, seeds=seeds, state_bar=state_bar)
                for share_bar in each(run, self.shares):
                    self.row_bar[self.edges[call.start] : self.edges[call.stop]] += share_bar
        return self.row_bar[:, :width]

    def sites_bar(self, base_bar: Array, var_bar: Array) -> Array:
        loadings_bar = self.row_bar[:, BASE + 1 :][:, : self.order]
        seeds = np.column_stack([loadings_bar, base_bar, var_bar])
        _, sites_bar, self.bars = self.chain.smooth(self.posterior.sites, seeds)
        return sites_bar

    def form_bar(self, moments_bar: Array) -> FormBar:
        r, moves = self.order, self.chain.moves
        gains_bar, var_bar, transitions_bar = self.bars
        gains_bar += self.row_bar[:, BASE + 1 + r :][:, :r]
        weights = 1.0 if self.chain.weights is None else self.chain.weights
        for i, j in np.argwhere(self.chain.transitions.any(axis=0)):
            column = weights * self.row_bar[:, (i - r) * r + j]
            transitions_bar[:, i, j] += np.bincount(moves + 1, column, len(transitions_bar) + 1)[1:]
        # The moments are slopes of the log normaliser, so this is a mixed second derivative.
        h_bar, alpha_bar = moments_bar
        direction = -2 * h_bar, alpha_bar - 2 * h_bar * self.posterior.moments[1]
        ahead, step = self.posterior.along(*direction)
        for bar, after, before in zip(
            self.bars, ahead.smoothed[1], self.posterior.smoothed[1], strict=True
        ):
            bar += (after - before) / step
        return self.chain.form_bar(gains_bar, var_bar, transitions_bar)
