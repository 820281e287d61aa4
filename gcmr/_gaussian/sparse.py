"""The sparse form: the rows are some nodes of a Gaussian Markov random field.

The other nodes are effects, and regions or times with no row. They have empty sites. With G the
precision less the identity and q = 1 - p, all the algebra is on M = I + sqrt(q) G sqrt(q):
H = -G (I + q G)^-1, and the posterior covariance is sqrt(q) M^-1 sqrt(q).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from .. import _ghk
from .._kernels import _sparse
from .._support.lazy import lazy
from .._support.resources import workers
from .._support.types import Array
from .cholesky import Columns, Factor
from .form import BASE, SD, DensityPullback, Form, FormBar
from .lattice import generators

SEGMENT = 256  # rows in each window of weights
_STEP = 1e-6  # of the sites, in differences
_LEAST_ROOT = 0.01
_COSTLY = 1000  # operations of the factor, for each node
_ODD = 0x9E3779B97F4A7C15


class Graph:
    """What the precisions of one piece share: where their entries and the rows lie.

    Attributes
    ----------
    cells : ndarray
        For each of the ``links`` given, the entry of the lower triangle that it adds to.
    order : ndarray
        Of the ``nodes`` given, as they are drawn. The form has its rows in this order.
    """

    def __init__(self, pattern: Columns, links: Array, nodes: Array) -> None:
        self.pattern, self.size = pattern, pattern.size
        self.order = np.argsort(-pattern.place[nodes])
        self.nodes = pattern.place[nodes][self.order]
        self.at, self.cells = np.unique(pattern.locate(*pattern.place[links]), return_inverse=True)
        self.i = pattern.rows[self.at].astype(np.int64)
        self.j = np.searchsorted(pattern.starts, self.at, "right") - 1
        self.is_diagonal = self.i == self.j
        self.copies = 2.0 - self.is_diagonal  # in the whole matrix
        mirrored = np.flatnonzero(~self.is_diagonal)
        source = np.concatenate([np.arange(len(self.at)), mirrored]) + 1
        cells = np.r_[self.i, self.j[mirrored]], np.r_[self.j, self.i[mirrored]]
        self._numbered = sparse.csr_array((source, cells), (self.size,) * 2)
        self._numbered.sort_indices()  # or SciPy might, in place, for a matrix that shares them
        self._source = self._numbered.data - 1

    def whole(self, entries: Array) -> sparse.csr_array:
        """The symmetric matrix that has this lower triangle."""
        arrays = entries[self._source], self._numbered.indices, self._numbered.indptr
        return sparse.csr_array(arrays, (self.size,) * 2)

    def row_sums(self, entries: Array, vector: Array) -> Array:
        """The symmetric matrix times a vector, without making the matrix."""
        return _sparse.row_sums(self.i, self.j, entries, vector)

    def scaled(self, excess: Array, root: Array, n_spare: int = 0) -> Array:
        """I + diag(root) G diag(root), on the pattern."""
        size = self.pattern.starts[-1] + n_spare
        return _sparse.scaled(self.i, self.j, self.at, excess, root, size)

    def by_node(self, by_row: Array, otherwise: float = 0.0) -> Array:
        values = np.full((self.size, *by_row.shape[1:]), otherwise)
        values[self.nodes] = by_row
        return values


class Sparse(Form):
    """``entries`` are the lower triangle of the precision, whose log determinant is given."""

    forgets = True

    def __init__(
        self,
        graph: Graph,
        entries: Array,
        log_det: float,
        guide_of: Callable[["Sparse"], "Sparse"] = lambda form: form,
    ) -> None:
        self.guide_of = guide_of
        self.graph, self.entries, self.log_det = graph, entries, log_det
        self.excess = entries - graph.is_diagonal  # of G
        self.edges = np.array([0, len(graph.nodes)])
        self.costly = graph.pattern.flops > _COSTLY * graph.size

    @property
    def n_noise(self) -> int:
        return self.graph.size

    @lazy
    def g(self) -> sparse.csr_array:
        return self.graph.whole(self.excess)

    def g_times(self, x: Array) -> Array:
        return self.graph.row_sums(self.excess, x) if x.ndim == 1 else self.g @ x

    @property
    def guide(self) -> "Sparse":
        return self.guide_of(self)

    def factor(self, root: Array) -> Factor:
        return Factor(self.graph.pattern, self.graph.scaled(self.excess, root))

    def solve_for_mean(self, factor: Factor, right: Array) -> Array:
        return factor.solve(right)

    def absorb(self, sites: Array) -> "SparsePosterior":
        return SparsePosterior(self, sites)

    def following(self, guide: "SparsePosterior") -> "SparsePosterior":  # type: ignore[override]
        return guide if guide.form is self else SparsePosterior(self, guide.sites, guide)

    @lazy
    def prior(self) -> Factor:
        return self.factor(np.ones(self.graph.size))

    def colour(self, noise: Array) -> Array:
        return self.prior.solve(noise.T, both=False)[self.graph.nodes].T

    def standardised(self, x: Array, bounds: Array) -> Array:
        """(any, n) values of each row, against its distribution given the earlier nodes ``x``."""
        pattern, factor = self.graph.pattern, self.prior
        nodes = self.graph.nodes
        innovations = np.add.reduceat(factor.values * x[pattern.rows], pattern.diagonal)
        return innovations[nodes] + factor.diagonal[nodes] * (bounds - x[nodes])

    def form_bar(self, second_moments: Array) -> FormBar:
        """From the posterior's, on the pattern, to the slopes in the entries and the log det."""
        weight = 1.0 if self.weights is None else self.weights[0]
        return -0.5 * weight * self.graph.copies * second_moments, np.array(0.5 * weight)

    def densities(self, points: Array) -> tuple[Array, DensityPullback]:
        graph = self.graph
        at_zero = self.absorb(np.stack([np.ones(points.shape[1]), np.zeros(points.shape[1])]))
        means = at_zero.mean_given(graph.by_node(points.T))
        alpha = -self.g_times(means)[graph.nodes].T

        def pullback(weights: Array) -> tuple[Array, FormBar]:
            moments = at_zero.covariance
            for weight, mean in zip(weights[:, 0], means.T, strict=True):
                moments += weight * mean[graph.i] * mean[graph.j]
            return weights * alpha, self.form_bar(moments)

        return at_zero.terms + 0.5 * points * alpha, pullback


