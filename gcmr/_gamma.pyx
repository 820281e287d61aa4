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
