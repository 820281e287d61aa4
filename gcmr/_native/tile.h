/* One row of the GHK recursion for a tile of draws, and its reverse. */
#ifndef GCMR_TILE_H
#define GCMR_TILE_H

#include "kernels.h"
#include "truncated.h"

#define EACH(k) for (int k = 0; k < TILE; k++)

/* An interval wholly beyond this goes to the scalar lane, which works in logs. */
#define FAR_TAIL 9.0
/* Phi(-20) < 1e-88 is below the rounding of any mass that stays in the vector lane. */
#define NEGLIGIBLE 20.0

typedef double tile_t[TILE];

/* An interval (a, b), reflected so that a <= -b. */
typedef struct {
    tile_t a, b, sign;
    tile_t exp_a, exp_b;       /* exp(-a^2 / 2), exp(-b^2 / 2) */
    tile_t below, above, mass; /* Phi(a), Phi(-b), Phi(b) - Phi(a) */
    int any_far;
} cut_t;

/* What the reverse pass needs of a step. Slopes are in the unreflected a and b. */
typedef struct {
    tile_t mean, x, at_lower, at_upper, x_by_lower, x_by_upper;
} tape_t;

/* Sum of x y in a fixed order, whatever the vector width. */
INLINE double tile_dot(const double *restrict x, const double *restrict y) {
    double part[8];
    for (int k = 0; k < 8; k++)
        part[k] = (x[k] * y[k] + x[k + 8] * y[k + 8] + x[k + 16] * y[k + 16] + x[k + 24] * y[k + 24])
                + (x[k + 32] * y[k + 32] + x[k + 40] * y[k + 40] + x[k + 48] * y[k + 48]
                   + x[k + 56] * y[k + 56]);
    return ((part[0] + part[4]) + (part[2] + part[6])) + ((part[1] + part[5]) + (part[3] + part[7]));
}

INLINE double tile_sum(const double *restrict x) {
    double part[8];
    for (int k = 0; k < 8; k++)
        part[k] = ((x[k] + x[k + 8]) + (x[k + 16] + x[k + 24]))
                + ((x[k + 32] + x[k + 40]) + (x[k + 48] + x[k + 56]));
    return ((part[0] + part[4]) + (part[2] + part[6])) + ((part[1] + part[5]) + (part[3] + part[7]));
}

INLINE void tile_add(double *restrict total, double factor, const double *restrict x) {
    EACH(k) total[k] += factor * x[k];
}

/* The finalisers of SplitMix64 (Steele, Lea and Flood 2014) and MurmurHash3 (Appleby). */
INLINE uint64_t mix64(uint64_t x) {
    x *= 0x9e3779b97f4a7c15ULL;
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
    return x ^ (x >> 31);
}

INLINE uint32_t mix32(uint32_t x) {
    x = (x ^ (x >> 16)) * 0x85ebca6bU;
    x = (x ^ (x >> 13)) * 0xc2b2ae35U;
    return x ^ (x >> 16);
}

/* The tent map of x / 2^32, strictly inside (0, 1). Points half a turn apart are antithetic. */
INLINE double tent(uint32_t x) { return fabs((int32_t)x + 0.5) * (1.0 / 2147483648.0); }

INLINE void tile_uniforms(uint64_t key, uint32_t generator, ptrdiff_t tile, double *restrict u) {
    uint64_t hash = mix64(key);
    uint32_t shift = (uint32_t)hash, salt = (uint32_t)(hash >> 32), first = (uint32_t)tile * TILE;
    if (generator)
        EACH(k) u[k] = tent((first + k) * generator + shift);
    else
        EACH(k) u[k] = tent(mix32(mix32((first + k) ^ salt) + shift));
}

