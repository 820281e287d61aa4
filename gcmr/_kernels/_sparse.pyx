"""Loops over the pattern of a sparse Cholesky factor C, where M = C C'.

Column j has the entries ``starts[j]:starts[j + 1]``, whose ``rows`` ascend from the diagonal. M and
its adjoint are stored on the same pattern. The adjoint is symmetric, so each entry below the
diagonal stands for two. The symbolic steps are those of Liu (1990).
"""

from libc.math cimport sqrt
from libc.stdint cimport INT32_MAX, int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrmm, dtrsm

from ._dense cimport lapack_cholesky

import numpy as np

cdef enum:
    SHORTEST_RUN = 4  # that repays a loop of vectors
    STRIP = 256  # columns of a panel's update at a time, so that its whole square is never held


def elimination_tree(const int64_t[::1] row_starts, const int32_t[::1] columns):
    """Each node's parent, or -1, from the rows of the strict lower triangle."""
    cdef Py_ssize_t n = row_starts.shape[0] - 1, i, at, node, above
    cdef int64_t[::1] parent = np.full(n, -1, np.int64), ancestor = np.full(n, -1, np.int64)
    with nogil:
        for i in range(n):
            for at in range(row_starts[i], row_starts[i + 1]):
                node = columns[at]
                while 0 <= node < i:
                    above, ancestor[node] = ancestor[node], i
                    if above < 0:
                        parent[node] = i
                    node = above
    return np.asarray(parent)


def postorder(const int64_t[::1] parent):
    """Each node's place in an order that keeps every subtree together, its root last."""
    cdef Py_ssize_t n = parent.shape[0], j, above
    cdef int64_t[::1] size = np.ones(n, np.int64), place = np.empty(n, np.int64)
    cdef int64_t[::1] free = np.full(n + 1, n, np.int64)  # the end of what is left below a node
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    for j in range(n - 1, -1, -1):
        above = parent[j] if parent[j] >= 0 else n
        place[j] = free[j] = free[above] - 1
        free[above] -= size[j]
    return np.asarray(place)


def walk_pattern(const int64_t[::1] row_starts, const int32_t[::1] columns,
                 const int64_t[::1] parent, int64_t[::1] ends, int32_t[::1] rows, double most):
    """Advance ``ends[j]`` for each entry of column j, and note its row unless ``rows`` is None.

    Gives up, with False, beyond ``most`` entries.
    """
    cdef Py_ssize_t n = parent.shape[0], i, at, node, total = 0
    cdef int64_t[::1] seen = np.full(n, -1, np.int64)
    cdef bint records = rows is not None
    with nogil:
        for i in range(n):
            for at in range(row_starts[i] - 1, row_starts[i + 1]):
                node = i if at < row_starts[i] else columns[at]
                while node >= 0 and node <= i and seen[node] != i:
                    if records:
                        rows[ends[node]] = i
                    seen[node] = i
                    ends[node] += 1
                    total += 1
                    node = parent[node]
            if total > most:
                break
    return total <= most


def heights(const int64_t[::1] parent, const int64_t[::1] own):
    """``own`` plus the largest such sum among each node's children."""
    cdef int64_t[::1] height = np.zeros(parent.shape[0], np.int64)
    cdef Py_ssize_t j
    for j in range(parent.shape[0]):
        height[j] += own[j]
        if parent[j] >= 0:
            height[parent[j]] = max(height[parent[j]], height[j])
    return np.asarray(height)


cdef inline int64_t find(const int32_t* rows, int64_t low, int64_t high,
                         int32_t row) noexcept nogil:
    cdef int64_t count = high - low, half
    while count > 1:  # with no branch to mispredict
        half = count >> 1
        low += half * (rows[low + half] <= row)
        count -= half
    return low


def locate(const int64_t[::1] starts, const int32_t[::1] rows, const int64_t[::1] i,
           const int64_t[::1] j):
    """Where the entries (i, j), with i >= j, lie in the pattern."""
    cdef int64_t[::1] out = np.empty(i.shape[0], np.int64)
    cdef Py_ssize_t k
    with nogil:
        for k in range(i.shape[0]):
            out[k] = find(&rows[0], starts[j[k]], starts[j[k] + 1], i[k])
    return np.asarray(out)


