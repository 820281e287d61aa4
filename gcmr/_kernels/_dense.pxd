# Cython takes seconds to read SciPy's declarations of LAPACK, so only one module has them.
cdef bint lapack_cholesky(char* triangle, int m, double* a, int stride) noexcept nogil
