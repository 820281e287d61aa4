"""Factorisations of stacks of dense blocks, (blocks, m, m) in row-major order.

Large blocks go to LAPACK, which sees each lower triangle as an upper one. Small ones use our own
loops, as LAPACK's overhead would be most of their cost. Sites are as in ``_ep.pyx``.
"""
from libc.math cimport fabs, log, sqrt
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport ddot, dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dpotrf

from .._ghk cimport negated_inverse
from ._truncated cimport observe, truncated_t

import numpy as np

cdef int SMALL = 20, SWEPT_FROM = 12, SWEPT_TO = 320
# Scaling by sqrt(p) or sqrt(1 - p) and back loses no relative accuracy, so long as neither is 0.
cdef double FAINT = 1e-40
cdef double LEAST_PIVOT = 3e-7


cdef inline double dot(double* x, double* y, int size) noexcept nogil:
    cdef int i, one = 1
    cdef double total = 0
    if size > SMALL:
        return ddot(&size, x, &one, y, &one)
    for i in range(size):
        total += x[i] * y[i]
    return total


cdef bint lapack_cholesky(char* triangle, int m, double* a, int stride) noexcept nogil:
    """Overwrite a ``triangle`` in column-major order by its factor; false if there is none."""
    cdef int info
    dpotrf(triangle, &m, a, &stride, &info)
    return info == 0


cdef bint cholesky(double* a, int m) noexcept nogil:
    """Overwrite the lower triangle by its Cholesky factor; false if singular to rounding."""
    cdef int i, j
    if m > SMALL:
        if not lapack_cholesky(b"U", m, a, m):
            return False
    else:
        for i in range(m):
            for j in range(i):
                a[i * m + j] = (a[i * m + j] - dot(a + i * m, a + j * m, j)) / a[j * m + j]
            a[i * m + i] = sqrt(a[i * m + i] - dot(a + i * m, a + i * m, i))
    for i in range(m):
        if not a[<Py_ssize_t>i * m + i] > LEAST_PIVOT:
            return False
    return True


cdef void invert_lower(double* a, int m, int stride) noexcept nogil:
    """By halves, as OpenBLAS's own routine takes four times as long below some hundreds of rows."""
    cdef int first = m // 8 * 4, rest = m - first, i, j, k
    cdef double total, one = 1, minus_one = -1
    cdef double* corner = a + <Py_ssize_t>first * stride
    if m > SMALL:
        invert_lower(a, first, stride)
        invert_lower(corner + first, rest, stride)
        dtrmm(b"L", b"U", b"N", b"N", &first, &rest, &minus_one, a, &stride, corner, &stride)
        dtrmm(b"R", b"U", b"N", b"N", &first, &rest, &one, corner + first, &stride, corner, &stride)
        return
    for i in range(m):
        a[i * stride + i] = 1 / a[i * stride + i]
        for j in range(i):
            total = 0
            for k in range(j, i):
                total += a[i * stride + k] * a[k * stride + j]
            a[i * stride + j] = -total * a[i * stride + i]


cdef void gram_of_lower(double* a, int m) noexcept nogil:
    """Overwrite L by the lower triangle of L'L."""
    cdef int info, i, j, k
    cdef double total
    if m > SMALL:
        dlauum(b"U", &m, a, &m, &info)
        return
    for i in range(m):
        for j in range(i + 1):
            total = 0
            for k in range(i, m):
                total += a[k * m + i] * a[k * m + j]
            a[i * m + j] = total


cdef inline void scale_lower(const double* a, const double* root, double* out, Py_ssize_t m,
                             Py_ssize_t stride) noexcept nogil:
    """The strict lower triangle of diag(root) A diag(root), less entries that breed denormals."""
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(i):
            out[i * stride + j] = (
                0 if fabs(a[i * m + j]) < 1e-25 else root[i] * root[j] * a[i * m + j]
            )


cdef inline bint invert_scaled(const double* a, const double* root, double* out, Py_ssize_t m,
                               Py_ssize_t stride, double* pivots) noexcept nogil:
    """The lower triangle of B^-1, negated if swept, and the pivots of B = I + `scale_lower`."""
    cdef Py_ssize_t i, j
    cdef bint positive = True
    scale_lower(a, root, out, m, stride)
    for i in range(stride):
        for j in range(i if i >= m else 0):
            out[i * stride + j] = 0
        out[i * stride + i] = 1
    if SWEPT_FROM <= m <= SWEPT_TO:
        negated_inverse(out, stride, pivots)
        for i in range(m):
            positive = positive and pivots[i] > LEAST_PIVOT
        return positive
    if not cholesky(out, m):
        return False
    for i in range(m):
        pivots[i] = out[i * m + i]
    invert_lower(out, m, m)
    gram_of_lower(out, m)
    return True


