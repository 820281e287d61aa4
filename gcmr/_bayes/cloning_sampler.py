"""The Markov chain of data cloning.

The smooth field is integrated out, leaving each clone's latent Z inside its intervals. A compiled
Gibbs sweep moves all clones at once, one to a vector lane; the nugget bounds each row's conditional
variance from below, which is what lets that sweep mix. When the marginal parameters move, each Z
keeps its place relative to its interval, so it does not pin them.
"""

from dataclasses import dataclass

import numpy as np

from .. import _ghk
from .._fitting.estimate import refine
from .._fitting.objective import Objective
from .._fitting.space import ParameterSpace
from .._fitting.starts import default_starts
from .._gaussian.blocks import Blocks
from .._gaussian.ghk import Stream
from .._gaussian.intervals import log_phi, quantile
from .._structures.stacks import set_diagonal, stacks
from .._support.jobs import progress_bar
from .._support.resources import serial_blas
from .._support.types import Array
from ..exceptions import DomainError
from ..likelihoods._guided import QuadratureOrEP

_PRIOR_SD, _COEFFICIENT_PRIOR_SD = 3.0, 10.0  # in the free coordinates
_ACCEPTANCE = 0.3


@dataclass(frozen=True)
class _Margins:
    """z = anchor + width * place, within ``bounds``."""

    bounds: Array
    anchor: Array
    width: Array
    log_jacobian: float  # of one clone


@dataclass(frozen=True)
class _Field:
    precisions: list[Array]  # one (blocks, m, m) array for each stack
    log_normaliser: float


class CloningSampler:
    def __init__(self, objective: Objective, fixed_params: Array) -> None:
        structure = objective.structure
        structure.layout.require_memory(structure.largest_unit, "Use fit() with neighbors=")
        self.objective = objective
        self.space = ParameterSpace(objective.blocks, fixed_params)
        self.stacks = list(stacks(*objective.plan.sequence))
        approximation = objective.with_method(
            QuadratureOrEP(objective.plan, objective.method.stream)
        )
        start = refine(
            approximation, fixed_params, default_starts(approximation, fixed_params, 100)[0]
        )[0]
        self.centre = self.space.free(start.params)
        self.curvature = start.curvature
        self.prior_sd = np.where(self.space.is_coefficient, _COEFFICIENT_PRIOR_SD, _PRIOR_SD)
        self.n_marginal = int(np.isnan(fixed_params[: objective.n_marginal]).sum())

    def margins(self, x: Array) -> _Margins:
        latent = self.objective.latent(self.space.natural(x))
        lower, upper = bounds = latent.bounds
        is_point = lower == upper
        anchor = np.where(np.isfinite(lower), lower, upper)
        width = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        logs = np.where(is_point, latent.log_density - log_phi(anchor), np.log(width))
        return _Margins(bounds, anchor, width, logs.sum())

    def field(self, x: Array) -> _Field:
        params = self.objective.correlation_params(self.space.natural(x))
        precisions = []
        total = 0.0
        for stack in self.stacks:
            form = Blocks(
                self.objective.structure.matrices(params, stack)[0], np.arange(len(stack))
            )
            at_zero = form.absorb(np.stack([np.ones(stack.size), np.zeros(stack.size)]))
            precisions.append(np.eye(stack.shape[1]) - at_zero.coupling)
            total += at_zero.terms.sum()
        return _Field(precisions, total)

    def log_posterior(self, x: Array, margins: _Margins, field: _Field, places: Array) -> float:
        z = margins.anchor[:, None] + margins.width[:, None] * places
        quadratic = sum(
            np.vdot(z[stack], precision @ z[stack])
            for stack, precision in zip(self.stacks, field.precisions, strict=True)
        )
        prior = np.sum(((x - self.centre) / self.prior_sd) ** 2)
        return places.shape[1] * (margins.log_jacobian + field.log_normaliser) - 0.5 * (
            quadratic + prior
        )

    def sweep(self, margins: _Margins, field: _Field, places: Array, stream: Stream) -> None:
        """Redraw every row of every lane from its full conditional, in place."""
        for number, (stack, precision) in enumerate(
            zip(self.stacks, field.precisions, strict=True)
        ):
            anchor = margins.anchor[stack][:, :, None]
            width = margins.width[stack][:, :, None]
            diagonal = np.einsum("gii->gi", precision)
            z = anchor + width * places[stack]
            bounds, unused = margins.bounds[:, stack.ravel()], np.zeros((stack.size, 3))
            steps = np.column_stack([*bounds, diagonal.ravel() ** -0.5, unused])
            draws = stream.replicate(number).draws(steps, np.array([0, stack.size]))
            sampler = _ghk.BlockSampler(draws, set_diagonal(precision / -diagonal[:, :, None], 0))
            log_weights = np.empty((len(stack), stream.n_draws))
            sampler.forward(range(stream.n_draws // _ghk.TILE), log_weights, z, revisit=True)
            places[stack] = np.where(width > 0, (z - anchor) / width, 0.5)

    @np.errstate(all="ignore")
    def run(self, n_clones: int, n_iter: int, burn: int, seed: int, progress: bool) -> Array:
        """The free coordinates after the burn-in, during which the steps are tuned."""
        random = np.random.default_rng(seed)
        lanes = -(-n_clones // _ghk.TILE) * _ghk.TILE
        x = self.centre
        margins = self.margins(self.centre)
        field = self.field(self.centre)
        medians = np.nan_to_num((quantile(margins.bounds, 0.5) - margins.anchor) / margins.width)
        places = np.tile(medians[:, None], lanes)
        blocks = [block for block in np.split(np.arange(len(x)), [self.n_marginal]) if len(block)]
        precision = n_clones * self.curvature + np.diag(self.prior_sd**-2)
        roots = [
            np.linalg.cholesky(np.linalg.inv(precision[np.ix_(block, block)])) for block in blocks
        ]
        scales = [2 / np.sqrt(len(block)) for block in blocks]
        draws = np.empty((n_iter, len(x)))
        with serial_blas, progress_bar(n_iter, f"{n_clones} clones", progress) as bar:
            for iteration in range(n_iter):
                stream = Stream(lanes, int(random.integers(2**63)), lattice=False)
                self.sweep(margins, field, places, stream)
                current = self.log_posterior(x, margins, field, places[:, :n_clones])
                for index, block in enumerate(blocks):
                    trial = x.copy()
                    trial[block] += (
                        scales[index] * roots[index] @ random.standard_normal(len(block))
                    )
                    try:
                        if block[0] < self.n_marginal:
                            parts = self.margins(trial), field
                        else:
                            parts = margins, self.field(trial)
                        proposed = self.log_posterior(trial, *parts, places[:, :n_clones])
                    except DomainError:
                        proposed = -np.inf
                    is_accepted = np.log(random.random()) < proposed - current
                    if is_accepted:
                        x, (margins, field), current = trial, parts, proposed
                    if iteration < burn:
                        scales[index] *= np.exp(
                            (is_accepted - _ACCEPTANCE) / np.sqrt(iteration + 10)
                        )
                draws[iteration] = x
                bar.update()
        return draws[burn:]
