"""A guide to a sparse form whose factor has a wide dense corner, as a large pedigree's has.

The corner costs the cube of its width, though nearly all of it is tiny. An incomplete factor keeps
the rest, and gives EP its log determinant and the slopes of that. Means are exact, by conjugate
gradients. The sampler takes only its sites from here, and draws through the whole factor.
"""

import copy

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._support.types import Array
from ..exceptions import DomainError
from .cholesky import Columns, Factor
from .form import NOT_POSITIVE
from .sparse import Graph, Sparse, SparsePosterior

# Of an entry over its row's pivot. What is dropped moves EP's heritability by some 0.03 errors.
_LEAST_ENTRY = 2.5e-3
_MOST_KEPT = 0.25  # of the corner
_RESIDUAL = 1e-12  # relative; posteriors are differenced over steps of 1e-6
# Of what a guess leaves. EP's next step mends the rest, and its last ones are under 1e-6.
_LEFT = 1e-4


class KeptEntries(Columns):
    """Some of a pattern's, all in leaves. Its factors drop the updates of the others."""

    def __init__(self, whole: Columns, is_kept: Array) -> None:
        counts = np.add.reduceat(is_kept, whole.diagonal, dtype=np.int64)
        super().__init__(whole.place, counts, np.ones(whole.size, bool), has_dense_core=False)
        self.rows = whole.rows[is_kept]


class IncompleteFactor(Factor):
    def __init__(self, graph: Graph, values: Array) -> None:
        self.matrix = graph.whole(values[graph.at])
        super().__init__(graph.pattern, values)

    def solve(self, right: Array, both: bool = True) -> Array:
        assert both
        if right.ndim > 1:
            return np.column_stack([self.solve(column) for column in right.T])
        return self.improved(right, None)

    def improved(self, right: Array, guess: Array | None) -> Array:
        rough = LinearOperator(self.matrix.shape, super().solve, dtype=float)
        enough = 0 if guess is None else _LEFT * np.linalg.norm(right - self.matrix @ guess)
        found, failed = cg(
            self.matrix, right, guess, rtol=_RESIDUAL, atol=enough, maxiter=1000, M=rough
        )
        if failed:
            raise DomainError(NOT_POSITIVE)
        return found


def thinned_graph(typical: Sparse) -> Graph | None:
    """With the entries that are large in one form, or None if they are many."""
    graph, pattern = typical.graph, typical.graph.pattern
    factor = typical.factor(np.sqrt(graph.by_node(np.full(len(graph.nodes), 0.5), 1)))
    is_kept = abs(factor.values) > _LEAST_ENTRY * factor.diagonal[pattern.rows]
    is_kept[graph.at] = True
    kept = KeptEntries(pattern, is_kept)
    if kept.counts[pattern.core].sum() > _MOST_KEPT * pattern.counts[pattern.core].sum():
        return None
    thinned = copy.copy(graph)
    thinned.pattern, thinned.at = kept, kept.locate(graph.i, graph.j)
    return thinned


class Thinned(Sparse):
    def __init__(self, whole: Sparse, graph: Graph) -> None:
        super().__init__(graph, whole.entries, whole.log_det)
        self.original, self.weights, self.costly = whole, whole.weights, False
        self.memory: dict[str, Array] = {}

    def resume(self, memory: dict[str, Array]) -> None:
        self.memory = memory

    def factor(self, root: Array) -> Factor:
        # A last entry takes the updates that are dropped.
        return IncompleteFactor(self.graph, self.graph.scaled(self.excess, root, 1))

    def solve_for_mean(self, factor: IncompleteFactor, right: Array) -> Array:  # type: ignore[override]
        """From the last one, as EP's posteriors follow each other closely."""
        found = self.memory["mean"] = factor.improved(right, self.memory.get("mean"))
        return found

    def absorb(self, sites: Array) -> SparsePosterior:
        try:
            return super().absorb(sites)
        except DomainError:  # an incomplete factor can fail where the whole one exists
            return self.original.absorb(sites)
