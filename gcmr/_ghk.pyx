"""The GHK sampler, its reverse pass and the quadrature of the factor form.

The loops are in ``_kernels/native/``, whose ``kernels.h`` states every layout. Each call releases
the GIL and covers a range of tiles, so that the caller can share tiles among threads and take
Ctrl-C between calls.
"""
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from scipy.linalg.cython_blas cimport dgemm

import numpy as np


cdef extern from "kernels.h" nogil:
    enum: C_TILE "TILE"
    enum: C_MOST_RANK "MOST_RANK"

    ctypedef struct draws_t:
        const double* steps
        const uint32_t* generators
        uint64_t key
        ptrdiff_t n_draws, first_tile, end_tile

    ctypedef struct chain_t:
        ptrdiff_t n_rows, order, first_segment, end_segment
        const int64_t* edges
        const int64_t* moves
        const double* transitions
        const double* loadings
        const double* gains
        double* states

    ctypedef struct blocks_t:
        ptrdiff_t n_blocks, size
        int revisit
        const double* coefs
        double* latent

    ctypedef struct slot_t:
        pass

    ctypedef struct sparse_t:
        ptrdiff_t n_segments, n_read, n_slots
        const int64_t* edges
        const int64_t* starts
        const int32_t* rows
        const double* factor
        const double* by_column
        const double* by_row
        const int32_t* tile_of
        const int32_t* slot_of
        const slot_t* slots
        double* scratch
        void* dgemm

    ctypedef struct factor_t:
        ptrdiff_t n_rows, n_groups, longest, rank, most_nodes, n_probes, n_fixed, n_moves, n_turns
        double spacing, depth
        const int64_t* edges
        const int64_t* inner_edges
        const double* lower
        const double* upper
        const double* loadings
        const double* features
        const double* probes
        const double* fixed
        const double* moves
        const double* turns
        const double* weights
        double* log_prob
        double* slopes
        double* pulls
        double* bends
        double* spread

    ctypedef struct kernels_t:
        const char* name
        int (*chain_forward)(const draws_t*, const chain_t*, double*) noexcept nogil
        int (*chain_reverse)(
            const draws_t*, const chain_t*, double*, bint, double*, double*
        ) noexcept nogil
        int (*blocks_forward)(const draws_t*, const blocks_t*, double*) noexcept nogil
        int (*blocks_reverse)(
            const draws_t*, const blocks_t*, const double*, double*, double*
        ) noexcept nogil
        int (*sparse_forward)(const draws_t*, const sparse_t*, double*, double*) noexcept nogil
        int (*sparse_reverse)(
            const draws_t*, const sparse_t*, const double*, const double*, double*, double*
        ) noexcept nogil
        int (*factor)(const factor_t*) noexcept nogil
        void (*observe)(int, const double*, const double*, truncated_t*) noexcept nogil
        void (*count_intervals)(
            int, const double*, const double*, const double*, double*, ptrdiff_t
        ) noexcept nogil
        void (*decays)(ptrdiff_t, const double*, double*) noexcept nogil
        void (*logit_scores)(int, const double*, double*, ptrdiff_t) noexcept nogil
        void (*negated_inverse)(double*, ptrdiff_t, double*) noexcept nogil
        void (*quantiles)(
            ptrdiff_t, const double*, const double*, const double*, double*
        ) noexcept nogil

    const kernels_t* gcmr_kernels(int rank)
    void gcmr_uniforms(uint64_t key, uint32_t generator, ptrdiff_t tile, double* u)


TILE, MOST_RANK = C_TILE, C_MOST_RANK
cdef const kernels_t* kernels = gcmr_kernels(0)


def instruction_sets():
    """Names of the variants that this processor runs, fastest first."""
    names = []
    while gcmr_kernels(len(names)) != NULL:
        names.append(gcmr_kernels(len(names)).name.decode())
    return names


def use_instruction_set(name):
    """Switch every later call to one variant, for tests and benchmarks."""
    global kernels
    kernels = gcmr_kernels(instruction_sets().index(name))