def update_targets(const int64_t[::1] starts, const int32_t[::1] rows, const int64_t[::1] leaves,
                   const int32_t[::1] in_dense_core, Py_ssize_t count):
    """For each pair of entries below a leaf's diagonal, the entry that their product changes.

    Where the pattern lacks it, that is a spare one after the last. A node's place
    ``in_dense_core``, if not -1, spares the search. If all the targets of an entry are consecutive,
    they are given as the complement of the first. Where each leaf's begin comes with them.
    """
    if rows.shape[0] >= INT32_MAX:
        raise MemoryError("The sparse factor has over 2**31 entries. Split the rows with groups=.")
    cdef int32_t[::1] targets = np.empty(count, np.int32)
    cdef int64_t[::1] firsts = np.empty_like(leaves)
    cdef Py_ssize_t k, a, b, end, at, used = 0
    cdef bint is_run
    with nogil:
        for k in range(leaves.shape[0]):
            firsts[k], end = used, starts[leaves[k] + 1]
            for a in range(starts[leaves[k]] + 1, end):
                is_run = end - a >= SHORTEST_RUN
                for b in range(end - a):
                    at = starts[rows[a]]
                    if in_dense_core[rows[a]] >= 0:
                        at += in_dense_core[rows[a + b]] - in_dense_core[rows[a]]
                    else:
                        at = find(&rows[0], at, starts[rows[a] + 1], rows[a + b])
                        at = at if rows[at] == rows[a + b] else rows.shape[0]
                    targets[used + b] = <int32_t>at
                    is_run &= at == targets[used] + b and at < rows.shape[0]
                if is_run:
                    targets[used] = ~targets[used]
                used += 1 if is_run else end - a
    return np.array(targets[:used]), np.asarray(firsts)


def eliminate(const int64_t[::1] starts, const int64_t[::1] leaves, const int32_t[::1] targets,
              double[::1] values):
    """Turn the leaves' columns into C's, and the rest into their Schur complement."""
    cdef Py_ssize_t k, a, b, first, end, used = 0
    cdef bint positive = True
    cdef double scale, own
    cdef double* run
    with nogil:
        for k in range(leaves.shape[0]):
            first, end = starts[leaves[k]], starts[leaves[k] + 1]
            if not values[first] > 0:
                positive = False
                break
            scale = 1 / sqrt(values[first])
            for a in range(first, end):
                values[a] *= scale
            for a in range(first + 1, end):
                own = values[a]
                if targets[used] < 0:
                    run = &values[~targets[used]]
                    for b in range(end - a):
                        run[b] -= own * values[a + b]
                    used += 1
                    continue
                for b in range(a, end):
                    values[targets[used]] -= own * values[b]
                    used += 1
    return positive


def eliminate_reverse(const int64_t[::1] starts, const int64_t[::1] leaves,
                      const int32_t[::1] targets, const int64_t[::1] firsts,
                      const double[::1] factor, double[::1] bar):
    """Reverse of `eliminate`: in the leaves' columns, the adjoint of C becomes that of M."""
    cdef Py_ssize_t k, a, b, first, end, at
    cdef double total, scale, own, found
    cdef const double* run
    with nogil:
        for k in range(leaves.shape[0] - 1, -1, -1):
            first, end = starts[leaves[k]], starts[leaves[k] + 1]
            at, scale = firsts[k], 0.5 / factor[first]
            for a in range(first + 1, end):
                own = factor[a]
                if targets[at] < 0:
                    run = &bar[~targets[at]]
                    total = run[0] * own
                    for b in range(1, end - a):
                        total += run[b] * factor[a + b]
                    for b in range(1, end - a):
                        bar[a + b] -= 2 * own * run[b]
                    at += 1
                else:
                    total = bar[targets[at]] * own
                    for b in range(1, end - a):
                        found = bar[targets[at + b]]
                        total += found * factor[a + b]
                        bar[a + b] -= 2 * own * found
                    at += end - a
                bar[a] = (bar[a] - 2 * total) * scale
                bar[first] -= 2 * bar[a] * own
            bar[first] *= scale


cdef void exchange(const int64_t* starts, const int32_t* rows, double* values,
                   const int32_t* wanted, int m, double* block, int32_t* places,
                   bint adds) noexcept nogil:
    """Read a first strip of the lower triangle among the ``wanted`` nodes, or add to it.

    The block is in column-major order. A column that is the tail of an earlier one has its rows at
    the ``places`` found there.
    """
    cdef Py_ssize_t a, b, at, first, count, searched = -1
    cdef double* column
    for a in range(min(m, <int>STRIP)):
        first = starts[wanted[a]]
        count = starts[wanted[a] + 1] - first
        if not a or count != searched - places[a]:
            at, searched = first, count
            for b in range(a, m):
                while rows[at] != wanted[b]:
                    at += 1
                places[b] = at - first
        column = values + first - places[a]
        if adds:
            for b in range(a, m):
                column[places[b]] += block[a * m + b]
        else:
            for b in range(a, m):
                block[a * m + b] = column[places[b]]