def are_positive(const double[:, :, ::1] matrices):
    """Whether every matrix is positive definite, beyond rounding."""
    cdef Py_ssize_t m = matrices.shape[1], block, i
    cdef double[:, ::1] work = np.empty((m, m))
    cdef double[::1] ones = np.ones(m)
    cdef bint positive = True
    with nogil:
        for block in range(matrices.shape[0]):
            scale_lower(&matrices[block, 0, 0], &ones[0], &work[0, 0], m, m)
            for i in range(m):
                work[i, i] = 1
            positive = positive and cholesky(&work[0, 0], m)
    return positive


def absorb_sites(const double[:, :, ::1] matrices, const int64_t[::1] patterns,
                 const double[:, ::1] sites):
    """H, the moments (diag H, H s), each row's term of the log normaliser, and success."""
    cdef Py_ssize_t n_blocks = patterns.shape[0], m = matrices.shape[1], block, i, j, at
    cdef double[:, :, ::1] out = np.empty((n_blocks, m, m))
    cdef double[:, ::1] moments = np.empty((2, n_blocks * m))
    cdef bint is_swept = SWEPT_FROM <= m <= SWEPT_TO
    cdef Py_ssize_t stride = (m + 7) // 8 * 8 if is_swept else m
    cdef double[::1] terms = np.empty(n_blocks * m), root = np.empty(m), pivots = np.empty(stride)
    cdef double[::1] work = np.zeros(is_swept * (stride + 8) * stride + 8)
    cdef double* aligned = &work[0] + (-<size_t>&work[0] & 63) // sizeof(double)
    cdef double sign = 1 if is_swept else -1, product = 1
    cdef double* inverse
    cdef double* h
    cdef const double* omega
    cdef bint positive = True
    with nogil:
        for block in range(n_blocks):
            h, omega, at = &out[block, 0, 0], &matrices[patterns[block], 0, 0], block * m
            # B = I + sqrt(P) E sqrt(P), and sqrt(P) H sqrt(P) = I - B^-1.
            for i in range(m):
                root[i] = sqrt(sites[0, at + i] + FAINT)
            inverse = aligned if is_swept else h
            positive = invert_scaled(omega, &root[0], inverse, m, stride, &pivots[0])
            if not positive:
                break
            for i in range(m):
                terms[at + i], product = 0, product * pivots[i]
                if i % 8 == 7 or i == m - 1:  # one log serves as many pivots as cannot underflow
                    terms[at + i], product = -log(product), 1
                root[i] = 1 / root[i]
            for i in range(m):
                for j in range(i):
                    h[i * m + j] = inverse[i * stride + j] * (sign * root[i] * root[j])
                for j in range(i):
                    h[j * m + i] = h[i * m + j]
            for i in range(m):
                if sites[0, at + i] > 1e-3:
                    h[i * m + i] = (1 + sign * inverse[i * stride + i]) * root[i] * root[i]
                else:
                    # The line above would cancel; this is the diagonal of H = E - E P H.
                    h[i * m + i] = 0
                    for j in range(m):
                        if j != i:
                            h[i * m + i] -= omega[i * m + j] * sites[0, at + j] * h[i * m + j]
                moments[0, at + i] = h[i * m + i]
                moments[1, at + i] = dot(h + i * m, <double*>&sites[1, at], m)
                terms[at + i] += 0.5 * sites[1, at + i] * moments[1, at + i]
    return np.asarray(out), np.asarray(moments), np.asarray(terms), positive


def couple(const double[:, :, ::1] coupling, const double[::1] first, const double[::1] second):
    """(H * H) first and H second, in one reading of H."""
    cdef Py_ssize_t m = coupling.shape[1], block, i, j
    cdef double[:, ::1] out = np.zeros((2, first.shape[0]))
    cdef const double* h
    cdef double* squares
    cdef double* plain
    cdef double x, y
    with nogil:
        for block in range(coupling.shape[0]):
            squares, plain = &out[0, block * m], &out[1, block * m]
            for i in range(m):
                h, x, y = &coupling[block, i, 0], first[block * m + i], second[block * m + i]
                for j in range(m):
                    squares[j] += x * h[j] * h[j]
                    plain[j] += y * h[j]
    return np.asarray(out)


