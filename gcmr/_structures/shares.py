"""The parameters of a sum: its terms' shares of the variance, and the covariances of slopes."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from .._support.designs import triangle
from .._support.transforms import (
    COMPLEX_STEP,
    Block,
    Bounded,
    Concatenated,
    Parameter,
    complex_steps,
    free_blocks,
    stretches,
)
from .._support.types import Array
from ..exceptions import DomainError
from .effects import TINY_VARIANCE

_LIMIT = 18.0


@cache
def _upper(size: int) -> tuple[Array, Array]:
    return np.triu_indices(size, 1)


class Shares(Block):
    """Numbers that are not negative and sum to at most ``total``: each takes part of the rest."""

    limit = _LIMIT

    def __init__(self, names: Sequence[str], total: float = 1.0) -> None:
        super().__init__(names)
        self.total = total
        self.ranges = [(0.0, 1.0)] * len(names)

    def natural(self, free: Array) -> Array:
        return self.with_rest(free)[..., :-1]

    def with_rest(self, free: Array) -> Array:
        """For coordinates along the last axis: the shares, and what they leave."""
        odds = np.exp(free)
        left = self.total * np.cumprod(1 / (1 + odds), axis=-1)
        rest = (
            left[..., -1:] if self.names else np.full((*free.shape[:-1], 1), self.total, free.dtype)
        )
        return np.concatenate([left * odds, rest], axis=-1)

    def free(self, natural: Array) -> Array:
        left = np.maximum(self.total - np.cumsum(natural), 0)
        return np.log(natural + TINY_VARIANCE) - np.log(left + TINY_VARIANCE)

    def check(self, natural: Array) -> None:
        if not (np.all(natural >= 0) and natural.sum() <= self.total):
            raise DomainError(
                f"The shares {', '.join(self.names)} = {natural} must not be negative, nor sum to "
                "more than 1."
            )

    def with_fixed(self, mask: Array, values: Array) -> Block:
        return Shares(super().with_fixed(mask, values).names, self.total - values[mask].sum())


@dataclass(frozen=True)
class Slopes:
    """The term x_i' G x_j. G is given by standard deviations and correlations.

    The intercept's variance is the term's share, and so is not among its own parameters.
    """

    label: str
    formula: str
    columns: list[str]  # the intercept first, if there is one
    design: Array
    has_intercept: bool
    are_correlated: bool

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The entries of G whose correlations are parameters."""
        return _upper(len(self.columns) * self.are_correlated)

    @property
    def names(self) -> list[str]:
        deviations = [f"{name}.sd" for name in self.columns[self.has_intercept :]]
        pairs = [f"{self.columns[i]}.{self.columns[j]}" for i, j in zip(*self.pairs, strict=True)]
        return [f"corr.{self.label}.{name}" for name in deviations + pairs]

    @property
    def n_deviations(self) -> int:
        return len(self.columns) - self.has_intercept

    def parts(self, share: complex, own: Array) -> tuple[Array, Array]:
        """The standard deviations and the correlation matrix."""
        size, count = len(self.columns), self.n_deviations
        half = np.zeros((size, size), own.dtype)
        half[self.pairs] = own[count:]
        level = [np.sqrt(share + TINY_VARIANCE)] * self.has_intercept
        return np.concatenate([level, own[:count]]), half + half.T + np.eye(size)

    def covariance(self, share: complex, own: Array) -> Array:
        deviations, correlations = self.parts(share, own)
        return np.outer(deviations, deviations) * correlations

    def root(self, share: complex, own: Array) -> Array:
        """The Cholesky factor of G, written out so that it takes complex and singular values."""
        deviations, left = self.parts(share, own)
        factor = np.zeros_like(left)
        for at in range(len(left)):
            factor[at:, at] = left[at:, at] / np.sqrt(left[at, at] + 1e-14)
            left = left - np.outer(factor[:, at], factor[:, at])
        return deviations[:, None] * factor

    def own_params(self, covariance: Array) -> Array:
        """For any stack of them."""
        deviations, (i, j) = np.sqrt(covariance.diagonal(0, -2, -1)), self.pairs
        correlations = covariance[..., i, j] / (deviations[..., i] * deviations[..., j])
        return np.concatenate([deviations[..., self.has_intercept :], correlations], axis=-1)

    def standardiser(self) -> Array:
        """A, such that the columns of ``design @ A`` are orthogonal with unit mean square.

        Uncorrelated slopes would not stay so, and are only scaled.
        """
        if not self.are_correlated:
            return np.diag(np.mean(self.design**2, axis=0) ** -0.5)
        root = triangle(self.design) / np.sqrt(len(self.design))
        return np.linalg.inv(root * np.sign(root.diagonal())[:, None])

    def cells(self) -> tuple[Array, Array]:
        """The entry of a Cholesky factor that each parameter's free coordinate sets.

        A diagonal entry that vanishes makes a correlation perfect, so it sits at that correlation.
        """
        size = len(self.columns)
        if not self.are_correlated:
            return (np.arange(self.has_intercept, size),) * 2
        first = [(at, 0) for at in range(self.has_intercept, size)]
        rest = [(later, earlier + 1) for earlier, later in combinations(range(size), 2)]
        rows, columns = np.array(first + rest).T
        return rows, columns