cdef void take_panel(const int64_t* starts, const int64_t* nodes, int w, int n,
                     const double* values, double* panel) noexcept nogil:
    """The columns of w ``nodes`` as an (n, w) matrix in column-major order."""
    cdef Py_ssize_t j
    for j in range(w):
        memset(panel + j * n, 0, j * sizeof(double))
        memcpy(panel + j * n + j, values + starts[nodes[j]], (n - j) * sizeof(double))


cdef void put_panel(const int64_t* starts, const int64_t* nodes, int w, int n, double* values,
                    const double* panel) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(w):
        memcpy(values + starts[nodes[j]], panel + j * n + j, (n - j) * sizeof(double))


def factorise_core(const int64_t[::1] starts, const int32_t[::1] rows, const int64_t[::1] core,
                   const int64_t[::1] panels, Py_ssize_t longest, Py_ssize_t widest,
                   double[::1] values):
    """Turn the core's columns into C's, or give False if M is not positive definite.

    ``panels`` are edges in ``core``, between which the columns have the same rows further down.
    None has more rows than ``longest``, or more columns than ``widest``.
    """
    cdef double[::1] work = np.empty(longest * (STRIP + widest))
    cdef int32_t[::1] places = np.empty(longest, np.int32)
    cdef double* c = &work[longest * STRIP]
    cdef double one = 1, minus_one = -1, zero = 0
    cdef const int64_t* nodes
    cdef Py_ssize_t panel
    cdef int w, n, m, s, rest
    cdef bint positive = True
    with nogil:
        for panel in range(panels.shape[0] - 1):
            w, nodes = panels[panel + 1] - panels[panel], &core[panels[panel]]
            n = starts[nodes[0] + 1] - starts[nodes[0]]
            m = n - w
            take_panel(&starts[0], nodes, w, n, &values[0], c)
            # Some versions of LAPACK let NaN pass.
            positive = lapack_cholesky(b"L", w, c, n) and c[(w - 1) * (n + 1)] > 0
            if not positive:
                break
            if m:
                dtrsm(b"R", b"L", b"T", b"N", &m, &w, &one, c, &n, c + w, &n)
            while m > 0:  # the last m rows are still to be updated
                s = min(m, <int>STRIP)
                rest = m - s
                dsyrk(b"L", b"N", &s, &w, &minus_one, c + n - m, &n, &zero, &work[0], &m)
                if rest:
                    dgemm(b"N", b"T", &rest, &s, &w, &minus_one, c + n - rest, &n, c + n - m, &n,
                          &zero, &work[s], &m)
                exchange(&starts[0], &rows[0], &values[0], &rows[starts[nodes[0]]] + n - m, m,
                         &work[0], &places[0], True)
                m = rest
            put_panel(&starts[0], nodes, w, n, &values[0], c)
    return positive


cdef void strip_reverse(int w, int n, int m, double* c, double* bar, double* strip) noexcept nogil:
    """Reverse of M3 -= C2 C2', for a ``strip`` of the adjoint of M3 in the last m rows of C2."""
    cdef int s = min(m, <int>STRIP), rest = m - s
    cdef double one = 1, minus_two = -2
    dsymm(b"L", b"L", &s, &w, &minus_two, strip, &m, c + n - m, &n, &one, bar + n - m, &n)
    if rest:
        dgemm(b"T", b"N", &s, &w, &rest, &minus_two, strip + s, &m, c + n - rest, &n, &one,
              bar + n - m, &n)
        dgemm(b"N", b"N", &rest, &w, &s, &minus_two, strip + s, &m, c + n - m, &n, &one,
              bar + n - rest, &n)


cdef void panel_reverse(int w, int m, double* c, double* bar) noexcept nogil:
    """Reverse of C1 = chol(M1) and C2 = M2 C1^-T (Murray 2016).

    ``c`` and ``bar`` are (w + m, w) in column-major order.
    """
    cdef int rows = w + m, i, j
    cdef double one = 1, half = 0.5, minus_two = -2
    if m:
        dtrsm(b"R", b"L", b"N", b"N", &m, &w, &half, c, &rows, bar + w, &rows)
        dgemm(b"T", b"N", &w, &w, &m, &minus_two, bar + w, &rows, c + w, &rows, &one, bar, &rows)
    dtrmm(b"L", b"L", b"T", b"N", &w, &w, &half, c, &rows, bar, &rows)
    for j in range(w):
        for i in range(j):
            bar[j * rows + i] = bar[i * rows + j]
    dtrsm(b"L", b"L", b"T", b"N", &w, &w, &one, c, &rows, bar, &rows)
    dtrsm(b"R", b"L", b"N", b"N", &w, &w, &one, c, &rows, bar, &rows)


