"""The row-wise half of expectation propagation.

A site (p, s) stands for the factor N(z; s, 1 - p) / N(z; 0, 1). A point is (1, z) and a row that
says nothing is (0, 0), and no formula here divides by p or 1 - p. The Gaussian half enters through
each row's (h, alpha): the diagonal of H = E (I + P E)^-1 with E = Omega - I, and H s. The method
page of the manual derives both. Arrays are (2, n): ``bounds``, ``sites`` and ``moments``.
"""
from libc.math cimport fabs, isinf, log, sqrt

from .._ghk cimport observe_tile
from ._truncated cimport truncated_t

import numpy as np


cdef struct cavity_t:
    double mean, var, sd
    double spread  # 1 - p + p var


cdef inline cavity_t cavity(double p, double s, double h, double alpha) noexcept nogil:
    cdef double spread = 1 / (1 - p * h)
    cdef double var = (1 + (1 - p) * h) * spread
    return cavity_t((alpha - h * s) * spread, var, sqrt(var), spread)


cdef inline (double, double) matched(cavity_t c, truncated_t t) noexcept nogil:
    """The site that gives the cavity the moments of its truncation."""
    cdef double scale = 1 - t.var + c.var * t.var
    return (1 - t.var) / scale, (c.mean * (1 - t.var) + c.sd * t.mean) / scale


cdef enum:
    TILE = 64


cdef struct tile_t:
    # Some rows' cavities, and those cut to the rows' bounds, in standard units.
    cavity_t[TILE] cavities
    truncated_t[TILE] cuts
    double[TILE] lower, upper


cdef void fill(
    tile_t* tile, Py_ssize_t first, const double[:, ::1] bounds, const double[:, ::1] sites,
    const double[:, ::1] moments,
) noexcept nogil:
    cdef int n = min(bounds.shape[1] - first, TILE), k
    cdef Py_ssize_t i
    cdef double scale
    for k in range(n):
        i = first + k
        if bounds[0, i] == bounds[1, i]:
            tile.lower[k] = tile.upper[k] = 0
            continue
        tile.cavities[k] = cavity(sites[0, i], sites[1, i], moments[0, i], moments[1, i])
        scale = 1 / tile.cavities[k].sd
        tile.lower[k] = (bounds[0, i] - tile.cavities[k].mean) * scale
        tile.upper[k] = (bounds[1, i] - tile.cavities[k].mean) * scale
    observe_tile(n, tile.lower, tile.upper, tile.cuts)


def truncated(const double[:] lower, const double[:] upper):
    """Rows of log mass, density at each end, mean and variance of the cut standard normal."""
    cdef double[:, ::1] out = np.empty((5, lower.shape[0]))
    cdef truncated_t t
    cdef tile_t tile
    cdef Py_ssize_t i, k, n
    with nogil:
        for i in range(lower.shape[0]):
            if i % TILE == 0:
                n = min(lower.shape[0] - i, TILE)
                for k in range(n):
                    tile.lower[k], tile.upper[k] = lower[i + k], upper[i + k]
                observe_tile(n, tile.lower, tile.upper, tile.cuts)
            t = tile.cuts[i % TILE]
            out[0, i], out[1, i], out[2, i] = t.log_mass, t.at_lower, t.at_upper
            out[3, i], out[4, i] = t.mean, t.var
    return np.asarray(out)


def update(const double[:, ::1] bounds, const double[:, ::1] sites, const double[:, ::1] moments):
    """The next sites, and the largest change on the scale of the cavities (NaN on breakdown)."""
    cdef double[:, ::1] new = np.empty((2, sites.shape[1]))
    cdef double largest = 0, total = 0, change
    cdef cavity_t c
    cdef tile_t tile
    cdef Py_ssize_t i
    with nogil:
        for i in range(sites.shape[1]):
            if i % TILE == 0:
                fill(&tile, i, bounds, sites, moments)
            if bounds[0, i] == bounds[1, i]:
                new[0, i], new[1, i] = 1, bounds[0, i]
                continue
            c = tile.cavities[i % TILE]
            new[0, i], new[1, i] = matched(c, tile.cuts[i % TILE])
            change = (fabs(new[0, i] - sites[0, i]) + fabs(new[1, i] - sites[1, i])) / c.spread
            total += change
            if change > largest:
                largest = change
    return np.asarray(new), largest if total == total else total


