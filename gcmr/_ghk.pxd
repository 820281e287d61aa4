cdef void truncated_quantiles(
    Py_ssize_t n_tiles, const double* a, const double* b, const double* u, double* x
) noexcept nogil