cdef void truncated_quantiles(
    Py_ssize_t n_tiles, const double* a, const double* b, const double* u, double* x
) noexcept nogil:
    kernels.quantiles(n_tiles, a, b, u, x)


cdef void observe_tile(
    int n, const double* lower, const double* upper, truncated_t* out
) noexcept nogil:
    kernels.observe(n, lower, upper, out)


cdef void negated_inverse(double* a, Py_ssize_t m, double* pivots) noexcept nogil:
    kernels.negated_inverse(a, m, pivots)


def count_intervals(const double[::1] y, const double[::1] mean, const double[::1] k):
    """The (3, 3, n) output of ``count_intervals`` in ``rows.h``."""
    cdef Py_ssize_t n = y.shape[0], first = 0
    cdef double[:, :, ::1] out = np.empty((3, 3, n))
    with nogil:
        while first < n:
            kernels.count_intervals(
                min(n - first, C_TILE), &y[first], &mean[first], &k[first], &out[0, 0, first], n
            )
            first += C_TILE
    return np.asarray(out)


def logit_scores(const double[::1] logits):
    """The (4, n) output of ``logit_scores`` in ``rows.h``."""
    cdef Py_ssize_t n = logits.shape[0], first = 0
    cdef double[:, ::1] out = np.empty((4, n))
    with nogil:
        while first < n:
            kernels.logit_scores(min(n - first, C_TILE), &logits[first], &out[0, first], n)
            first += C_TILE
    return np.asarray(out)


def decays(x):
    """exp(x) of an array that is nowhere positive. NumPy's is vectorised only for AVX-512."""
    found = np.empty(x.shape)
    cdef const double[::1] flat = x.ravel()
    cdef double[::1] out = found.reshape(-1)
    with nogil:
        kernels.decays(flat.shape[0], &flat[0], &out[0])
    return found


cdef check(int status):
    if status:
        raise MemoryError("no memory for the sampler's workspace")


