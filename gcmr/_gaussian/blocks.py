"""The dense form: a stack of blocks of one size, which share matrices by ``patterns``."""

from functools import partial

import numpy as np

from .. import _ghk
from .._kernels import _dense
from .._support.resources import workers
from .._support.types import Array
from ..exceptions import DomainError
from .form import BASE, NOT_POSITIVE, DensityPullback, Form, FormBar
from .lattice import shares


def _times(matrices: Array, vectors: Array) -> Array:
    """Each (m, m) matrix times its stretch of the flat ``vectors``."""
    return (matrices @ vectors.reshape(len(matrices), -1, 1)).ravel()


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _plus_identity(matrices: Array) -> Array:
    np.einsum("gii->gi", matrices)[...] += 1
    return matrices


class Blocks(Form):
    """Block g is ``matrices[patterns[g]]``. Adjoints of the matrices need not be symmetric."""

    def __init__(self, matrices: Array, patterns: Array, is_positive: bool = False) -> None:
        self.matrices = np.ascontiguousarray(matrices)
        self.patterns = patterns
        # Weak sites can hide a negative eigenvalue from every later factorisation.
        if not (is_positive or _dense.are_positive(self.matrices)):
            raise DomainError(NOT_POSITIVE)
        self.size = matrices.shape[1]
        self.edges = np.arange(len(patterns) + 1) * self.size
        self.costly = self.size >= 40

    def across(self, by_row: Array) -> Array:
        """A flat array shaped to scale the columns of each block."""
        return by_row.reshape(-1, 1, self.size)

    def down(self, by_row: Array) -> Array:
        """A flat array shaped to scale the rows of each block."""
        return by_row.reshape(-1, self.size, 1)

    def absorb(self, sites: Array) -> "BlocksPosterior":
        return BlocksPosterior(self, sites)

    def filter(self, bounds: Array) -> Array:
        return _dense.filter_rows(self.matrices, self.patterns, bounds)

    def colour(self, noise: Array) -> Array:
        stacked = noise.T.reshape(-1, self.size, len(noise))
        return (
            (np.linalg.cholesky(self.matrices)[self.patterns] @ stacked).reshape(-1, len(noise)).T
        )

    def form_bar(self, blocks_bar: Array) -> FormBar:
        if self.weights is not None:
            blocks_bar *= self.down(self.weights)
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
        alpha = at_zero.times(points)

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

    def couple(self, first: Array, second: Array, roughly: bool = False) -> tuple[Array, Array]:
        squares, plain = _dense.couple(self.coupling, first, second)
        return squares, plain

    def times(self, vectors: Array) -> Array:
        stacked = vectors.T.reshape(-1, self.blocks.size, len(vectors))
        return (self.coupling @ stacked).reshape(-1, len(vectors)).T

    def absorb_reverse(self, coupling_bar: Array, alpha_bar: Array) -> Array:
        """The adjoint of the sites, with the log normaliser's slope added.

        alpha = H s, and dH = (I - H P) dE (I - P H) - H dP H. ``coupling_bar`` is left multiplied
        by I - P H, on its way to becoming the adjoint of E.
        """
        (p, s), (h, alpha) = self.sites, self.moments
        coupling_bar += self.blocks.down(alpha_bar) * self.blocks.across(s)
        product = self.coupling @ coupling_bar
        p_bar = -np.einsum("gij,gij->gi", product, self.coupling).ravel()
        coupling_bar -= self.blocks.down(p) * product
        return np.stack([p_bar - 0.5 * (h + alpha**2), _times(self.coupling, alpha_bar) + alpha])

    def normaliser_bar(self, extra: Array | float = 0.0) -> Array:
        """Off the diagonal, (P H P + f f') / 2 + extra f', where f = (I - P H) s."""
        p, s = self.sites
        f = s - p * self.moments[1]
        return _dense.normaliser_bar(self.coupling, p, 0.5 * f + extra, f)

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
        self.segments = self.blocks.edges[:-1]
        self._condition_on_earlier()
        self._remove_own_sites()

    def _condition_on_earlier(self) -> None:
        """From H to the regressions Y, and the diagonal h that they leave."""
        site_var = 1 - self.posterior.sites[0]
        self.regressions, self.h, positive = _dense.sequence(self.posterior.coupling, site_var)
        if not positive:
            raise DomainError(NOT_POSITIVE)

    def _condition_on_earlier_reverse(
        self, regressions_bar: Array, h_bar: Array
    ) -> tuple[Array, Array]:
        """The adjoints of H and p.

        With R = I + Y Q, S = I + Q Y and G = diag(1 / (1 + q h)),
        dY = -tril((R dH + Y dQ H) R', -1) G S  and  dh = diag(R dH R') - (Y * Y) dq.
        """
        down, across = self.blocks.down, self.blocks.across
        regressions, q = self.regressions, 1 - self.posterior.sites[0]
        triangle_bar = regressions_bar @ _transposed(_plus_identity(regressions * down(q)))
        triangle_bar *= np.tri(self.blocks.size, k=-1, dtype=bool)
        triangle_bar *= across(-1 / (1 + q * self.h))
        residuals = _plus_identity(regressions * across(q))  # R
        middle_bar = triangle_bar @ residuals
        del triangle_bar
        by_q = middle_bar @ self.posterior.coupling - down(h_bar) * regressions
        p_bar = -np.einsum("gij,gij->gj", regressions, by_q).ravel()
        del by_q
        middle_bar += down(h_bar) * residuals
        return _transposed(residuals) @ middle_bar, p_bar

    def _remove_own_sites(self) -> None:
        """From Y and h to each row's base, variance and coefficients on the earlier draws."""
        (p, s), alpha = self.posterior.sites, self.posterior.moments[1]
        self.spread = 1 / (1 - p * self.h)
        self.mean = s + (1 - p) * alpha
        self.base = self.spread * (alpha - self.h * s + _times(self.regressions, self.mean))
        self.var = self.spread * (1 + (1 - p) * self.h)
        self.coefs = self.regressions * self.blocks.down(-self.spread)

    def _remove_own_sites_reverse(
        self, base_bar: Array, var_bar: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The adjoints of Y, h, alpha and the sites. That of Y overwrites ``coefs_bar``."""
        (p, s), alpha = self.posterior.sites, self.posterior.moments[1]
        inner_bar = self.spread * base_bar
        mean_bar = _times(_transposed(self.regressions), inner_bar)
        by_coefs = np.einsum("gij,gij->gi", self.coefs_bar, self.coefs).ravel()
        log_spread_bar = base_bar * self.base + var_bar * self.var + by_coefs
        h_bar = self.spread * ((1 - p) * var_bar + p * log_spread_bar) - s * inner_bar
        alpha_bar = inner_bar + (1 - p) * mean_bar
        p_bar = self.spread * self.h * (log_spread_bar - var_bar) - alpha * mean_bar
        s_bar = mean_bar - self.h * inner_bar
        regressions_bar = self.coefs_bar
        regressions_bar *= self.blocks.down(-self.spread)
        regressions_bar += self.blocks.down(inner_bar) * self.blocks.across(self.mean)
        return regressions_bar, h_bar, alpha_bar, np.stack([p_bar, s_bar])

    def forward(self, draws: _ghk.Draws, n_threads: int, will_reverse: bool = False) -> Array:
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
        regressions_bar, h_bar, alpha_bar, sites_bar = self._remove_own_sites_reverse(
            base_bar, var_bar
        )
        coupling_bar, p_bar = self._condition_on_earlier_reverse(regressions_bar, h_bar)
        del regressions_bar, self.coefs_bar
        sites_bar[0] += p_bar
        sites_bar += self.posterior.absorb_reverse(coupling_bar, alpha_bar)
        self.left_bar = coupling_bar
        return sites_bar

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
