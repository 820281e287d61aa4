"""Row-wise kernels of the gamma and beta families. Each gives NaN outside its domain."""
from libc.math cimport M_PI, NAN, exp, floor, lgamma, log, log1p

import numpy as np

cdef double LOG_SQRT_2PI = 0.5 * log(2 * M_PI)
cdef int MOST_TERMS = 200


cdef inline double stirling(double a) noexcept nogil:
    cdef double s = 1 / (a * a)
    if a > 25:
        return (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s / 1680))) / a
    return lgamma(a) - (a - 0.5) * log(a) + a - LOG_SQRT_2PI


cdef inline double gamma_kernel(double a, double x) noexcept nogil:
    if not a > 0:
        return NAN
    if a <= 25:
        return a * log(x) - x - lgamma(a)
    # The saddle-point form of Loader (2000), in which nothing large cancels.
    cdef double log_ratio = log1p((x - a) / a) if x > 0.5 * a else log(x) - log(a)
    return a * log_ratio + (a - x) + 0.5 * log(a) - LOG_SQRT_2PI - stirling(a)


def stirling_error(const double[:] a):
    """log Gamma(a) - (a - 1/2) log a + a - log sqrt(2 pi)."""
    cdef double[::1] out = np.empty(a.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            out[i] = stirling(a[i])
    return np.asarray(out)


def log_gamma_kernel(const double[:] a, const double[:] x):
    """log(x^a exp(-x) / Gamma(a))."""
    cdef double[::1] out = np.empty(a.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            out[i] = gamma_kernel(a[i], x[i])
    return np.asarray(out)


def log_beta_kernel(const double[:] a, const double[:] b, const double[:] x, const double[:] rest):
    """log(x^a rest^b / B(a, b)), where rest = 1 - x."""
    cdef double[::1] out = np.empty(a.shape[0])
    cdef double total
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            total = a[i] + b[i]
            out[i] = (
                gamma_kernel(a[i], total * x[i]) + gamma_kernel(b[i], total * rest[i])
                - gamma_kernel(total, total)
            )
    return np.asarray(out)


def short_beta(const double[:] a, const double[:] b, const double[:] x, const double[:] rest):
    """The incomplete beta function as a sum of b terms; NaN unless b is a small whole number."""
    cdef double[::1] out = np.full(a.shape[0], np.nan)
    cdef double log_term, term, total
    cdef Py_ssize_t i
    cdef int j
    with nogil:
        for i in range(a.shape[0]):
            if not (1 <= b[i] <= MOST_TERMS and b[i] == floor(b[i]) and a[i] > 0):
                continue
            log_term = a[i] * (log(x[i]) if x[i] < 0.5 else log1p(-rest[i]))
            if not -300 < log_term <= 0:
                continue
            term = total = exp(log_term)
            for j in range(1, <int>b[i]):
                term *= (a[i] + (j - 1)) * rest[i] / j
                total += term
            out[i] = total
    return np.asarray(out)


def beta_series_slopes(const double[:] a, const double[:] b, const double[:] x):
    """Derivatives in a and b of the log of the sum over n of x^n (a + b)_n / (a + 1)_n.

    The incomplete beta function is that sum times x^a (1 - x)^b / (a B(a, b)) (DLMF 8.17.8). They
    are NaN where it needs too many terms.
    """
    cdef double[:, ::1] out = np.full((2, a.shape[0]), np.nan)
    cdef double term, total, by_top, by_bottom, sum_top, sum_bottom, top, bottom, inverse
    cdef Py_ssize_t i
    cdef int n
    with nogil:
        for i in range(a.shape[0]):
            term = total = 1
            by_top = by_bottom = sum_top = sum_bottom = 0
            for n in range(4 * MOST_TERMS):
                top, bottom = a[i] + b[i] + n, a[i] + 1 + n
                inverse = 1 / (top * bottom)
                term *= x[i] * top * top * inverse
                by_top += bottom * inverse
                by_bottom += top * inverse
                total += term
                sum_top += term * by_top
                sum_bottom += term * by_bottom
                if term < 1e-17 * total:
                    out[0, i], out[1, i] = (sum_top - sum_bottom) / total, sum_top / total
                    break
    return np.asarray(out)