cdef class Draws:
    """The steps of a run and its uniforms, which are made on the fly from the key."""

    cdef readonly const double[:, ::1] steps
    cdef const uint32_t[::1] generators
    cdef readonly uint64_t key
    cdef readonly Py_ssize_t n_draws

    def __init__(self, steps, generators, key, n_draws):
        self.steps, self.generators, self.key, self.n_draws = steps, generators, key, n_draws

    cdef draws_t over(self, tiles):
        return draws_t(
            &self.steps[0, 0], &self.generators[0], self.key, self.n_draws, tiles.start, tiles.stop
        )

    def uniforms(self):
        """The (rows, draws) uniforms that the sampler uses."""
        cdef double[:, ::1] u = np.empty((self.steps.shape[0], self.n_draws))
        cdef Py_ssize_t row, tile
        for row in range(u.shape[0]):
            for tile in range(self.n_draws // C_TILE):
                gcmr_uniforms(self.key + row, self.generators[row], tile, &u[row, tile * C_TILE])
        return np.asarray(u)


cdef class ChainSampler:
    """Draws along a state-space chain, cut into segments at ``edges``."""

    cdef Draws draws
    cdef const int64_t[::1] edges, moves
    cdef const double[:, :, ::1] transitions
    cdef const double[:, ::1] loadings, gains
    cdef double[:, ::1] states

    def __init__(self, draws, edges, moves, transitions, loadings, gains):
        self.draws, self.edges, self.moves = draws, edges, moves
        self.transitions, self.loadings, self.gains = transitions, loadings, gains
        self.states = np.empty((len(edges), draws.n_draws * gains.shape[1]))

    cdef chain_t over(self, segments):
        return chain_t(
            self.gains.shape[0], self.gains.shape[1], segments.start, segments.stop, &self.edges[0],
            &self.moves[0], &self.transitions[0, 0, 0], &self.loadings[0, 0], &self.gains[0, 0],
            &self.states[0, 0],
        )

    def forward(self, segments, tiles, double[:, ::1] log_weights):
        """Fill the segments' log weights. Earlier segments must have been run."""
        cdef draws_t draws = self.draws.over(tiles)
        cdef chain_t chain = self.over(segments)
        cdef int status
        with nogil:
            status = kernels.chain_forward(&draws, &chain, &log_weights[0, 0])
        check(status)

    def reverse(self, segments, tiles, double[:, ::1] seeds, double[::1] state_bar,
                bint is_both=False):
        """Adjoints of the segments' rows. Later segments must have been reversed."""
        cdef draws_t draws = self.draws.over(tiles)
        cdef chain_t chain = self.over(segments)
        cdef double[:, ::1] row_bar = np.zeros((
            self.edges[chain.end_segment] - self.edges[chain.first_segment],
            self.draws.steps.shape[1] + chain.order * (2 + chain.order),
        ))
        cdef int status
        with nogil:
            status = kernels.chain_reverse(
                &draws, &chain, &seeds[0, 0], is_both, &state_bar[0], &row_bar[0, 0]
            )
        check(status)
        return np.asarray(row_bar)


cdef class BlockSampler:
    """Draws within dense blocks of one size."""

    cdef Draws draws
    cdef const double[:, :, ::1] coefs

    def __init__(self, draws, coefs):
        self.draws, self.coefs = draws, coefs

    cdef blocks_t into(self, double[:, :, ::1] latent, bint revisit):
        cdef double* out = NULL
        if latent is not None:
            out = &latent[0, 0, 0]
        return blocks_t(
            self.coefs.shape[0], self.coefs.shape[1], revisit, &self.coefs[0, 0, 0], out
        )

    def forward(self, tiles, double[:, ::1] log_weights, latent=None, bint revisit=False):
        """Fill the log weights, and ``latent`` with the tiles' draws if it is given.

        With ``revisit`` the pass is a Gibbs sweep that starts from ``latent``.
        """
        cdef draws_t draws = self.draws.over(tiles)
        cdef blocks_t blocks = self.into(latent, revisit)
        cdef int status
        with nogil:
            status = kernels.blocks_forward(&draws, &blocks, &log_weights[0, 0])
        check(status)

    def reverse(self, tiles, const double[:, ::1] seeds):
        """Adjoints of the steps and of the coefficients."""
        latent = np.empty((self.coefs.shape[0], self.coefs.shape[1], len(tiles) * C_TILE))
        cdef draws_t draws = self.draws.over(tiles)
        cdef blocks_t blocks = self.into(latent, False)
        cdef double[:, :, ::1] mean_bar = np.empty_like(latent)
        cdef double[:, ::1] row_bar = np.zeros_like(self.draws.steps)
        cdef int status
        with nogil:
            status = kernels.blocks_reverse(
                &draws, &blocks, &seeds[0, 0], &mean_bar[0, 0, 0], &row_bar[0, 0]
            )
        check(status)
        return np.asarray(row_bar), np.asarray(mean_bar) @ latent.transpose(0, 2, 1)


cdef class SparseSampler:
    """Draws of every node of a sparse factor, one tile at a time."""

    cdef Draws draws
    cdef const int64_t[::1] edges, starts
    cdef const int32_t[::1] rows, slot_of, tile_of
    cdef const int32_t[:, ::1] slots
    cdef const double[::1] factor, by_column, by_row
    cdef Py_ssize_t n_read

    def __init__(self, draws, edges, starts, rows, factor, scales, is_read, slots):
        self.draws, self.edges, self.n_read = draws, edges, np.count_nonzero(is_read)
        self.tile_of = np.where(is_read, np.cumsum(is_read) - 1, -1).astype(np.int32)
        self.starts, self.rows, self.factor = starts, rows, factor
        self.by_column, self.by_row = scales
        self.slot_of, self.slots = slots

    cdef scratch(self):
        _, n_far, widths = np.asarray(self.slots, np.int64).T
        return np.empty(np.max(n_far * (2 * C_TILE + widths), initial=1))

    cdef sparse_t graph(self, double[::1] scratch):
        return sparse_t(
            self.edges.shape[0] - 1, self.n_read, self.slots.shape[0], &self.edges[0],
            &self.starts[0], &self.rows[0], &self.factor[0], &self.by_column[0], &self.by_row[0],
            &self.tile_of[0], &self.slot_of[0], <const slot_t*>&self.slots[0, 0], &scratch[0],
            <void*>dgemm,
        )

    def forward(self, tile, double[:, ::1] log_weights):
        """Fill the tile's log weights, and return its draws where ``is_read``, then its slots."""
        cdef draws_t draws = self.draws.over(range(tile, tile + 1))
        scratch = self.scratch()
        cdef sparse_t graph = self.graph(scratch)
        space = np.empty((self.n_read + self.slots.shape[0] + 1) * C_TILE)
        skipped = -space.ctypes.data % 64 // 8  # so that tiles start on a cache line
        cdef double[:, ::1] x = space[skipped : skipped - C_TILE].reshape(-1, C_TILE)
        cdef double* out = NULL if log_weights is None else &log_weights[0, 0]
        with nogil:
            kernels.sparse_forward(&draws, &graph, out, &x[0, 0])
        return np.asarray(x)

    def reverse(self, tile, const double[:, ::1] seeds):
        """Adjoints of the steps and of the coefficients."""
        cdef double[:, ::1] x = self.forward(tile, None)
        cdef draws_t draws = self.draws.over(range(tile, tile + 1))
        scratch = self.scratch()
        cdef sparse_t graph = self.graph(scratch)
        cdef double[:, ::1] node_bar = np.zeros_like(self.draws.steps)
        cdef double[::1] coefs_bar = np.zeros(self.factor.shape[0])
        cdef int status
        with nogil:
            status = kernels.sparse_reverse(
                &draws, &graph, &seeds[0, 0], &x[0, 0], &node_bar[0, 0], &coefs_bar[0]
            )
        check(status)
        return np.asarray(node_bar), np.asarray(coefs_bar)


cdef double* start_of(array) except? NULL:
    """Of a contiguous array, which the caller keeps alive."""
    if array is None or not array.size:
        return NULL
    if not array.flags.c_contiguous:
        raise ValueError("the array is not contiguous")
    cdef const double[::1] flat = array.reshape(-1)
    return <double*>&flat[0]


def integrate_factors(rule, const int64_t[::1] edges, const int64_t[::1] inner_edges, ends,
                      loadings, features, bint with_slopes, moves=None, turns=None, weights=None):
    """The five outputs of ``factor_t``, or None if a group needs too many nodes."""
    n_groups, (n, r) = edges.shape[0] - 1, loadings.shape
    p = 0 if moves is None else moves.shape[1]
    out = [np.empty(n_groups), None, None, None, None]
    if with_slopes:
        out[1:3] = np.zeros((3, n)), np.zeros((n_groups, r, r))
    if p:
        out[3:] = np.zeros((3 + r * (2 + r), n)), np.zeros((p, p))
    longest = np.diff(edges if inner_edges is None else inner_edges).max()
    cdef const int64_t* inner = NULL
    if inner_edges is not None:
        inner = &inner_edges[0]
    cdef factor_t job = factor_t(
        n, n_groups, longest, r, rule.most_nodes, rule.probes.shape[1], rule.fixed.shape[1], p,
        len(turns) if p else 0, rule.spacing, rule.depth, &edges[0], inner,
        start_of(ends[0]), start_of(ends[1]), start_of(loadings), start_of(features),
        start_of(rule.probes), start_of(rule.fixed), start_of(moves), start_of(turns),
        start_of(weights), start_of(out[0]), start_of(out[1]), start_of(out[2]), start_of(out[3]),
        start_of(out[4]),
    )
    cdef int status
    with nogil:
        status = kernels.factor(&job)
    check(status < 0)
    return None if status else out