class SparsePosterior:
    """The slow parts, which need M^-1, are found only when they are asked for."""

    def __init__(self, form: Sparse, sites: Array, guide: "SparsePosterior | None" = None) -> None:
        self.form, self.sites, self.guide = form, sites, guide
        self.graph = graph = form.graph
        self.p, self.s = graph.by_node(sites[0]), graph.by_node(sites[1])
        self.root = np.sqrt(1 - self.p)
        self.inverse_root = np.divide(1, self.root, out=np.zeros(graph.size), where=self.root > 0)
        self.factor = form.factor(self.root)
        solved = form.solve_for_mean(self.factor, self.root * form.g_times(self.s))
        self.mean = self.s - self.root * solved
        # q G mu = s - mu, which spares a product unless some q is all but 0.
        is_wide = self.root.min() > _LEAST_ROOT
        self.alpha = -solved * self.inverse_root if is_wide else -form.g_times(self.mean)

    @lazy
    def terms(self) -> Array:
        terms = 0.5 * self.sites[1] * self.alpha[self.graph.nodes]
        terms[0] += 0.5 * (self.form.log_det - self.factor.log_det)
        return terms

    @property
    def scales(self) -> Array:
        return self.root[self.graph.i] * self.root[self.graph.j]

    def mean_given(self, s: Array) -> Array:
        """(I + q G)^-1 s, for a vector or some columns."""
        root = self.root if s.ndim == 1 else self.root[:, None]
        return s - root * self.factor.solve(root * self.form.g_times(s))

    @lazy
    def inverse(self) -> Array:
        if not self.root.any():  # every node is a point
            return 1.0 * self.graph.is_diagonal
        return self.factor.inverse()[self.graph.at]

    @property
    def covariance(self) -> Array:
        return self.scales * self.inverse

    @lazy
    def h(self) -> Array:
        """From M M^-1 = I, in which nothing cancels for a small q. Zero at a point."""
        return -self.inverse_root * self.graph.row_sums(self.form.excess * self.inverse, self.root)

    @lazy
    def moments(self) -> Array:
        return np.stack([self.h[self.graph.nodes], self.alpha[self.graph.nodes]])

    @property
    def second_moments(self) -> Array:
        return _sparse.second_moments(
            self.graph.i, self.graph.j, self.inverse, self.root, self.mean
        )

    def around(self, dp: Array, ds: Array) -> tuple["SparsePosterior", "SparsePosterior", float]:
        """Posteriors a small step apart along (dp, ds), and the step. Neither has p above 1."""
        step = _STEP / max(abs(dp).max(), abs(ds).max(), 1e-100)
        move = step * np.stack([dp * (self.sites[0] < 1), ds])
        back = np.zeros_like(move)
        back[0] = np.maximum(move[0] - 0.5 * (1 - self.sites[0]), 0)
        before = self.form.absorb(self.sites - back) if back.any() else self
        return before, self.form.absorb(self.sites - back + move), step

    def times(self, vectors: Array) -> Array:
        means = self.mean_given(self.graph.by_node(vectors.T))
        return -self.form.g_times(means)[self.graph.nodes].T

    def couple(self, first: Array, second: Array, roughly: bool = False) -> tuple[Array, Array]:
        graph = self.graph
        product = self.times(second[None])[0]
        if roughly or not first.any():
            return self.moments[0] ** 2 * first, product
        # H is not on the pattern, but dh = -(H * H) dp is a difference of what is.
        before, after, step = self.around(first, 0 * first)
        return (before.h - after.h)[graph.nodes] / step, product

    def form_bar(self) -> FormBar:
        return self.form.form_bar(self.second_moments)

    def proposal(self) -> "SparseProposal":
        return SparseProposal(self)


