"""The dense form: a stack of blocks of one size, which share matrices by ``patterns``."""

from functools import cached_property, partial

import numpy as np

from .. import _ghk
from .._kernels import _dense
from .._support.resources import workers
from .._support.types import Array
from ..exceptions import DomainError
from .form import BASE, NOT_POSITIVE, DensityPullback, FormBar
from .lattice import shares


def _times(matrices: Array, vectors: Array) -> Array:
    """Each (m, m) matrix times its stretch of the flat ``vectors``."""
    return (matrices @ vectors.reshape(len(matrices), -1, 1)).ravel()


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _plus_identity(matrices: Array) -> Array:
    np.einsum("gii->gi", matrices)[...] += 1
    return matrices


class Blocks:
    """Block g is ``matrices[patterns[g]]``. Adjoints of the matrices need not be symmetric."""

    forgets = False
    common_rho: float | None = None

    def __init__(self, matrices: Array, patterns: Array) -> None:
        self.matrices = np.ascontiguousarray(matrices)
        self.patterns = patterns
        # Weak sites can hide a negative eigenvalue from every later factorisation.
        if not _dense.are_positive(self.matrices):
            raise DomainError(NOT_POSITIVE)
        self.size = matrices.shape[1]
        self.edges = np.arange(len(patterns) + 1) * self.size
        self.costly = self.size >= 100

    def across(self, by_row: Array) -> Array:
        """A flat array shaped to scale the columns of each block."""
        return by_row.reshape(-1, 1, self.size)

    def down(self, by_row: Array) -> Array:
        """A flat array shaped to scale the rows of each block."""
        return by_row.reshape(-1, self.size, 1)

    def absorb(self, sites: Array, with_slope: bool = False) -> "BlocksPosterior":
        return BlocksPosterior(self, sites)

    def filter(self, bounds: Array) -> Array:
        return _dense.filter_rows(self.matrices, self.patterns, bounds)

    def colour(self, noise: Array) -> Array:
        stacked = noise.T.reshape(-1, self.size, len(noise))
        return (
            (np.linalg.cholesky(self.matrices)[self.patterns] @ stacked).reshape(-1, len(noise)).T
        )

    def form_bar(self, blocks_bar: Array) -> FormBar:
        if len(self.matrices) == len(self.patterns):
            return (blocks_bar,)
        if len(self.matrices) == 1:
            return (blocks_bar.sum(axis=0, keepdims=True),)
        matrices_bar = np.zeros_like(self.matrices)
        np.add.at(matrices_bar, self.patterns, blocks_bar)
        return (matrices_bar,)

    def densities(self, points: Array) -> tuple[Array, DensityPullback]:
        n = points.shape[1]
        at_zero = self.absorb(np.stack([np.ones(n), np.zeros(n)]))
        alpha = (at_zero.coupling @ points.T.reshape(-1, self.size, len(points))).reshape(n, -1).T

        def pullback(weights: Array) -> tuple[Array, FormBar]:
            whitened = (np.sqrt(weights) * (points - alpha)).T.reshape(-1, self.size, len(points))
            blocks_bar = 0.5 * (whitened @ _transposed(whitened) + at_zero.coupling)
            return weights * alpha, self.form_bar(blocks_bar)

        return at_zero.terms + 0.5 * points * alpha, pullback


class BlocksPosterior:
    def __init__(self, blocks: Blocks, sites: Array) -> None:
        self.blocks, self.sites = blocks, sites
        self.coupling, self.moments, self.terms, positive = _dense.absorb_sites(
            blocks.matrices, blocks.patterns, sites
        )
        if not positive:
            raise DomainError(NOT_POSITIVE)

    @cached_property
    def squared(self) -> Array:
        return self.coupling**2

    def couple(self, first: Array, second: Array) -> tuple[Array, Array]:
        return _times(self.squared, first), _times(self.coupling, second)

    def normaliser_bar(self, extra: Array | float = 0.0) -> Array:
        """Off the diagonal, (P H P + f f') / 2 + extra f', where f = (I - P H) s."""
        blocks, (p, s) = self.blocks, self.sites
        f = s - p * self.moments[1]
        bar = self.coupling * blocks.down(0.5 * p)
        bar *= blocks.across(p)
        bar += blocks.down(0.5 * f + extra) * blocks.across(f)
        return bar

    def form_bar(self) -> FormBar:
        return self.blocks.form_bar(self.normaliser_bar())

    def proposal(self) -> "BlocksProposal":
        return BlocksProposal(self)


