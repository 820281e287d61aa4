"""Row-wise kernels of the gamma and beta families. Each gives NaN outside its domain."""
from libc.math cimport M_PI, NAN, exp, expm1, fabs, floor, lgamma, log, log1p, sqrt
from scipy.special.cython_special cimport erfcx, psi

import numpy as np

cdef double LOG_SQRT_2PI = 0.5 * log(2 * M_PI)
cdef int MOST_TERMS = 200


cdef inline double stirling(double a) noexcept nogil:
    cdef double s = 1 / (a * a)
    if a > 25:
        return (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s / 1680))) / a
    return lgamma(a) - (a - 0.5) * log(a) + a - LOG_SQRT_2PI


cdef inline double log_minus_psi(double a) noexcept nogil:
    cdef double s = 1 / (a * a)
    if a > 25:
        return 0.5 / a + s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s / 240)))
    return log(a) - psi(a)


cdef inline double log_ratio(double x, double a) noexcept nogil:
    return log1p((x - a) / a) if x > 0.5 * a else log(x) - log(a)


cdef inline double gamma_kernel(double a, double x) noexcept nogil:
    if not a > 0:
        return NAN
    if a <= 25:
        return a * log(x) - x - lgamma(a)
    # The saddle-point form of Loader (2000), in which nothing large cancels.
    return a * log_ratio(x, a) + (a - x) + 0.5 * log(a) - LOG_SQRT_2PI - stirling(a)


