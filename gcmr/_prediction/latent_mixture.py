"""The latent variables of new rows given the observed responses: a weighted mixture of normals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._forms.plan import Plan
from .._gaussian.blocks import Blocks, BlocksPosterior, BlocksProposal
from .._gaussian.ep import fit_sites, independent_sites
from .._gaussian.ghk import Sampler, Stream, log_mean_exp
from .._gaussian.intervals import log_phi
from .._support.types import Array
from ..exceptions import DomainError
from .nearby import nearby

_LEAST_SD = 1e-7  # a new row at an observed site is known; this keeps its formulas finite
TOLERANCE = 1e-8


@dataclass
class Components:
    """Normal distributions whose weighted mean is that of each of some rows."""

    new: Array
    weights: Array  # (draws,)
    means: Array  # (new, draws)
    sds: Array


@dataclass
class Neighbourhood(Components):
    """New rows that are predicted from one set of observed rows."""

    plan: Plan
    params: Array
    observed: Array
    factor: Array  # Cholesky, of the observed rows' correlations
    is_partial: bool = False  # whether observed rows that it leaves out have shifted it

    def loadings(self, new: Array) -> tuple[Array, Array]:
        """The rows' covariances with the whitened observed rows, and with each other."""
        k = len(self.observed)
        matrix = self.plan.structure.matrix(self.params, np.concatenate([self.observed, new]))
        if not k:
            return matrix[:, :0], matrix
        return linalg.solve_triangular(self.factor, matrix[:k, k:], lower=True).T, matrix[k:, k:]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """(new, count) joint draws."""
        self.plan.layout.require_memory(len(self.new), "Sample fewer new rows at once", copies=6)
        loadings, among = self.loadings(self.new)
        values, axes = np.linalg.eigh(among - loadings @ loadings.T)
        root = axes * np.sqrt(np.maximum(values, 0))
        chosen = random.choice(len(self.weights), count, p=self.weights)
        return self.means[:, chosen] + root @ random.standard_normal((len(root), count))


def _posterior_draws(
    matrix: Array, bounds: Array, stream: Stream
) -> tuple[Array, Array, Array, Array]:
    """Weighted draws of the observed latent variables, and EP's mean and covariance for them."""
    if np.all(bounds[0] == bounds[1]):
        return bounds[0][:, None], np.ones(1), bounds[0], np.zeros_like(matrix)
    form = Blocks(matrix[None], np.zeros(1, np.int64))
    posterior = fit_sites(form, bounds, independent_sites(bounds), TOLERANCE)
    sampler = Sampler(form, posterior, bounds)
    assert isinstance(posterior, BlocksPosterior) and isinstance(sampler.proposal, BlocksProposal)  # noqa: PT018
    latent, log_weights = sampler.proposal.sample(stream.draws(sampler.steps, form.edges))
    q = 1 - posterior.sites[0]
    cov = np.diag(q) + q[:, None] * posterior.coupling[0] * q
    return latent[0], log_mean_exp(log_weights)[1][0], sampler.proposal.mean, cov


def _whole_moments(plan: Plan, params: Array, bounds: Array) -> Array:
    """EP's mean and variance of each new row given all of its group."""
    moments = np.zeros_like(bounds)
    for piece in plan.pieces:
        if plan.layout.is_new[piece.rows].any():
            own = np.take(bounds, piece.rows, axis=1)
            h, alpha = fit_sites(
                piece.at(params)[0], own, independent_sites(own), TOLERANCE
            ).moments
            moments[:, piece.rows] = alpha, 1 + h
    return moments