class BlocksProposal:
    """Row i has mean D (alpha - h s - Y (z - mu)) and variance D (1 + q h).

    Y and h come from `_dense.sequence`, q = 1 - p, D = 1 / (1 - p h), and mu = s + q alpha is the
    posterior mean.
    """

    def __init__(self, posterior: BlocksPosterior) -> None:
        self.posterior, self.blocks = posterior, posterior.blocks
        (p, s), alpha = posterior.sites, posterior.moments[1]
        self.regressions, self.h, positive = _dense.sequence(posterior.coupling, 1 - p)
        if not positive:
            raise DomainError(NOT_POSITIVE)
        self.spread = 1 / (1 - p * self.h)
        self.mean = s + (1 - p) * alpha
        self.base = self.spread * (alpha - self.h * s + _times(self.regressions, self.mean))
        self.var = self.spread * (1 + (1 - p) * self.h)
        self.coefs = self.regressions * self.blocks.down(-self.spread)
        self.segments = self.blocks.edges[:-1]

    def forward(self, draws: _ghk.Draws, n_threads: int) -> Array:
        self.sampler = _ghk.BlockSampler(draws, self.coefs)
        self.shares = shares(len(self.base), draws.n_draws, least=4, most=16)
        log_weights = np.empty((len(self.segments), draws.n_draws))
        with workers(min(n_threads, len(self.shares))) as each:
            list(each(partial(self.sampler.forward, log_weights=log_weights), self.shares))
        return log_weights

    def sample(self, draws: _ghk.Draws) -> tuple[Array, Array]:
        """The latent draws, (blocks, m, draws), and their log weights."""
        latent = np.empty((*self.coefs.shape[:2], draws.n_draws))
        log_weights = np.empty((len(latent), draws.n_draws))
        tiles = range(draws.n_draws // _ghk.TILE)
        _ghk.BlockSampler(draws, self.coefs).forward(tiles, log_weights, latent)
        return latent, log_weights

    def reverse(self, seeds: Array, n_threads: int) -> Array:
        steps_bar = np.zeros((len(self.base), BASE + 1))
        self.coefs_bar = np.zeros_like(self.coefs)
        with workers(min(n_threads, len(self.shares))) as each:
            for share_bar in each(partial(self.sampler.reverse, seeds=seeds), self.shares):
                steps_bar += share_bar[0]
                self.coefs_bar += share_bar[1]
        return steps_bar

    def sites_bar(self, base_bar: Array, var_bar: Array) -> Array:
        down, across = self.blocks.down, self.blocks.across
        p, s = self.posterior.sites
        own_h, alpha = self.posterior.moments
        coupling = self.posterior.coupling
        y = self.regressions
        h = self.h
        spread = self.spread
        q = 1 - p
        # Reverse of the formulas in the class docstring.
        inner_bar = spread * base_bar
        mean_bar = _times(_transposed(y), inner_bar)
        by_coefs = np.einsum("gij,gij->gi", self.coefs_bar, self.coefs).ravel()
        log_spread_bar = base_bar * self.base + var_bar * self.var + by_coefs
        h_bar = spread * (q * var_bar + p * log_spread_bar) - s * inner_bar
        alpha_bar = inner_bar + q * mean_bar
        p_bar = spread * h * (log_spread_bar - var_bar) - alpha * mean_bar
        s_bar = mean_bar - h * inner_bar
        y_bar = self.coefs_bar
        y_bar *= down(-spread)
        y_bar += down(inner_bar) * across(self.mean)
        # With R = I + Y Q, S = I + Q Y and G = diag(1 / (1 + q h)):
        # dY = -tril((R dH + Y dQ H) R', -1) G S  and  dh = diag(R dH R') - (Y * Y) dq.
        strict = np.tri(self.blocks.size, k=-1, dtype=bool)
        y_bar = y_bar @ _transposed(_plus_identity(y * down(q)))
        y_bar *= strict
        y_bar *= across(-1 / (1 + q * h))
        r = _plus_identity(y * across(q))
        middle_bar = y_bar @ r
        del y_bar, self.coefs_bar
        p_bar -= np.einsum("gij,gij->gj", y, middle_bar @ coupling - down(h_bar) * y).ravel()
        middle_bar += down(h_bar) * r
        coupling_bar = _transposed(r) @ middle_bar
        del r, middle_bar
        # alpha = H s, and dH = (I - H P) dE (I - P H) - H dP H.
        coupling_bar += down(alpha_bar) * across(s)
        product = coupling @ coupling_bar
        p_bar -= np.einsum("gij,gij->gi", product, coupling).ravel()
        coupling_bar -= down(p) * product
        self.left_bar = coupling_bar
        s_bar += _times(coupling, alpha_bar)
        return np.stack([p_bar - 0.5 * (own_h + alpha**2), s_bar + alpha])

    def form_bar(self, moments_bar: Array) -> FormBar:
        blocks, posterior = self.blocks, self.posterior
        p = posterior.sites[0]
        coupling = posterior.coupling
        h_bar, alpha_bar = moments_bar
        bar = self.left_bar
        bar += _plus_identity(coupling * blocks.down(-p)) * blocks.across(h_bar)
        bar -= (bar @ coupling) * blocks.across(p)
        bar += posterior.normaliser_bar(alpha_bar - p * _times(coupling, alpha_bar))
        return blocks.form_bar(bar)
