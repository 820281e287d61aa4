"""The modes of the correlation parameters with the marginal fixed, found cheaply."""

from contextlib import suppress
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.linalg import eigh

from .._forms.plan import Piece
from .._gaussian.ep import independent_sites
from .._gaussian.ghk import Stream
from .._kernels import _ep
from .._structures.structure import Structure
from .._support.jobs import count_pass
from .._support.transforms import check_all
from .._support.types import Array
from ..exceptions import DomainError
from ..likelihoods._method import WarmStart
from .bfgs import Iterate, maximize
from .feasible import first_valid
from .objective import Objective
from .space import ParameterSpace

ROUGH, _NEAR_MODE, _SAME_MODE = 0.05, 0.4, 8.0  # squared standard errors
_MOST_ADJUSTED = 400  # parameters; each costs a small part of a pass
_OUT_OF_REACH = 0.3  # log-likelihood a row; rival modes come with weak evidence, not such gaps
_MOST_RIVALS = 6
_RIVAL = 2.5  # a mode this close in log-likelihood may overtake once the marginal moves too


@runtime_checkable
class Multimodal(Protocol):
    """A structure whose likelihood may have several maxima."""

    n_searches: int  # from how many of its best starts to look


def _n_searches(structure: Structure) -> int:
    parts = (part for part, _ in structure.walk())
    return max((part.n_searches for part in parts if isinstance(part, Multimodal)), default=1)


def _rescaled(coupling: Array, alone: Array, curvature: Array, is_location: Array) -> Array:
    """A sample's coupling, scaled as its rows' information ``alone`` is to the whole curvature.

    What the coupling leaves of a level's curvature is a small difference, which the chance of the
    sample would otherwise swamp.
    """
    own, scaling = np.ix_(is_location, is_location), np.eye(len(coupling))
    with suppress(np.linalg.LinAlgError):  # the sample may leave a coefficient out
        of_sample, of_all = np.linalg.cholesky(alone[own]), np.linalg.cholesky(curvature[own])
        scaling[own] = np.linalg.solve(of_sample.T, of_all.T).T
    return scaling @ coupling @ scaling.T