class SharesAndSlopes(Block):
    """The shares, and then each `Slopes`' own parameters.

    The free coordinates are Cholesky factors for centred and scaled covariates, so the search
    does not depend on their origin or units. ``places`` says which share is each intercept's.
    """

    limit = _LIMIT

    def __init__(self, shares: Shares, slopes: list[Slopes], places: list[int]) -> None:
        super().__init__([*shares.names, *(name for term in slopes for name in term.names)])
        self.shares, self.slopes, self.places = shares, slopes, places
        self._stretches = stretches([len(shares.names), *(len(term.names) for term in slopes)])
        self._cells = [term.cells() for term in slopes]
        self.bases = [term.standardiser() for term in slopes]
        self.ranges = list(shares.ranges)
        for term in slopes:
            n_pairs = len(term.names) - term.n_deviations
            self.ranges += [(0.0, np.inf)] * term.n_deviations + [(-1.0, 1.0)] * n_pairs

    def stretches(self, values: Array) -> tuple[Array, list[Array]]:
        first, *rest = (values[..., own] for own in self._stretches)
        return first, rest

    def weights(self, natural: Array) -> tuple[Array, list[Array]]:
        """Every share, the last included, and each G."""
        shares, own = self.stretches(natural)
        shares = np.append(shares, 1 - shares.sum())
        terms = zip(self.slopes, self.places, own, strict=True)
        return shares, [term.covariance(shares[place], values) for term, place, values in terms]

    def _rebased(
        self, shares: Array, covariances: list[Array], bases: list[Array]
    ) -> tuple[Array, list[Array]]:
        """For other covariates, with the total again 1 where those are zero."""
        moved = [basis @ each @ basis.T for basis, each in zip(bases, covariances, strict=True)]
        for term, place, covariance in zip(self.slopes, self.places, moved, strict=True):
            if term.has_intercept:
                shares[..., place] = covariance[..., 0, 0]
        total = shares.sum(axis=-1, keepdims=True)
        return shares / total, [covariance / total[..., None] for covariance in moved]

    def natural(self, free: Array) -> Array:
        """For coordinates along the last axis."""
        first, rest = self.stretches(free)
        shares, covariances = self.shares.with_rest(first), []
        terms = zip(self.slopes, self.places, rest, self._cells, strict=True)
        for term, place, own, (rows, columns) in terms:
            factor = np.zeros((*free.shape[:-1], *(len(term.columns),) * 2), free.dtype)
            factor[..., 0, 0] = np.sqrt(shares[..., place])
            factor[..., rows, columns] = np.where(rows == columns, np.exp(own / 2), own / 2)
            covariances.append(factor @ factor.swapaxes(-2, -1))
        shares, covariances = self._rebased(shares, covariances, self.bases)
        own_params = map(Slopes.own_params, self.slopes, covariances)
        return np.concatenate([shares[..., :-1], *own_params], axis=-1)

    def jacobian(self, free: Array) -> Array:
        return self.natural(complex_steps(free)).imag.T / COMPLEX_STEP

    def free(self, natural: Array) -> Array:
        inverses = list(map(np.linalg.inv, self.bases))
        shares, covariances = self._rebased(*self.weights(natural), inverses)
        coordinates = [self.shares.free(shares[:-1])]
        for term, covariance in zip(self.slopes, covariances, strict=True):
            values, axes = np.linalg.eigh(covariance)
            factor = np.linalg.cholesky(
                (axes * np.maximum(values, 1e-10 * values[-1] + 1e-12)) @ axes.T
            )
            rows, columns = term.cells()
            entries = factor[rows, columns]
            coordinates.append(
                2 * np.where(rows == columns, np.log(abs(entries) + 1e-100), entries)
            )
        return np.concatenate(coordinates)

    def log_volume(self, free: Array) -> float:
        """That of the standardised covariates' parameters, which owes nothing to their origin."""
        standard = copy.copy(self)
        standard.bases = [np.eye(len(basis)) for basis in self.bases]
        return Block.log_volume(standard, free)

    def check(self, natural: Array) -> None:
        shares, own = self.stretches(natural)
        self.shares.check(shares)
        for term, values in zip(self.slopes, own, strict=True):
            deviations, correlations = term.parts(1.0, values)
            if deviations.min() < 0 or np.linalg.eigvalsh(correlations)[0] < -1e-15:
                raise DomainError(
                    f"{', '.join(term.names)} = {values} are not the standard deviations and "
                    "correlations of any slopes."
                )

    def with_fixed(self, mask: Array, values: Array) -> Block:
        """Each of the rest on its own log or logit scale."""
        typical = self.natural(np.zeros(len(mask)))
        own = list(zip(self.names, typical, self.ranges, strict=True))[len(self.shares.names) :]
        blocks: list[Block] = [self.shares]
        for name, start, (lower, upper) in own:
            blocks.append(Bounded(Parameter(name, start * (lower == 0), lower, upper), _LIMIT))
        return Concatenated(free_blocks(blocks, np.where(mask, values, np.nan)))