INLINE void tile_cut(const double *restrict lower, const double *restrict upper, int one_sided,
                     cut_t *restrict cut) {
    uint64_t far = 0;
    EACH(k) {
        cut->sign[k] = lower[k] > -upper[k] ? -1.0 : 1.0;
        cut->a[k] = smaller(lower[k], -upper[k]);
        cut->b[k] = smaller(upper[k], -lower[k]);
        far |= bits_of(cut->b[k] + FAR_TAIL);
    }
    cut->any_far = (int)(far >> 63);
    if (one_sided)
        EACH(k) cut->exp_a[k] = cut->below[k] = 0;
    else
        EACH(k) {
            double t = smaller(-cut->a[k], NEGLIGIBLE);
            cut->exp_a[k] = vector_exp(-0.5 * t * t);
            cut->below[k] = cut->exp_a[k] * vector_scaled_tail(t);
        }
    EACH(k) {
        double t = smaller(fabs(cut->b[k]), NEGLIGIBLE);
        cut->exp_b[k] = vector_exp(-0.5 * t * t);
        double tail = cut->exp_b[k] * vector_scaled_tail(t);
        cut->above[k] = cut->b[k] < 0 ? 1 - tail : tail;
        cut->mass[k] = (cut->b[k] < 0 ? tail : 1 - tail) - cut->below[k];
    }
}

INLINE void tile_standardise(const double *restrict mean, double sd, double lower, double upper,
                             cut_t *restrict cut) {
    tile_t a, b;
    double scale = 1 / sd;
    EACH(k) {
        a[k] = (lower - mean[k]) * scale;
        b[k] = (upper - mean[k]) * scale;
    }
    tile_cut(a, b, lower == -INFINITY || upper == INFINITY, cut);
}

/* Log masses and, unless at_lower is NULL, the cut densities at the two ends. */
INLINE void tile_masses(const cut_t *restrict cut, double *restrict log_mass,
                        double *restrict at_lower, double *restrict at_upper) {
    EACH(k) log_mass[k] = vector_log(cut->mass[k]);
    if (at_lower)
        EACH(k) {
            double scale = INV_SQRT_2PI / cut->mass[k];
            double at_a = scale * cut->exp_a[k], at_b = scale * cut->exp_b[k];
            at_lower[k] = cut->sign[k] < 0 ? at_b : at_a;
            at_upper[k] = cut->sign[k] < 0 ? at_a : at_b;
        }
    if (!cut->any_far) return;
    EACH(k) {
        if (!(cut->b[k] < -FAR_TAIL)) continue;
        truncated_t far = truncated_moments(cut->a[k], cut->b[k]);
        log_mass[k] = far.log_mass;
        if (!at_lower) continue;
        at_lower[k] = cut->sign[k] < 0 ? far.at_upper : far.at_lower;
        at_upper[k] = cut->sign[k] < 0 ? far.at_lower : far.at_upper;
    }
}

/* The u-quantiles x of the cut normals and, unless by_lower is NULL, their slopes in the ends. */
INLINE void tile_quantiles(const cut_t *restrict cut, const double *restrict u, double *restrict x,
                           double *restrict by_lower, double *restrict by_upper) {
    tile_t v, side, log_p;
    EACH(k) {
        v[k] = cut->sign[k] < 0 ? 1 - u[k] : u[k];
        double left = cut->below[k] + v[k] * cut->mass[k];
        double right = cut->above[k] + (1 - v[k]) * cut->mass[k];
        side[k] = left < right ? -cut->sign[k] : cut->sign[k];
        log_p[k] = vector_log(smaller(left, right));
    }
    EACH(k) x[k] = side[k] * vector_depth(log_p[k]);
    if (by_lower)
        EACH(k) {
            double scale = vector_exp(0.5 * x[k] * x[k]);
            double by_a = (1 - v[k]) * cut->exp_a[k] * scale, by_b = v[k] * cut->exp_b[k] * scale;
            by_lower[k] = cut->sign[k] < 0 ? by_b : by_a;
            by_upper[k] = cut->sign[k] < 0 ? by_a : by_b;
        }
    if (!cut->any_far) return;
    EACH(k) {
        double a = cut->a[k], b = cut->b[k];
        if (!(b < -FAR_TAIL)) continue;
        double far = far_tail_quantile(a, b, v[k]);
        x[k] = cut->sign[k] * far;
        if (!by_lower) continue;
        double by_a = (1 - v[k]) * exp(0.5 * (far - a) * (far + a));
        double by_b = v[k] * exp(0.5 * (far - b) * (far + b));
        by_lower[k] = cut->sign[k] < 0 ? by_b : by_a;
        by_upper[k] = cut->sign[k] < 0 ? by_a : by_b;
    }
}

