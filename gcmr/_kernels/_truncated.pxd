cdef extern from "truncated.h" nogil:
    ctypedef struct truncated_t:
        double log_mass, at_lower, at_upper, mean, var

    truncated_t truncated_moments(double lower, double upper)


cdef inline truncated_t observe(double lower, double upper, double mean, double sd) noexcept nogil:
    """N(mean, sd^2) given a row, in standard units. A point has no mass or end densities."""
    if lower == upper:
        return truncated_t(0, 0, 0, (lower - mean) / sd, 0)
    return truncated_moments((lower - mean) / sd, (upper - mean) / sd)