def corrections(const double[:, ::1] bounds, const double[:, ::1] sites,
                const double[:, ::1] moments):
    """Each row's log(mass / E[site]) under its cavity, and the slopes in its bounds."""
    cdef double[:, ::1] out = np.zeros((3, sites.shape[1]))
    cdef double p, s
    cdef cavity_t c
    cdef tile_t tile
    cdef truncated_t t
    cdef Py_ssize_t i
    with nogil:
        for i in range(sites.shape[1]):
            if i % TILE == 0:
                fill(&tile, i, bounds, sites, moments)
            if bounds[0, i] == bounds[1, i]:
                continue
            p, s = sites[0, i], sites[1, i]
            c, t = tile.cavities[i % TILE], tile.cuts[i % TILE]
            out[0, i] = t.log_mass + 0.5 * (
                log(c.spread) + (c.mean * (p * c.mean - 2 * s) + s * s * (1 - c.var)) / c.spread
            )
            out[1, i], out[2, i] = -t.at_lower / c.sd, t.at_upper / c.sd
    return np.asarray(out[0]), np.asarray(out[1:])


def update_slopes(const double[:, ::1] bounds, const double[:, ::1] sites,
                  const double[:, ::1] moments):
    """The (6, 2, n) derivatives of `update` in h, alpha, p, s, lower and upper; 0 at points."""
    cdef double[:, :, ::1] out = np.zeros((6, 2, sites.shape[1]))
    cdef double a, b, p, s, h, new_p, new_s, scale, da, db, d_mean, d_var, d_scale, d_sd
    cdef double[6] by_mean, by_var
    cdef cavity_t c
    cdef tile_t tile
    cdef truncated_t t
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(6):
            by_mean[j] = by_var[j] = 0
        for i in range(sites.shape[1]):
            if i % TILE == 0:
                fill(&tile, i, bounds, sites, moments)
            if bounds[0, i] == bounds[1, i]:
                continue
            p, s, h = sites[0, i], sites[1, i], moments[0, i]
            c, t = tile.cavities[i % TILE], tile.cuts[i % TILE]
            a, b = tile.lower[i % TILE], tile.upper[i % TILE]
            a, b = 0 if isinf(a) else a, 0 if isinf(b) else b
            new_p, new_s = matched(c, t)
            scale = 1 - t.var + c.var * t.var
            by_mean[0], by_mean[1] = c.spread * (c.mean * p - s), c.spread
            by_mean[2], by_mean[3] = c.spread * c.mean * h, -c.spread * h
            by_var[0], by_var[2] = c.spread * c.spread, (c.spread * h) ** 2
            for j in range(6):
                d_sd = 0.5 * by_var[j] / c.sd
                da = t.at_lower * ((j == 4) - by_mean[j] - a * d_sd) / c.sd
                db = t.at_upper * ((j == 5) - by_mean[j] - b * d_sd) / c.sd
                d_mean = da * (t.mean - a) + db * (b - t.mean)
                d_var = da * (t.var - (a - t.mean) ** 2) + db * ((b - t.mean) ** 2 - t.var)
                d_scale = (c.var - 1) * d_var + t.var * by_var[j]
                out[j, 0, i] = -(d_var + new_p * d_scale) / scale
                out[j, 1, i] = (
                    (1 - t.var) * by_mean[j] - c.mean * d_var + t.mean * d_sd + c.sd * d_mean
                    - new_s * d_scale
                ) / scale
    return np.asarray(out)


