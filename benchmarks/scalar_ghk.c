/* The yardstick for the vector kernel: GHK for an AR(1), one draw at a time, on libm. libm has no
 * normal quantile, so the caller passes SciPy's. */
#include <math.h>

void scalar_ghk(long n, long n_draws, double phi, const double *lower, const double *upper,
                const double *uniforms, double (*ndtri)(double, int), double *log_weights) {
    for (long draw = 0; draw < n_draws; draw++) {
        double z = 0, sd = 1, total = 0, later_sd = sqrt(1 - phi * phi);
        for (long i = 0; i < n; i++) {
            double mean = phi * z;
            double below = 0.5 * erfc((mean - lower[i]) / sd * M_SQRT1_2);
            double mass = 0.5 * erfc((mean - upper[i]) / sd * M_SQRT1_2) - below;
            z = mean + sd * ndtri(below + uniforms[draw * n + i] * mass, 0);
            total += log(mass);
            sd = later_sd;
        }
        log_weights[draw] = total;
    }
}
