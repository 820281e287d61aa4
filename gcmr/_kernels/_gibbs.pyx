"""Gibbs scans of the extended rank likelihood (Hoff 2007), each linear in the rows.

Given the other columns, a column's levels depend only on their two neighbours, so all even levels
are drawn in one vector pass and then all odd ones. Boundaries between levels move by only about
1 / n in such a pass, so each column is also shifted, and stretched on one side of random pivots.
These keep the order and are valid moves on a group (Liu and Sabatti 2000).
"""
from libc.math cimport INFINITY, cos, exp, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm

from .._ghk cimport truncated_quantiles
from ._dense cimport lapack_cholesky

import numpy as np


cdef extern from "tile.h" nogil:
    enum: TILE
    uint64_t mix64(uint64_t x)
    double tent(unsigned int x)
    double larger(double x, double y)
    double smaller(double x, double y)

cdef int STRETCHES = 3


cdef class Chain:
    """``z`` is (columns, rows). ``orders[j]`` sorts column j's rows by level, missing ones last.

    The levels of column j end at ``edges[firsts[j] + 1]``, ..., ``edges[firsts[j + 1] - 1]``.
    """

    cdef double[:, ::1] z, precision, work
    cdef const double[:, ::1] prior
    cdef const int64_t[:, ::1] orders
    cdef const int64_t[::1] edges, firsts
    cdef double[::1] mean, ranked, ranked_mean, a, b, u, x
    cdef uint64_t counter
    cdef int p, n

    def __init__(self, z, orders, edges, firsts, prior, key):
        self.z, self.orders, self.edges, self.firsts = z, orders, edges, firsts
        self.prior, self.counter = prior, key
        self.p, self.n = z.shape
        self.precision, self.work = np.eye(self.p), np.empty((self.p, self.p))
        self.mean, self.ranked, self.ranked_mean = np.empty((3, self.n))
        self.a, self.b, self.u, self.x = np.outer([-1, 1, 0.5, 0], np.ones(self.n + TILE))

    cdef inline double uniform(self) noexcept nogil:
        self.counter += 1
        return tent(mix64(self.counter) >> 32)

    cdef inline double normal(self) noexcept nogil:
        cdef double radius = sqrt(-2 * log(self.uniform()))
        return radius * cos(6.283185307179586 * self.uniform())

    cdef void draw_levels(self, const int64_t* edges, Py_ssize_t n_levels, Py_ssize_t parity,
                          double sd) noexcept nogil:
        """Redraw every second level. The missing rows count as one more, with no bounds."""
        cdef double* z = &self.ranked[0]
        cdef double* mean = &self.ranked_mean[0]
        cdef double low, high, scale = 1 / sd
        cdef Py_ssize_t level, i, count = 0
        for level in range(parity, n_levels + 1, 2):
            low, high = -INFINITY, INFINITY
            if 0 < level < n_levels:
                for i in range(edges[level - 1], edges[level]):
                    low = larger(low, z[i])
            if level < n_levels - 1:
                for i in range(edges[level + 1], edges[level + 2]):
                    high = smaller(high, z[i])
            for i in range(edges[level], edges[level + 1] if level < n_levels else self.n):
                self.a[count], self.b[count] = (low - mean[i]) * scale, (high - mean[i]) * scale
                self.u[count] = self.uniform()
                count += 1
        count = (count + TILE - 1) // TILE
        truncated_quantiles(count, &self.a[0], &self.b[0], &self.u[0], &self.x[0])
        count = 0
        for level in range(parity, n_levels + 1, 2):
            for i in range(edges[level], edges[level + 1] if level < n_levels else self.n):
                # Rounding could put a draw just outside a very narrow interval.
                z[i] = mean[i] + sd * smaller(larger(self.x[count], self.a[count]), self.b[count])
                count += 1

    cdef void move_column(self, Py_ssize_t observed, double sd) noexcept nogil:
        cdef double* z = &self.ranked[0]
        cdef double* mean = &self.ranked_mean[0]
        cdef double total = 0, pivot, side, square, cross, reach, count, log_factor, factor
        cdef Py_ssize_t i
        cdef int _
        for i in range(observed):
            total += mean[i] - z[i]
        total = total / observed + sd * self.normal() / sqrt(observed)
        for i in range(observed):
            z[i] += total
        for _ in range(STRETCHES):
            pivot, side = 1.3 * sd * self.normal(), 1 if self.uniform() < 0.5 else -1
            square = cross = count = 0
            for i in range(observed):
                reach = larger(side * (z[i] - pivot), 0)
                square += reach * reach
                cross += reach * side * (mean[i] - pivot)
                count += reach > 0
            log_factor = 1.7 * self.normal() / sqrt(count + 1)
            factor = exp(log_factor)
            total = (factor - 1) * (cross - 0.5 * (factor + 1) * square) / (sd * sd)
            if log(self.uniform()) < total + count * log_factor:
                for i in range(observed):
                    z[i] += (factor - 1) * side * larger(side * (z[i] - pivot), 0)

    cdef void update_column(self, int j) noexcept nogil:
        cdef double weight = -1 / self.precision[j, j], zero = 0, sd = sqrt(-weight)
        cdef const int64_t* edges = &self.edges[self.firsts[j]]
        cdef Py_ssize_t n_levels = self.firsts[j + 1] - self.firsts[j] - 1, i, row
        cdef int one = 1
        dgemv(b"N", &self.n, &self.p, &weight, &self.z[0, 0], &self.n, &self.precision[j, 0], &one,
              &zero, &self.mean[0], &one)
        for i in range(self.n):
            row = self.orders[j, i]
            self.ranked[i], self.ranked_mean[i] = self.z[j, row], self.mean[row] + self.z[j, row]
        self.move_column(edges[n_levels], sd)
        self.draw_levels(edges, n_levels, 0, sd)
        self.draw_levels(edges, n_levels, 1, sd)
        for i in range(self.n):
            self.z[j, self.orders[j, i]] = self.ranked[i]

    cdef int update_precision(self, double* root) noexcept nogil:
        """With prior + Z'Z = L L' and root root' ~ Wishart(I): L'^-1 root root' L^-1."""
        cdef double one = 1, zero = 0
        cdef int i, k
        for i in range(self.p):
            for k in range(self.p):
                self.work[i, k] = self.prior[i, k]
        dsyrk(b"L", b"T", &self.p, &self.n, &one, &self.z[0, 0], &self.n, &one, &self.work[0, 0],
              &self.p)
        cdef bint positive = lapack_cholesky(b"L", self.p, &self.work[0, 0], self.p)
        dtrsm(b"L", b"L", b"T", b"N", &self.p, &self.p, &one, &self.work[0, 0], &self.p, root,
              &self.p)
        dgemm(b"N", b"T", &self.p, &self.p, &self.p, &one, root, &self.p, root, &self.p, &zero,
              &self.precision[0, 0], &self.p)
        return not positive

    def scan(self, double[:, :, ::1] roots):
        """One scan for each upper Bartlett factor, which is replaced by the scan's precision."""
        cdef Py_ssize_t scan
        cdef int j, k, failed = 0
        with nogil:
            for scan in range(roots.shape[0]):
                for j in range(self.p):
                    self.update_column(j)
                failed |= self.update_precision(&roots[scan, 0, 0])
                for j in range(self.p):
                    for k in range(self.p):
                        roots[scan, j, k] = self.precision[j, k]
        if failed:
            raise FloatingPointError("The latent scatter matrix is not positive definite.")