class SparseProposal:
    """Nodes are drawn from the last to the first.

    With d = C_jj^2 - p, node j has variance q / d, and mean (C_jj^2 mu - s) / d plus the sum over
    the later nodes i of -C_jj C_ij sqrt(q_j / q_i) (x_i - mu_i) / d.
    """

    def __init__(self, posterior: SparsePosterior) -> None:
        self.posterior, self.graph = posterior, posterior.graph
        self.pattern = posterior.graph.pattern
        self.columns = self.pattern.starts, self.pattern.rows, posterior.factor.values
        self.segments = np.arange(0, len(self.graph.nodes), SEGMENT)
        self.last: tuple[tuple[int, int], Array] | None = None  # a stream, and its log weights
        self.coefs_bar: Array = np.empty(0)
        self._remove_own_sites()
        self.base, self.var = self.bases[self.graph.nodes], self.variances[self.graph.nodes]

    def _remove_own_sites(self) -> None:
        posterior = self.posterior
        pivots, self.is_drawn = posterior.factor.diagonal, posterior.root > 0
        self.d = np.where(self.is_drawn, pivots**2 - posterior.p, 1.0)
        self.variances = np.where(self.is_drawn, posterior.root**2 / self.d, 1.0)
        self.scales = -pivots * posterior.root / self.d, posterior.inverse_root
        sums = _sparse.scaled_below(*self.columns, *self.scales, posterior.mean)
        self.centres = self.is_drawn * (pivots**2 * posterior.mean - posterior.s) / self.d
        self.bases = self.centres - sums

    def _remove_own_sites_reverse(self, base_bar: Array, var_bar: Array) -> tuple[Array, ...]:
        """The adjoints of C, mu, log sqrt(q), p and s."""
        posterior, pattern = self.posterior, self.pattern
        pivots, mean = posterior.factor.diagonal, posterior.mean
        base_bar, var_bar = base_bar * self.is_drawn, var_bar * self.is_drawn
        factor_bar, self.coefs_bar = self.coefs_bar, np.empty(0)  # so that it is soon freed
        by_own, by_later, mean_bar = _sparse.scaled_below_reverse(
            *self.columns, *self.scales, mean, -base_bar, factor_bar
        )
        d_bar = -(by_own + var_bar * self.variances + base_bar * self.centres) / self.d
        mean_bar += base_bar * pivots**2 / self.d
        factor_bar[pattern.diagonal] = by_own / pivots + 2 * pivots * (
            d_bar + base_bar * mean / self.d
        )
        log_root_bar = by_own - by_later + 2 * var_bar * self.variances
        return factor_bar, mean_bar, log_root_bar, -d_bar, -base_bar / self.d

    def _sampler(self, draws: _ghk.Draws, is_read: Array) -> _ghk.SparseSampler:
        graph = self.graph
        steps = np.zeros((graph.size, BASE + 1))
        steps[:, :2] = -np.inf, np.inf
        steps[:, SD], steps[:, BASE] = np.sqrt(self.variances), self.bases
        steps[graph.nodes] = draws.steps
        lattice = generators(np.array([0, graph.size]), draws.n_draws)[::-1].copy()
        # Other pieces have the keys that follow those of our rows, and we have more nodes.
        own = _ghk.Draws(steps, lattice, draws.key * _ODD % 2**64, draws.n_draws)
        edges = np.concatenate([[graph.size], graph.nodes[self.segments[1:] - 1], [0]])
        slots = self.pattern.slots
        return _ghk.SparseSampler(own, edges, *self.columns, self.scales, is_read, slots)

    def forward(self, draws: _ghk.Draws, n_threads: int, will_reverse: bool = False) -> Array:
        if self.last and self.last[0] == (draws.key, draws.n_draws):
            return self.last[1]
        self.sampler = self._sampler(draws, self.pattern.has_child)
        self.tiles = range(draws.n_draws // _ghk.TILE)
        log_weights = np.empty((len(self.segments), draws.n_draws))
        with workers(min(n_threads, len(self.tiles))) as each:
            for _ in each(partial(self.sampler.forward, log_weights=log_weights), self.tiles):
                pass
        self.last = (draws.key, draws.n_draws), log_weights
        return log_weights

    def sample(self, draws: _ghk.Draws) -> Array:
        """One draw of every node."""
        size = self.graph.size
        return self._sampler(draws, np.ones(size, bool)).forward(0, None)[:size, 0]

    def reverse(self, seeds: Array, n_threads: int) -> Array:
        with workers(min(n_threads, len(self.tiles))) as each:
            by_tile = iter(each(partial(self.sampler.reverse, seeds=seeds), self.tiles))
            self.node_bar, self.coefs_bar = next(by_tile)
            for node_bar, coefs_bar in by_tile:
                self.node_bar += node_bar
                self.coefs_bar += coefs_bar
        return self.node_bar[self.graph.nodes]

    def sites_bar(self, base_bar: Array, var_bar: Array) -> Array:
        posterior, graph, form = self.posterior, self.graph, self.posterior.form
        variances_bar = 0.5 * self.node_bar[:, SD] / np.sqrt(self.variances)
        variances_bar[graph.nodes] = var_bar
        factor_bar, mean_bar, log_root_bar, p_bar, s_bar = self._remove_own_sites_reverse(
            self.node_bar[:, BASE], variances_bar
        )
        factor_bar[self.pattern.diagonal] -= 1 / posterior.factor.diagonal  # of the log normaliser
        # M = I + sqrt(q) G sqrt(q).
        self.g_bar = posterior.factor.reverse(factor_bar)[graph.at] * posterior.scales
        log_root_bar += 2 * graph.row_sums(self.g_bar * form.excess, np.ones(graph.size))
        # dmu = (I + q G)^-1 (ds - dp alpha - q dG mu).
        spread = posterior.root * posterior.factor.solve(posterior.root * mean_bar)
        solved = mean_bar - form.g_times(spread)
        self.g_bar -= 0.5 * (
            spread[graph.i] * posterior.mean[graph.j] + spread[graph.j] * posterior.mean[graph.i]
        )
        p_bar -= 0.5 * log_root_bar * posterior.inverse_root**2 + posterior.alpha * solved
        p_bar -= 0.5 * posterior.alpha**2
        s_bar += solved + posterior.alpha
        return np.stack([p_bar[graph.nodes], s_bar[graph.nodes]])

    def form_bar(self, moments_bar: Array) -> FormBar:
        posterior = self.posterior
        mean = posterior.mean
        second_moments = mean[self.graph.i] * mean[self.graph.j] - 2 * self.g_bar
        # The moments are slopes of the log normaliser, so this is a mixed second derivative.
        h_bar, alpha_bar = moments_bar
        guide = posterior.guide or posterior
        before, after, step = guide.around(-2 * h_bar, alpha_bar - 2 * h_bar * guide.moments[1])
        second_moments += (after.second_moments - before.second_moments) / step
        return posterior.form.form_bar(second_moments)