cdef enum:
    HISTORY = 6


cdef double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0  # four sums are in flight at once
    cdef Py_ssize_t i
    for i in range(0, n - 3, 4):
        a, b = a + x[i] * y[i], b + x[i + 1] * y[i + 1]
        c, d = c + x[i + 2] * y[i + 2], d + x[i + 3] * y[i + 3]
    for i in range(n - n % 4, n):
        a += x[i] * y[i]
    return (a + b) + (c + d)


cdef class Mixer:
    """The last few steps of a fixed-point iteration, for Anderson mixing (Walker and Ni 2011)."""

    cdef double[:, :, ::1] past  # a ring of points and of their changes
    cdef double gram[HISTORY][HISTORY]
    cdef int last, n_known  # the products of the oldest n_known changes are in `gram`
    cdef readonly int count

    def __init__(self, Py_ssize_t size):
        self.past = np.empty((HISTORY, 2, size))

    def forget(self):
        self.count = self.n_known = 0

    def record(self, const double[:, ::1] x, const double[:, ::1] new):
        cdef Py_ssize_t i
        self.last = (self.last + 1) % HISTORY
        self.n_known = max(self.n_known - (self.count == HISTORY), 0)
        self.count = min(self.count + 1, HISTORY)
        cdef double* point = &self.past[self.last, 0, 0]
        cdef double* change = &self.past[self.last, 1, 0]
        cdef const double* old = &x[0, 0]
        cdef const double* found = &new[0, 0]
        with nogil:
            for i in range(self.past.shape[2]):
                point[i], change[i] = old[i], found[i] - old[i]

    cdef inline int slot(self, int age) noexcept nogil:
        return (self.last + HISTORY - age) % HISTORY

    cdef void solve(self, double* weights) noexcept nogil:
        """Those of the steps by age, which sum to 1, and make the mixed change least."""
        cdef double a[HISTORY][HISTORY]
        cdef double* newest = self.gram[self.last]
        cdef int i, j, k
        for i in range(self.count - self.n_known):
            for j in range(i, self.count):
                self.gram[self.slot(i)][self.slot(j)] = self.gram[self.slot(j)][self.slot(i)] = dot(
                    &self.past[self.slot(i), 1, 0], &self.past[self.slot(j), 1, 0],
                    self.past.shape[2],
                )
        self.n_known = self.count
        for i in range(1, self.count):
            weights[i] = newest[self.last] - newest[self.slot(i)]
            for j in range(1, self.count):
                a[i][j] = self.gram[self.slot(i)][self.slot(j)] - newest[self.slot(j)] + weights[i]
            a[i][i] += 1e-10 * (self.gram[self.slot(i)][self.slot(i)] + newest[self.last]) + 1e-300
        for k in range(1, self.count):
            for i in range(1, self.count):
                if i != k:
                    weights[i] -= a[i][k] / a[k][k] * weights[k]
                    for j in range(k + 1, self.count):
                        a[i][j] -= a[i][k] / a[k][k] * a[k][j]
        weights[0] = 1
        for i in range(1, self.count):
            weights[i] /= a[i][i]
            weights[0] -= weights[i]

    def mixed(self, double damping):
        """The (2, n) mixture of the past points whose change is least, moved by that change."""
        cdef double[:, ::1] out = np.zeros((2, self.past.shape[2] // 2))
        cdef double weights[HISTORY]
        cdef double* total = &out[0, 0]
        cdef double* point
        cdef double* change
        cdef Py_ssize_t i
        cdef int age
        with nogil:
            self.solve(weights)
            for age in range(self.count):
                point, change = &self.past[self.slot(age), 0, 0], &self.past[self.slot(age), 1, 0]
                for i in range(self.past.shape[2]):
                    total[i] += weights[age] * (point[i] + damping * change[i])
        return np.asarray(out)
