"""The conditional autoregression bound to the rows, through the sparse factor of its precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, shortest_path
from scipy.sparse.linalg import eigsh

from .._gaussian.cholesky import Factor, Pattern
from .._support import messages
from .._support.transforms import Bounded, Parameter
from .._support.types import Array
from .effects import Effects, Values
from .geometry import landmark_coordinates
from .layout import Layout, crossed_codes
from .stacks import scatter, set_diagonal, submatrices
from .structure import Pullback, Structure

_SMALL_MAP = 500
_CELLS_AT_ONCE = 2**23  # of columns of the inverse


def _least_eigenvalue(matrix: sparse.csr_array) -> float:
    if matrix.shape[0] <= _SMALL_MAP:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.cos(np.arange(matrix.shape[0]) ** 2.0)
    # A lattice's is -1 and has many close to it, so more digits would take long.
    found = eigsh(matrix, 1, which="SA", v0=start, tol=1e-3, return_eigenvectors=False)[0]
    return max(1.001 * float(found), -1.0)


@dataclass
class _Prior:
    """Q = I - rho S, with the variances that it gives and the slope of its log determinant."""

    rho: float
    factor: Factor
    variances: Array
    log_det_slope: float
    variance_slopes: Array | None = None


class Areal(Structure):
    """Omega is the inverse of I - rho S scaled to a unit diagonal, with S = D^-1/2 A D^-1/2."""

    separation_name = "Borders crossed"
    has_effects = True

    def __init__(
        self,
        layout: Layout,
        adjacency: sparse.csr_array,
        regions: Array,
        source: str,
        labels: Array,
    ) -> None:
        degrees = adjacency.sum(axis=1)
        self.codes, self.source_name, self.level_labels = regions, source, labels
        self.is_island = degrees[regions] == 0
        links, self.size = adjacency.tocoo(), len(degrees)
        self.links = np.array([links.row, links.col], np.int64)
        self.weights = links.data / np.sqrt(degrees[self.links].prod(axis=0))
        cells = tuple(self.links.astype(np.int32))  # as older SciPy needs them for shortest paths
        self.scaled = sparse.csr_array((self.weights, cells), adjacency.shape)
        rho = Parameter("corr.rho", 0.5, 1 / _least_eigenvalue(self.scaled), 1)
        super().__init__(layout, [Bounded(rho, 16)], [[0.5], [0.95]])
        self.latest: _Prior | None = None

    def require_estimable(self, is_alone: bool) -> None:
        repeated = self.layout.repeats(self.codes)
        if is_alone and repeated.any():
            raise ValueError(
                f"{self.source_name} repeats a region within a group in "
                f"{messages.rows(self.layout.labels, repeated)}. Add up those rows, name their "
                "strata with groups=, or add Independence() to the correlation."
            )

    @cached_property
    def units(self) -> Array:
        return crossed_codes(self.is_island * (1 + self.codes), self.layout.groups)

    @cached_property
    def alike(self) -> Array:
        return self.codes

    def coordinates(self) -> Array:
        def borders_from(region: int) -> Array:
            steps = dijkstra(self.scaled, indices=region, unweighted=True)
            return np.where(np.isfinite(steps), steps, -1)  # so that no island is a landmark

        best_linked = int(np.diff(self.scaled.indptr).argmax())
        return landmark_coordinates(borders_from, best_linked)[self.codes]

    def compact_sample(self, rows: Array, size: int) -> Array:
        if len(rows) <= size:
            return rows
        centre = self.codes[rows[~self.is_island[rows]]][0]
        steps = dijkstra(self.scaled, indices=centre, unweighted=True)
        return rows[np.argsort(steps[self.codes[rows]], kind="stable")[:size]]

    def separation(self, rows: Array) -> Array:
        """On a large map, by paths through the rows' own regions."""
        regions = self.codes[rows]
        used = np.arange(self.size) if self.size <= 4 * _SMALL_MAP else np.unique(regions)
        own = np.searchsorted(used, regions)
        steps = shortest_path(self.scaled[used][:, used], unweighted=True, indices=own)[:, own]
        return np.where(steps > 0, steps, np.inf)

    @cached_property
    def _pattern(self) -> tuple[Pattern, Array]:
        """The factor's, and where the diagonal and then the links lie in it."""
        limit = self.layout.memory_limit
        pattern = Pattern(self.links, self.size, np.zeros(self.size, bool), limit)
        if pattern.gib > limit:
            raise MemoryError(
                f"The sparse factor of a map of {self.size} regions needs at least "
                f"{pattern.gib:.3g} GiB, above the limit of {limit:.3g} GiB. Use Matern on the "
                "regions' centres with neighbors=, or raise memory_limit=."
            )
        links = pattern.locate(*pattern.place[self.links])
        return pattern, np.concatenate([pattern.diagonal[pattern.place], links])

    def _entries(self, rho: complex) -> Array:
        return np.concatenate([np.ones(self.size), -rho * self.weights])

    def _factorised(self, rho: float) -> _Prior:
        pattern, at = self._pattern
        values = np.zeros(pattern.starts[-1])
        values[at] = self._entries(rho)
        factor = Factor(pattern, values)
        inverse = factor.inverse()[at]
        return _Prior(
            rho, factor, inverse[: self.size], -float(inverse[self.size :] @ self.weights)
        )

    def prior(self, rho: float) -> _Prior:
        """Kept for the other pieces to reuse."""
        latest = self.latest
        if latest is None or latest.rho != rho:
            self.latest = latest = self._factorised(rho)
        return latest

    def _variance_slopes(self, prior: _Prior) -> Array:
        """diag(Q^-1 S Q^-1) is not on the pattern, so it is a central difference."""
        if prior.variance_slopes is None:
            lower, upper = self.blocks[0].ranges[0]
            step = 1e-4 * min(upper - prior.rho, prior.rho - lower)
            high, low = (self._factorised(prior.rho + each).variances for each in (step, -step))
            prior.variance_slopes = (high - low) / (2 * step)
        return prior.variance_slopes

    def effects(self, rows: Array, copies: Array) -> Effects:
        regions = self.codes[rows]

        def values(params: Array) -> Values:
            prior = self.prior(params[0].real)
            variances, log_det = prior.variances, prior.factor.log_det
            if params[0].imag:
                variances = variances + 1j * params[0].imag * self._variance_slopes(prior)
                log_det += 1j * params[0].imag * prior.log_det_slope
            return Values(variances[regions, None] ** -0.5, self._entries(params[0]), log_det)

        links = np.hstack([np.tile(np.arange(self.size), (2, 1)), self.links])
        return Effects(regions[:, None], self.size, links, values).repeated(copies)

    def level_variances(self) -> Array:
        return np.ones(self.size)

    def level_nodes(self, params: Array) -> tuple[Array, Array]:
        return np.arange(self.size), self.prior(params[0]).variances ** -0.5

    def covariances(self, params: Array, chosen: Array, rows: Array) -> Array:
        prior, own = self.prior(params[0]), self.codes[rows]
        scales = np.outer(prior.variances[chosen], prior.variances[own]) ** -0.5
        return self._columns(prior, chosen)[own].T * scales

    def _columns(self, prior: _Prior, regions: Array) -> Array:
        """Of the inverse of Q."""
        place, columns = self._pattern[0].place, np.zeros((self.size, len(regions)))
        columns[place[regions], np.arange(len(regions))] = 1
        return prior.factor.solve(columns)[place]

    def _among(self, prior: _Prior, stack: Array) -> tuple[Array, Pullback]:
        used, index = np.unique(self.codes[stack], return_inverse=True)
        index, columns = index.reshape(stack.shape), self._columns(prior, used)
        variances = prior.variances[used]
        scales = np.outer(variances, variances) ** -0.5
        matrix = columns[used] * scales

        def pullback(bar: Array) -> Array:
            slope = columns.T @ (self.scaled @ columns) * scales
            growth = 0.5 * slope.diagonal()
            slope -= matrix * (growth[:, None] + growth)
            return np.array([np.vdot(scatter(bar, index, len(used)), slope)])

        return submatrices(matrix, index), pullback

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        prior = self.prior(params[0])
        n_cells = self.size * min(stack.size, self.size)
        if n_cells <= _CELLS_AT_ONCE or len(stack) == 1:
            matrices, pullback = self._among(prior, stack)
        else:
            count = min(len(stack), 1 + stack.size * self.size // _CELLS_AT_ONCE)
            batches = np.array_split(np.arange(len(stack)), count)
            matrices = np.concatenate([self._among(prior, stack[own])[0] for own in batches])

            def pullback(bar: Array) -> Array:
                return np.sum([self._among(prior, stack[own])[1](bar[own]) for own in batches], 0)

        return set_diagonal(matrices, 1), pullback
