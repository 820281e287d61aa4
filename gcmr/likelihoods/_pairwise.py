"""The pairwise composite likelihood, from deterministic bivariate probabilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._forms.plan import Piece, Plan
from .._gaussian import factor
from .._gaussian.ghk import Stream
from .._structures.stacks import in_batches
from .._support.messages import require_count
from .._support.resources import serial_blas, workers
from .._support.types import Array
from ..exceptions import DomainError
from ._method import Error, Method, Ratio, WarmStart
from ._pairs import default_partners, nearest_pairs, pairs_by_lag, pairs_within


@dataclass(frozen=True)
class Pairwise:
    """Which pairs of rows within a group enter a pairwise likelihood.

    Pass it as ``likelihood=``, with at most one argument. ``likelihood="pairwise"`` is
    ``Pairwise()``: 10 neighbours, or for `~gcmr.correlations.ARMA` and
    `~gcmr.correlations.Toeplitz` two more than their parameters and at least 5, or all pairs for
    `~gcmr.correlations.Unstructured`. Every pair has weight 1, and a row in no pair counts once.

    Parameters
    ----------
    max_lag : float, optional
        Pairs at most this many steps apart in ``time``.
    max_distance : float, optional
        Pairs at most this far apart in space.
    neighbors : int, optional
        Each row with this many others: the nearest in space, the latest earlier ones in a series,
        and otherwise the most correlated earlier ones.
    """

    max_lag: float | None = None
    max_distance: float | None = None
    neighbors: int | None = None

    def __post_init__(self) -> None:
        given = [v for v in (self.max_lag, self.max_distance, self.neighbors) if v is not None]
        if len(given) > 1 or not all(value > 0 for value in given):
            raise ValueError(
                "Give Pairwise one positive max_lag, max_distance or neighbors, or none."
            )
        if self.neighbors is not None:
            require_count("neighbors", self.neighbors)


class PairwiseLikelihood(Method):
    name = "pairwise"
    title = "pairwise (composite)"
    kind = "composite"
    takes_any_copula = False

    def __init__(self, plan: Plan, stream: Stream, choice: Pairwise) -> None:
        super().__init__(plan, stream)
        structure = plan.structure
        if choice.max_lag is not None:
            self.pairs = pairs_by_lag(structure, choice.max_lag)
        elif choice.max_distance is not None:
            self.pairs = pairs_within(structure, choice.max_distance)
        else:
            self.pairs = nearest_pairs(plan, choice.neighbors or default_partners(structure))
        if not (structure.is_noise or len(self.pairs)):
            raise ValueError(f"{choice} chooses no pair of rows. Widen it.")
        self.counts = np.bincount(self.pairs.ravel(), minlength=len(structure.layout))
        self.row_weights = np.maximum(self.counts, 1.0)

    def prepare(self, rough_bounds: Callable[[], Array]) -> None:
        """Pairs need no dense matrix, so there is no memory to check."""

    @property
    def pieces(self) -> list[Piece]:
        return []

    def for_starts(self) -> Method:
        return self

    def is_exact(self, bounds: Array, params: Array) -> bool:
        return False

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        return Error()

    def evaluate(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        def task(pairs: Array) -> tuple[Array, Array, Array]:
            matrices, pullback = self.structure.matrices(params, pairs)
            rho = matrices[:, 0, 1]
            own = np.take(bounds, pairs.ravel(), axis=1)
            if not np.all(abs(rho) < 1 - 1e-7):
                raise DomainError("Two rows are perfectly correlated.")
            # Reflecting the second row turns a negative correlation into a positive one.
            reflected = 2 * np.flatnonzero(rho < 0) + 1
            own[:, reflected] = -own[::-1, reflected]
            terms, own_bar, rho_bar = factor.pairs(own, abs(rho))
            own_bar[:, reflected] = -own_bar[::-1, reflected]
            rho_bar *= 1.0 if self.weights is None else self.weights[pairs[:, 0]]
            matrices_bar = np.zeros_like(matrices)
            matrices_bar[:, 0, 1] = np.where(rho < 0, -rho_bar, rho_bar)
            return terms, own_bar, pullback(matrices_bar)

        ratio = Ratio(np.zeros(bounds.shape[1]), np.zeros_like(bounds), np.zeros(len(params)))
        batches = list(in_batches(self.pairs))
        with serial_blas, workers(min(self.stream.n_threads, len(batches))) as each:
            for pairs, (terms, own_bar, params_bar) in zip(
                batches, each(task, batches), strict=True
            ):
                np.add.at(ratio.terms, pairs[:, 1], terms)
                for total, bar in zip(ratio.bounds_bar, own_bar, strict=True):
                    np.add.at(total, pairs.ravel(), bar)
                ratio.params_bar += params_bar
        return ratio

    def row_terms(self, bounds: Array, params: Array, warm: WarmStart) -> Array:
        """Each pair's log probability goes to its later row."""
        return self.evaluate(bounds, params, False, warm).terms