def neighbourhoods(
    plan: Plan, params: Array, bounds: Array, stream: Stream
) -> Iterator[Neighbourhood]:
    """``bounds`` has the whole line for the new rows.

    In a long series only the nearby rows are drawn. The rest still count: the mixture is shifted
    and scaled by the difference that they make to EP, which is exact for continuous responses.
    """
    whole = None
    for observed, new, is_partial in nearby(plan):
        if is_partial and not len(observed):
            whole = _whole_moments(plan, params, bounds) if whole is None else whole
            moments = whole[0, new, None], np.sqrt(np.maximum(whole[1, new], _LEAST_SD**2))
            yield Neighbourhood(
                new, np.ones(1), *moments, plan, params, observed, np.empty((0, 0)), True
            )
            continue
        matrix = plan.structure.matrix(params, observed) if len(observed) else np.empty((0, 0))
        draws, weights, mean, cov = _posterior_draws(
            matrix, np.take(bounds, observed, axis=1), stream
        )
        factor = np.linalg.cholesky(matrix)
        near = Neighbourhood(new, weights, np.empty(0), np.empty(0), plan, params, observed, factor)
        batches = np.array_split(new, -(-len(new) // max(256, len(observed))))
        loadings = np.vstack([near.loadings(batch)[0] for batch in batches])
        variances = 1 - (loadings**2).sum(axis=1)
        if variances.min() < -1e-6:
            raise DomainError("With the new rows, the correlation matrix is not positive definite.")
        regression = loadings
        if len(observed):
            regression = linalg.solve_triangular(factor, loadings.T, lower=True, trans="T").T
        near.means = regression @ draws
        near.sds = np.sqrt(np.maximum(variances, _LEAST_SD**2))
        if is_partial:
            whole = _whole_moments(plan, params, bounds) if whole is None else whole
            scale = np.sqrt(
                whole[1, new] / (near.sds**2 + ((regression @ cov) * regression).sum(axis=1))
            )
            near.is_partial = bool(abs(scale - 1).max() > 1e-6)
            near.means = whole[0, new, None] + scale[:, None] * (
                near.means - (regression @ mean)[:, None]
            )
            near.sds = near.sds * scale
        yield near


class Mixture:
    """Some rows' latent distributions, under each of the ``parts`` in turn.

    Arguments and results are (parts times rows, values).
    """

    def __init__(self, parts: Sequence[Components], rows: slice) -> None:
        size = max(len(part.weights) for part in parts)
        self.means = np.vstack(
            [np.broadcast_to(part.means[rows], (len(part.sds[rows]), size)) for part in parts]
        )
        weights = [np.broadcast_to(part.weights * len(part.weights) / size, size) for part in parts]
        self.weights = np.repeat(weights, len(self.means) // len(parts), axis=0)
        self.sds = np.concatenate([part.sds[rows] for part in parts])
        self.centre = np.sum(self.means * self.weights, axis=1, keepdims=True)
        between = np.sum((self.means - self.centre) ** 2 * self.weights, axis=1)
        self.spread = np.sqrt(between + self.sds**2)[:, None]

    def standardised(self, z: Array) -> Array:
        return (z[:, :, None] - self.means[:, None, :]) / self.sds[:, None, None]

    def cdf(self, z: Array) -> Array:
        return (special.ndtr(self.standardised(z)) @ self.weights[:, :, None])[:, :, 0]

    def log_average(self, logs: Array) -> Array:
        if logs.shape[2] == 1:
            return logs[:, :, 0]
        return special.logsumexp(logs, axis=-1, b=self.weights[:, None])

    def log_density(self, z: Array) -> Array:
        return self.log_average(log_phi(self.standardised(z))) - np.log(self.sds[:, None])

    def bracket(self, q: Array) -> tuple[Array, Array]:
        """The quantiles of the outermost components."""
        offset = self.sds[:, None] * special.ndtri(q)
        low, high = (end(self.means, axis=1, keepdims=True) + offset for end in (np.min, np.max))
        return low, high

    def quantile(self, q: Array) -> Array:
        low, high = self.bracket(q)
        for _ in range(40 * (self.means.shape[1] > 1)):
            middle = 0.5 * (low + high)
            is_below = self.cdf(middle) < q
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return high