class CorrelationObjective:
    """A cheap objective in the correlation parameters alone."""

    def __init__(self, objective: Objective, marginal_params: Array, fixed_params: Array) -> None:
        self.method = objective.method.for_starts().with_weights(objective.method.weights)
        self.structure = objective.structure
        self.space = ParameterSpace(
            self.structure.blocks, objective.correlation_params(fixed_params)
        )
        self.objective, self.n_threads = objective, objective.method.stream.n_threads
        self.marginal_params = marginal_params
        self.marginal_fixed = fixed_params[: len(marginal_params)]
        with np.errstate(all="ignore"):
            self.latent = objective.latent_map(
                objective.predictors(marginal_params), self.n_threads
            )
            self.bounds = self.latent.bounds
        self.used: Array | slice = slice(None)
        if self.method.scale != 1:
            rows = np.concatenate([piece.rows for piece in self.method.pieces])
            self.used = np.flatnonzero(np.bincount(rows))
        self.sites = np.zeros_like(self.bounds)
        self.sites[:, self.used] = independent_sites(self.bounds[:, self.used])
        self.n_for_each = self.bounds.shape[1] / self.sites[0, self.used].size  # of the rows in use
        self.known: dict[bytes, tuple[float, Array]] = {}  # with their gradients

    @np.errstate(all="ignore")
    def __call__(self, x: Array, gradient: bool = True) -> tuple[float, Array]:
        if known := self.known.get(x.tobytes()):
            return known
        count_pass()
        params = self.space.natural(x)
        check_all(self.structure.blocks, params)
        ratio = self.method.evaluate(self.bounds, params, gradient, WarmStart())
        if not np.isfinite(ratio.terms.sum() + ratio.params_bar.sum()):
            raise DomainError("The likelihood overflows at these parameters.")
        value = (self.objective.weights * ratio.terms).sum()
        if not gradient:
            return value, np.empty(0)
        self.known[x.tobytes()] = value, self.space.chain_rule(x, ratio.params_bar)
        return self.known[x.tobytes()]

    def value(self, x: Array) -> float:
        """Of a start. A search will follow from an only one, and need its gradient."""
        return self(x, gradient=len(self.structure.starts) == 1)[0]

    def modes(self, max_iterations: int) -> list[Iterate]:
        """Distinct local maxima that are nearly as good as the best, best first."""
        valid, errors = [], []
        for params in self.structure.starts:
            try:
                valid.append(first_valid(self.value, self.space, self.structure.blocks, params))
            except DomainError as error:
                errors.append(error)
        if not valid:
            raise DomainError(
                f"No valid starting values were found. {errors[0]} Check fixed=, or give the "
                "correlation a nugget."
            )
        valid.sort(key=lambda pair: -pair[0])
        maxima: list[Iterate] = []
        reach = _OUT_OF_REACH * max(self.bounds.shape[1], 100)
        for value, x in valid[: _n_searches(self.structure)]:
            if not maxima or value > maxima[0].value - reach:
                maxima += self._new_maximum(x, maxima, max_iterations)
        maxima.sort(key=lambda maximum: -maximum.value)
        return [maximum for maximum in maxima if maximum.value > maxima[0].value - _RIVAL]

    def rivals(self, found: Array, starts: list[Array]) -> list[Array]:
        """The modes above some starts that are at least nearly as good as that at ``found``."""
        maxima = self._new_maximum(self.space.free(found), [], 30)
        for params in starts:
            with suppress(DomainError):  # a start is only a guess
                maxima += self._new_maximum(self.space.free(params), maxima, 30)
        # The sample's likelihood was scaled up, and so were its chance differences.
        least = maxima[0].value - _RIVAL * self.method.scale
        best = sorted((each for each in maxima[1:] if each.value > least), key=lambda m: -m.value)
        return [self.space.natural(each.x) for each in best[:_MOST_RIVALS]]

    @cached_property
    def most_information(self) -> Array:
        """An effect gives the log of its variance at most a half, however many rows it has."""
        most = np.full(len(self.space.is_free), np.inf)
        for effects in self.objective.plan.crossed_effects:
            own = effects.given.deviations
            most[own[own >= 0]] = 0.5 * (len(effects.edges) - 1)
        return most[self.space.is_free]

    def _new_maximum(self, x: Array, known: list[Iterate], max_iterations: int) -> list[Iterate]:
        """The mode above x, unless the way there leads to a known one."""

        def is_known(at: Array) -> bool:
            return any(
                (at - maximum.x) @ maximum.curvature @ (at - maximum.x) < _SAME_MODE
                for maximum in known
            )

        # A row tells of the correlation in proportion to the square of its site's strength.
        strength = 0.4 * np.sum(self.objective.weights * self.sites[0] ** 2)
        strength *= self.n_for_each * np.mean(self.method.row_weights)
        guess = np.diag(np.minimum(strength + 1, self.most_information))
        # Staying off the boundary leaves the real objective a slope to follow.
        limits = np.where(np.isfinite(self.space.limits), np.maximum(4, abs(x)), np.inf)
        curvature = known[0].curvature if known else guess
        maximum = maximize(
            self, x, curvature, limits, _NEAR_MODE, min(max_iterations, 30), is_known
        )
        if maximum.n_infeasible:
            maximum = maximum._replace(x=0.5 * (x + maximum.x), curvature=guess)
        return [] if is_known(maximum.x) else [maximum]

    @cached_property
    def _mean_slopes(self) -> tuple[ParameterSpace, Array, Array]:
        """The marginal's space, the slopes of the sites' means in its parameters, and its axes."""
        objective = self.objective
        by_ends, bounds = np.zeros_like(self.bounds), self.bounds[:, self.used]
        _, at_lower, at_upper, mean, _ = _ep.truncated(*bounds)
        by_ends[:, self.used] = np.nan_to_num(np.stack([at_lower, -at_upper]) * (mean - bounds))
        by_ends[0] += self.bounds[0] == self.bounds[1]
        slopes = objective.latent_map.slopes(self.latent, 0.0, by_ends, self.n_threads)
        space = ParameterSpace(objective.independent().blocks, self.marginal_fixed)
        rows = objective.chain_rule(self.marginal_params, slopes, by_row=True)
        rows *= np.sqrt(objective.weight_column)
        return space, rows, space.jacobian(space.free(self.marginal_params))

    @np.errstate(all="ignore")
    def adjusted(self, curvature: Array, params: Array) -> Array:
        """The marginal's curvature with the Gauss-Newton term of the correlation, -S' H S.

        S is the slope of the sites' means. Without this, BFGS must learn from scratch that a strong
        correlation leaves far less information about a level or a trend.
        """
        objective = self.objective
        curvature = curvature * np.mean(self.method.row_weights)
        if not 0 < len(curvature) <= _MOST_ADJUSTED or not self.method.pieces:
            return curvature
        space, rows, axes = self._mean_slopes
        rescales = self.method.scale != 1 and not objective.penalty

        def coupled(piece: Piece, stream: Stream) -> Array:
            posterior = piece.at(params)[0].guide.absorb(np.take(self.sites, piece.rows, axis=1))
            own = np.ascontiguousarray((rows[piece.rows] @ axes).T)
            alone = [own / np.maximum(posterior.sites[0], 1e-12)] if rescales else []
            return piece.sign * own @ np.stack([posterior.times(own), *alone]).transpose(0, 2, 1)

        coupling, *alone = self.method.scale * np.sum(self.method.each_piece(coupled), axis=0)
        if rescales:
            is_location = objective.is_location[: len(space.is_free)][space.is_free]
            coupling = _rescaled(coupling, alone[0], curvature, is_location)
        ratios, axes = eigh(curvature - coupling, curvature, check_finite=False)
        return (curvature @ axes * np.clip(ratios, 0.02, 50)) @ (curvature @ axes).T