def normaliser_bar(const double[:, :, ::1] coupling, const double[::1] p, const double[::1] left,
                   const double[::1] right):
    """P H P / 2 + left right', in each block."""
    cdef Py_ssize_t m = coupling.shape[1], block, i, j, at
    cdef double[:, :, ::1] out = np.empty_like(coupling)
    cdef double x, y
    with nogil:
        for block in range(coupling.shape[0]):
            at = block * m
            for i in range(m):
                x, y = 0.5 * p[at + i], left[at + i]
                for j in range(m):
                    out[block, i, j] = x * p[at + j] * coupling[block, i, j] + y * right[at + j]
    return np.asarray(out)


def sequence(const double[:, :, ::1] coupling, const double[::1] site_var):
    """Condition each row of H on the earlier z: the regressions Y, the new diagonal h, success.

    With Q = diag(site_var), the posterior covariance is Q + Q H Q and row i of Y is
    -H[i, :i] (I + Q H)[:i, :i]^-1.
    """
    cdef Py_ssize_t n_blocks = coupling.shape[0], m = coupling.shape[1], block, i, j, at
    cdef double[:, :, ::1] out = np.zeros((n_blocks, m, m))
    cdef double[::1] diagonal = np.empty(n_blocks * m), root = np.empty(m)
    cdef double* y
    cdef double scale
    cdef bint positive = True
    with nogil:
        for block in range(n_blocks):
            y, at = &out[block, 0, 0], block * m
            for i in range(m):
                root[i] = sqrt(site_var[at + i] + FAINT)
                y[i * m + i] = 1 + site_var[at + i] * coupling[block, i, i]
            scale_lower(&coupling[block, 0, 0], &root[0], y, m, m)
            positive = cholesky(y, m)
            if not positive:
                break
            for i in range(m):
                root[i] = 1 / root[i]
                diagonal[at + i] = (
                    coupling[block, i, i] - dot(y + i * m, y + i * m, i) * root[i] * root[i]
                )
            invert_lower(y, m, m)
            for i in range(m):
                scale, y[i * m + i] = root[i] / y[i * m + i], 0
                for j in range(i):
                    y[i * m + j] *= scale * root[j]
    return np.asarray(out), np.asarray(diagonal), positive


def filter_rows(const double[:, :, ::1] matrices, const int64_t[::1] patterns,
                const double[:, ::1] bounds):
    """Mean and sd of each z_i given the earlier rows, by moment matching; exact after points."""
    cdef Py_ssize_t m = matrices.shape[1], block, i, j, at
    cdef double[:, ::1] out = np.empty((2, patterns.shape[0] * m)), loadings = np.empty((m, m))
    cdef double[::1] shift = np.empty(m), shrink = np.empty(m), shrunk = np.empty(m)
    cdef truncated_t t
    with nogil:
        for block in range(patterns.shape[0]):
            at = block * m
            for i in range(m):
                for j in range(i):
                    loadings[i, j] = (
                        matrices[patterns[block], i, j] - dot(&shrunk[0], &loadings[j, 0], j)
                    ) / out[1, at + j]
                    shrunk[j] = shrink[j] * loadings[i, j]
                out[0, at + i] = dot(&loadings[i, 0], &shift[0], i)
                out[1, at + i] = sqrt(1 - dot(&loadings[i, 0], &shrunk[0], i))
                t = observe(bounds[0, at + i], bounds[1, at + i], out[0, at + i], out[1, at + i])
                shift[i], shrink[i] = t.mean, 1 - t.var
    return np.asarray(out)


def distances(const double[:, :, ::1] points):
    """Within each block of (blocks, dimensions, m) coordinates."""
    cdef Py_ssize_t m = points.shape[2], block, i, axis, j
    cdef double[:, :, ::1] out = np.zeros((points.shape[0], m, m))
    cdef const double* x
    cdef double* row
    cdef double own
    with nogil:
        for block in range(points.shape[0]):
            for i in range(m):
                row = &out[block, i, 0]
                for axis in range(points.shape[1]):
                    x, own = &points[block, axis, 0], points[block, axis, i]
                    for j in range(m):
                        row[j] += (x[j] - own) * (x[j] - own)
                for j in range(m):
                    row[j] = sqrt(row[j])
    return np.asarray(out)