def core_reverse(const int64_t[::1] starts, const int32_t[::1] rows, const int64_t[::1] core,
                 const int64_t[::1] panels, Py_ssize_t longest, Py_ssize_t widest,
                 const double[::1] factor, double[::1] bar):
    """Reverse of `factorise_core`: in the core's columns, the adjoint of C becomes that of M."""
    cdef double[::1] work = np.empty(longest * (STRIP + 2 * widest))
    cdef int32_t[::1] places = np.empty(longest, np.int32)
    cdef double* c = &work[longest * STRIP]
    cdef double* c_bar = c + longest * widest
    cdef const int64_t* nodes
    cdef Py_ssize_t panel
    cdef int w, n, m
    with nogil:
        for panel in range(panels.shape[0] - 2, -1, -1):
            w, nodes = panels[panel + 1] - panels[panel], &core[panels[panel]]
            n = starts[nodes[0] + 1] - starts[nodes[0]]
            take_panel(&starts[0], nodes, w, n, &factor[0], c)
            take_panel(&starts[0], nodes, w, n, &bar[0], c_bar)
            m = n - w
            while m > 0:
                exchange(&starts[0], &rows[0], &bar[0], &rows[starts[nodes[0]]] + n - m, m,
                         &work[0], &places[0], False)
                strip_reverse(w, n, m, c, c_bar, &work[0])
                m -= STRIP
            panel_reverse(w, n - w, c, c_bar)
            put_panel(&starts[0], nodes, w, n, &bar[0], c_bar)


cdef void substitute(const int64_t* starts, const int32_t* rows, const double* factor,
                     Py_ssize_t n, double* x, Py_ssize_t width, bint both) noexcept nogil:
    cdef Py_ssize_t j, at, k
    for j in range(n if both else 0):
        for k in range(width):
            x[j * width + k] /= factor[starts[j]]
        for at in range(starts[j] + 1, starts[j + 1]):
            for k in range(width):
                x[rows[at] * width + k] -= factor[at] * x[j * width + k]
    for j in range(n - 1, -1, -1):
        for at in range(starts[j] + 1, starts[j + 1]):
            for k in range(width):
                x[j * width + k] -= factor[at] * x[rows[at] * width + k]
        for k in range(width):
            x[j * width + k] /= factor[starts[j]]


cdef void substitute_one(const int64_t* starts, const int32_t* rows, const double* factor,
                         Py_ssize_t n, double* x, bint both) noexcept nogil:
    """For a vector, whose sums can stay in a register."""
    cdef Py_ssize_t j, at
    cdef double own, other
    for j in range(n if both else 0):
        x[j] = own = x[j] * (1 / factor[starts[j]])
        for at in range(starts[j] + 1, starts[j + 1]):
            x[rows[at]] -= factor[at] * own
    for j in range(n - 1, -1, -1):
        own, other, at = x[j], 0, starts[j + 1] - 1
        while at > starts[j] + 1:  # two sums are in flight, and the latest found comes last
            other -= factor[at] * x[rows[at]]
            own -= factor[at - 1] * x[rows[at - 1]]
            at -= 2
        if at > starts[j]:
            other -= factor[at] * x[rows[at]]
        x[j] = (own + other) * (1 / factor[starts[j]])


def solve(const int64_t[::1] starts, const int32_t[::1] rows, const double[::1] factor,
          double[:, ::1] x, bint both):
    """Overwrite the columns of x by M^-1 x, or unless ``both`` by C^-T x."""
    with nogil:
        if x.shape[1] == 1:
            substitute_one(&starts[0], &rows[0], &factor[0], x.shape[0], &x[0, 0], both)
        else:
            substitute(&starts[0], &rows[0], &factor[0], x.shape[0], &x[0, 0], x.shape[1], both)


def scaled(const int64_t[::1] i, const int64_t[::1] j, const int64_t[::1] at,
           const double[::1] entries, const double[::1] root, Py_ssize_t size):
    """I + diag(root) G diag(root) on a pattern of this ``size``, where G's entries lie ``at``."""
    cdef double[::1] values = np.zeros(size)
    cdef Py_ssize_t k
    with nogil:
        for k in range(at.shape[0]):
            values[at[k]] = (i[k] == j[k]) + root[i[k]] * root[j[k]] * entries[k]
    return np.asarray(values)


