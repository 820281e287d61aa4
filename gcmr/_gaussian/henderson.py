"""The effects u of Z = F u given Gaussian sites on Z, by Henderson's equations."""

import numpy as np
from scipy import sparse

from .._support.types import Array
from .cholesky import Factor, Pattern

_LEAST_NOISE = 1e-9  # the variance of a point that has no noise of its own


def own_noise(nodes: Array, links: Array, size: int) -> Array:
    """Which columns have effects that each belong to one row, and are linked to no other."""
    is_alone = (np.bincount(nodes.ravel(), minlength=size) == 1) & (np.bincount(links[0]) == 1)
    return np.asarray(is_alone[nodes].all(axis=0))


class EffectsGivenSites:
    """``nodes`` and ``loadings`` are (rows, any), and ``entries`` are the precision's ``links``.

    The columns that ``is_noise`` are integrated out. A like problem may lend its ``pattern``.
    """

    def __init__(
        self,
        nodes: Array,
        loadings: Array,
        is_noise: Array,
        prior: tuple[Array, Array],
        sites: Array,
        memory_limit: float,
        pattern: Pattern | None = None,
    ) -> None:
        (links, entries), (p, s) = prior, sites
        size = links.max() + 1
        precisions = np.bincount(links[0], entries * np.equal(*links))
        noise = np.sum(loadings[:, is_noise] ** 2 / precisions[nodes[:, is_noise]], axis=1)
        spread = np.maximum(1 - p + p * noise, _LEAST_NOISE)
        nodes, loadings = nodes[:, ~is_noise], loadings[:, ~is_noise]
        first, second = np.tril_indices(nodes.shape[1])
        pairs = np.stack([nodes[:, first].ravel(), nodes[:, second].ravel()])
        products = (p / spread)[:, None] * loadings[:, first] * loadings[:, second]
        precision = sparse.csr_array((entries, tuple(links)), (size, size))
        is_lower = links[0] >= links[1]
        links, entries = (
            np.hstack([links[:, is_lower], pairs]),
            np.append(entries[is_lower], products),
        )
        self.pattern = pattern = pattern or Pattern(links, size, np.zeros(size, bool), memory_limit)
        if pattern.gib > memory_limit:
            raise MemoryError(
                f"The effects' sparse factor needs at least {pattern.gib:.3g} GiB, above the limit "
                f"of {memory_limit:.3g} GiB. Raise memory_limit=."
            )
        at = pattern.locate(*pattern.place[links])
        factor = Factor(pattern, np.bincount(at, entries, pattern.starts[-1]))
        self.means = np.zeros(size)
        for _ in range(2):  # the second round removes the rounding that _LEAST_NOISE magnifies
            misses = (s - p * np.sum(loadings * self.means[nodes], axis=1)) / spread
            pulls = np.bincount(nodes.ravel(), (misses[:, None] * loadings).ravel(), size)
            pulls -= precision @ self.means
            self.means += factor.solve(np.bincount(pattern.place, pulls))[pattern.place]
        self._inverse = factor.inverse()

    def covariances(self, nodes: Array) -> Array:
        """(any, w, w) among (any, w) nodes, each set of which some row has."""
        first, second = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        places = self.pattern.place[np.stack([first.ravel(), second.ravel()])]
        return self._inverse[self.pattern.locate(*places)].reshape(first.shape)