def log_minus_digamma(const double[:] a):
    cdef double[::1] out = np.empty(a.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            out[i] = log_minus_psi(a[i])
    return np.asarray(out)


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


cdef inline (double, double) beta_series(double a, double b, double x) noexcept nogil:
    """Derivatives in a and b of the log of the sum over n of x^n (a + b)_n / (a + 1)_n.

    The incomplete beta function is that sum times x^a (1 - x)^b / (a B(a, b)) (DLMF 8.17.8). They
    are NaN where it needs too many terms.
    """
    cdef double term = 1, total = 1, by_top = 0, by_bottom = 0, sum_top = 0, sum_bottom = 0
    cdef double top, bottom, inverse
    cdef int n
    for n in range(4 * MOST_TERMS):
        top, bottom = a + b + n, a + 1 + n
        inverse = 1 / (top * bottom)
        term *= x * top * top * inverse
        by_top += bottom * inverse
        by_bottom += top * inverse
        total += term
        sum_top += term * by_top
        sum_bottom += term * by_bottom
        if term < 1e-17 * total:
            return (sum_top - sum_bottom) / total, sum_top / total
    return NAN, NAN


def beta_slopes(const double[:] a, const double[:] b, const double[:] x, const double[:] z=None):
    """Derivatives in log a and log b of `log_beta_kernel`, or of the scores ``z`` at x if given.

    Those of a score are NaN where the series is poor.
    """
    cdef double[:, ::1] out = np.empty((2, a.shape[0]))
    cdef double total, gap, by_a, by_b, of_a, of_b, sign, scale = 1
    cdef bint of_scores = z is not None
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            total = a[i] + b[i]
            gap = log_minus_psi(total)
            by_a = a[i] * (log_ratio(total * x[i], a[i]) + log_minus_psi(a[i]) - gap)
            by_b = b[i] * (log_ratio(total * (1 - x[i]), b[i]) + log_minus_psi(b[i]) - gap)
            if of_scores:
                # The series is quickest in the smaller of x and 1 - x, and cancels far into its
                # upper tail.
                if x[i] > 0.5:
                    of_b, of_a = beta_series(b[i], a[i], 1 - x[i])
                    by_b, sign = by_b - 1, -1
                else:
                    of_a, of_b = beta_series(a[i], b[i], x[i])
                    by_a, sign = by_a - 1, 1
                by_a, by_b = by_a + a[i] * of_a, by_b + b[i] * of_b
                scale = sign * sqrt(M_PI / 2) if sign * z[i] < 3.5 else NAN
                scale *= erfcx(-sign * z[i] / sqrt(2))  # which makes it Phi over phi
            out[0, i], out[1, i] = scale * by_a, scale * by_b
    return np.asarray(out)


cdef inline (double, double) lower_series(double a, double x) noexcept nogil:
    """The lower incomplete gamma function over its kernel, and its log's slope in a."""
    cdef double inverse = 1 / a, term = inverse, harmonic = inverse
    cdef double total = term, slope = term * harmonic
    while term > 1e-16 * total:
        a += 1
        inverse = 1 / a
        term *= x * inverse
        harmonic += inverse
        total += term
        slope += term * harmonic
    return total, -slope / total


cdef inline (double, double) upper_fraction(double a, double x) noexcept nogil:
    """The same for the upper function, by the convergents of the even part of DLMF 8.9.2."""
    # Each d_ is a slope in a. The latest denominator is kept at 1.
    cdef double top = 1 / (x + 1 - a), last_top = 0, last_bottom = top
    cdef double d_top = 0, d_bottom = -top, d_last_top = 0, d_last_bottom = 0
    cdef double i = 0, p, q, scale, before = 0, slope = top, slope_before = 0
    while fabs(top - before) > 1e-15 * top or fabs(slope - slope_before) > 1e-11 * fabs(slope):
        i += 1
        p, q, before, slope_before = i * (a - i), x + 2 * i + 1 - a, top, slope
        scale = 1 / (q + p * last_bottom)
        d_top, d_last_top = (q * d_top - top + p * d_last_top + i * last_top) * scale, d_top * scale
        d_bottom, d_last_bottom = (
            (q * d_bottom - 1 + p * d_last_bottom + i * last_bottom) * scale, d_bottom * scale
        )
        top, last_top, last_bottom = (q * top + p * last_top) * scale, top * scale, scale
        slope = d_top / top - d_bottom
        if i > 1e5:
            return NAN, NAN
    return top, slope


cdef struct term_t:
    double log_value
    double by_shape  # the slope of that in log shape
    double by_x  # the density of log x over the value


cdef inline term_t gamma_term(double a, double x, double kernel, double by_shape, int side,
                              bint with_slopes) noexcept nogil:
    """The density of log x for side 0; and the lower tail for -1, or the upper for 1."""
    cdef double ratio, slope, log_value, rest
    if side == 0:
        return term_t(kernel, by_shape, 1)
    if (x < a + 1) == (side > 0) and kernel < -40:
        return term_t(0, 0, exp(kernel))
    if x < a + 1:
        ratio, slope = lower_series(a, x)
    else:
        ratio, slope = upper_fraction(a, x)
    log_value, by_shape = kernel + log(ratio), by_shape + a * slope
    if (x < a + 1) == (side < 0):
        return term_t(log_value, by_shape, 1 / ratio)
    rest = -expm1(log_value)
    ratio = exp(kernel) / rest if with_slopes else 0
    return term_t(log(rest), -by_shape * exp(log_value) / rest, ratio)


def compound_poisson(const double[:] rate, const double[:] shape, const double[:] x,
                     const double[:] side, bint with_slopes):
    """The log sum over j >= 1 of Poisson masses times `gamma_term` at j times the shape.

    Then the means over its terms of j, ``by_shape`` and ``by_x``. The terms rise and fall once, so
    a geometric series bounds what is left on each side of the peak, here by 1e-14 of the sum. A
    wide peak is summed at every few terms by the trapezoid rule, whose error is below that.
    """
    cdef double[:, ::1] out = np.full((4, x.shape[0]), np.nan)
    cdef double peak, stride, j, level, weight, last, total, by_j, by_shape, by_x, log_rate
    cdef double a, log_x, kernel, digamma, tabled_shape = NAN
    # For the first few j: log j!, and the log gamma and digamma of j times the shape.
    cdef double[:, ::1] table = np.empty((64, 3))
    cdef term_t term
    cdef Py_ssize_t i
    cdef int direction, at
    with nogil:
        for i in range(x.shape[0]):
            log_rate, log_x = log(rate[i]), log(x[i])
            if shape[i] != tabled_shape:
                tabled_shape = shape[i]
                table[:, 0] = -1
            peak = exp((log_rate + shape[i] * log(x[i] / shape[i])) / (1 + shape[i]))
            # Any larger rate or x would round the terms' logs to one value, and the sum never end.
            if not (peak * (1 + shape[i]) < 1e8 and 0 < x[i] < 1e12 and 0 < rate[i] < 1e12):
                continue
            stride = max(floor(sqrt(peak / (1 + shape[i])) / 1.5), 1) if peak > 100 else 1
            peak = max(floor(peak), 1)
            total = by_j = by_shape = by_x = level = 0
            for direction in range(1, -2, -2):
                j, last = peak - stride * (direction < 0), direction < 0
                while j >= 1:
                    a = j * shape[i]
                    if j < table.shape[0] and a < 200:
                        at = <int>j
                        if table[at, 0] < 0:
                            table[at, 0], table[at, 1] = lgamma(j + 1), lgamma(a)
                            table[at, 2] = psi(a)
                        weight = j * log_rate - rate[i] - table[at, 0]
                        kernel, digamma = a * log_x - x[i] - table[at, 1], table[at, 2]
                    else:
                        weight = gamma_kernel(j + 1, rate[i]) - log_rate
                        kernel, digamma = gamma_kernel(a, x[i]), psi(a)
                    term = gamma_term(a, x[i], kernel, a * (log_x - digamma), <int>side[i],
                                      with_slopes)
                    weight += term.log_value
                    if total == 0:
                        level = weight
                    weight = exp(weight - level)
                    total += weight
                    by_j += weight * j
                    by_shape += weight * term.by_shape
                    by_x += weight * term.by_x
                    if not (weight > 0 and weight * weight > 1e-14 * total * (last - weight)):
                        break
                    j, last = j + direction * stride, weight
            out[0, i] = level + log(total * stride)
            out[1, i], out[2, i], out[3, i] = by_j / total, by_shape / total, by_x / total
    return np.asarray(out)