/* Draw z for one row, and either add to the log weights or fill the tape. */
INLINE void step_forward(const draws_t *draws, ptrdiff_t row, ptrdiff_t tile,
                         const double *restrict mean, double *restrict z,
                         double *restrict log_weight, tape_t *restrict tape) {
    const double *step = draws->steps + row * STEP_WIDTH;
    double lower = step[LOWER], sd = step[SD], half_quad = 0.5 * step[QUAD], lin = step[LIN];
    if (lower == step[UPPER]) {
        EACH(k) z[k] = lower;
        return;
    }
    cut_t cut;
    tile_t u, x, log_mass;
    tile_uniforms(draws->key + row, draws->generators[row], tile, u);
    tile_standardise(mean, sd, lower, step[UPPER], &cut);
    if (tape) {
        tile_masses(&cut, log_mass, tape->at_lower, tape->at_upper);
        tile_quantiles(&cut, u, x, tape->x_by_lower, tape->x_by_upper);
        memcpy(tape->mean, mean, sizeof(tile_t));
        memcpy(tape->x, x, sizeof(tile_t));
    } else {
        tile_masses(&cut, log_mass, NULL, NULL);
        tile_quantiles(&cut, u, x, NULL, NULL);
        EACH(k) log_weight[k] += log_mass[k] + mean[k] * (half_quad * mean[k] - lin);
    }
    EACH(k) z[k] = mean[k] + sd * x[k];
}

/* Reverse of a = (LOWER - c) / SD, b = (UPPER - c) / SD, z = c + SD x(a, b) and the log weight,
 * whose adjoint is `seed`. Adds to the step's adjoints and gives that of c. */
INLINE void step_reverse(const double *step, const tape_t *restrict tape,
                         const double *restrict seed, const double *restrict z_bar,
                         double *restrict mean_bar, double *restrict step_bar) {
    if (step[LOWER] == step[UPPER]) {
        step_bar[LOWER] += tile_sum(z_bar);
        EACH(k) mean_bar[k] = 0;
        return;
    }
    tile_t lower_bar, upper_bar, sd_bar, seeded_mean;
    double scale = 1 / step[SD], quad = step[QUAD], lin = step[LIN];
    /* An open end has no adjoint; a finite stand-in keeps 0 * inf out of the sum. */
    double lower = isinf(step[LOWER]) ? 0 : step[LOWER], upper = isinf(step[UPPER]) ? 0 : step[UPPER];
    EACH(k) {
        double c = tape->mean[k];
        lower_bar[k] = z_bar[k] * tape->x_by_lower[k] - seed[k] * scale * tape->at_lower[k];
        upper_bar[k] = z_bar[k] * tape->x_by_upper[k] + seed[k] * scale * tape->at_upper[k];
        sd_bar[k] = z_bar[k] * tape->x[k]
                    - scale * (lower_bar[k] * (lower - c) + upper_bar[k] * (upper - c));
        mean_bar[k] = z_bar[k] - lower_bar[k] - upper_bar[k] + seed[k] * (quad * c - lin);
        seeded_mean[k] = seed[k] * c;
    }
    step_bar[LOWER] += tile_sum(lower_bar);
    step_bar[UPPER] += tile_sum(upper_bar);
    step_bar[SD] += tile_sum(sd_bar);
    step_bar[QUAD] += 0.5 * tile_dot(seeded_mean, tape->mean);
    step_bar[LIN] -= tile_sum(seeded_mean);
    step_bar[BASE] += tile_sum(mean_bar);
}

#endif