def row_sums(const int64_t[::1] i, const int64_t[::1] j, const double[::1] entries,
             const double[::1] vector):
    """The symmetric matrix that has this lower triangle, times a vector."""
    cdef double[::1] out = np.zeros(vector.shape[0])
    cdef Py_ssize_t k
    cdef double total = 0
    with nogil:
        for k in range(i.shape[0]):  # by columns, each of which starts on the diagonal
            if i[k] == j[k]:
                total = out[j[k]] + entries[k] * vector[j[k]]
            else:
                total += entries[k] * vector[i[k]]
                out[i[k]] += entries[k] * vector[j[k]]
            out[j[k]] = total
    return np.asarray(out)


def second_moments(const int64_t[::1] i, const int64_t[::1] j, const double[::1] inverse,
                   const double[::1] root, const double[::1] mean):
    """Between the nodes i and j, from those entries of M^-1."""
    cdef double[::1] out = np.empty(i.shape[0])
    cdef Py_ssize_t k
    with nogil:
        for k in range(i.shape[0]):
            out[k] = root[i[k]] * root[j[k]] * inverse[k] + mean[i[k]] * mean[j[k]]
    return np.asarray(out)


def copy_core(const int64_t[::1] starts, const int64_t[::1] core, double[::1] values,
              double[:, ::1] matrix, bint to_matrix):
    """Between a dense core's columns and the upper triangle of a matrix."""
    cdef Py_ssize_t n = core.shape[0], k
    with nogil:
        for k in range(n):
            if to_matrix:
                memcpy(&matrix[k, k], &values[starts[core[k]]], (n - k) * sizeof(double))
            else:
                memcpy(&values[starts[core[k]]], &matrix[k, k], (n - k) * sizeof(double))


def scaled_below(const int64_t[::1] starts, const int32_t[::1] rows, const double[::1] factor,
                 const double[::1] by_column, const double[::1] by_row, const double[::1] x):
    """Each column's product with x, of its *coefs*: those below the diagonal, with both scales."""
    cdef double[::1] sums = np.empty(x.shape[0])
    cdef Py_ssize_t j, at
    cdef double total
    with nogil:
        for j in range(x.shape[0]):
            total = 0
            for at in range(starts[j] + 1, starts[j + 1]):
                total += by_row[rows[at]] * factor[at] * x[rows[at]]
            sums[j] = by_column[j] * total
    return np.asarray(sums)


def scaled_below_reverse(const int64_t[::1] starts, const int32_t[::1] rows,
                         const double[::1] factor, const double[::1] by_column,
                         const double[::1] by_row, const double[::1] x, const double[::1] sums_bar,
                         double[::1] bar):
    """The adjoints of both scales' logs and of x. That of the coefs becomes the factor's."""
    cdef double[:, ::1] out = np.zeros((3, x.shape[0]))
    cdef Py_ssize_t j, at, i
    cdef double own, scale
    with nogil:
        for j in range(x.shape[0]):
            for at in range(starts[j] + 1, starts[j + 1]):
                i = rows[at]
                scale = by_column[j] * by_row[i]
                bar[at] = own = (bar[at] + sums_bar[j] * x[i]) * scale
                out[0, j] += own * factor[at]
                out[1, i] += own * factor[at]
                out[2, i] += sums_bar[j] * scale * factor[at]
    return np.asarray(out)


def triple_sums(const int64_t[::1] cells, const int32_t[:, ::1] terms, const double[::1] entries,
                const double[::1] transform, Py_ssize_t size):
    """T' Q T. Each of the ``terms`` names an entry of Q and two of T, and adds to its cell."""
    cdef double[::1] sums = np.zeros(size)
    cdef Py_ssize_t k
    with nogil:
        for k in range(terms.shape[0]):
            sums[cells[k]] += entries[terms[k, 0]] * transform[terms[k, 1]] * transform[terms[k, 2]]
    return np.asarray(sums)


def triple_sums_reverse(const int64_t[::1] cells, const int32_t[:, ::1] terms,
                        const double[::1] entries, const double[::1] transform,
                        const double[::1] sums_bar):
    """The adjoints of the entries of Q and of T."""
    cdef double[::1] entries_bar = np.zeros(entries.shape[0])
    cdef double[::1] transform_bar = np.zeros(transform.shape[0])
    cdef Py_ssize_t k
    cdef double bar, left, right
    with nogil:
        for k in range(terms.shape[0]):
            bar, left, right = sums_bar[cells[k]], transform[terms[k, 1]], transform[terms[k, 2]]
            entries_bar[terms[k, 0]] += bar * left * right
            bar *= entries[terms[k, 0]]
            transform_bar[terms[k, 1]] += bar * right
            transform_bar[terms[k, 2]] += bar * left
    return np.asarray(entries_bar), np.asarray(transform_bar)
