from ._kernels._truncated cimport truncated_t


cdef void truncated_quantiles(
    Py_ssize_t n_tiles, const double* a, const double* b, const double* u, double* x
) noexcept nogil

cdef void observe_tile(
    int n, const double* lower, const double* upper, truncated_t* out
) noexcept nogil

cdef void negated_inverse(double* a, Py_ssize_t m, double* pivots) noexcept nogil
