/* One row of the GHK recursion for a tile of draws, and its reverse. */
#ifndef GCMR_TILE_H
#define GCMR_TILE_H

#include <stdlib.h>

#include "kernels.h"
#include "truncated.h"

#define EACH(k) for (int k = 0; k < TILE; k++)
/* The first `count` of a tile. It is a multiple of 8, and saying so spares each loop a remainder. */
#define LANES(k) for (int k = 0; k < (count & ~7); k++)

/* Before a loop, to let the compiler add up these in any order. */
#ifdef _MSC_VER
#define PRAGMA(text)
#else
#define PRAGMA(text) _Pragma(#text)
#endif
#define SUMMING(...) PRAGMA(omp simd reduction(+ : __VA_ARGS__))
/* An interval wholly beyond this goes to the scalar lane, which works in logs. */
#define FAR_TAIL 7.5
/* Phi(-20) < 1e-88 is below the rounding of any mass that stays in the vector lane. */
#define NEGLIGIBLE 20.0

typedef double tile_t[TILE];

/* A vector that straddles two cache lines costs two accesses, so tiles start on a line. */
#define LINE 64
#ifdef _MSC_VER
#define ALIGNED __declspec(align(LINE))
#else
#define ALIGNED __attribute__((aligned(LINE)))
#endif

static inline void *workspace(size_t size) {
    unsigned char *start = malloc(size + LINE);
    if (!start) return NULL;
    unsigned char skipped = LINE - (uintptr_t)start % LINE;
    start[skipped - 1] = skipped;
    return start + skipped;
}

static inline void release(void *space) {
    if (space) free((unsigned char *)space - ((unsigned char *)space)[-1]);
}

/* One end x of an interval. Phi(x) is `whole` + `tail`: 0 + Phi(x) or 1 - Phi(-x), which keeps the
 * relative accuracy of both tails. */
typedef struct {
    tile_t x, gauss, whole, tail; /* gauss is exp(-x^2 / 2) */
} end_t;

typedef struct {
    end_t a, b;
    tile_t mass;
    int any_far;
} cut_t;

/* The weight is exp(log_part) product. Multiplying masses spares a log for most rows. */
typedef struct {
    tile_t log_part, product;
    int n_factors;
} weight_t;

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

INLINE void tile_copy(double *restrict copy, const double *restrict x) { EACH(k) copy[k] = x[k]; }

INLINE void tile_add(double *restrict total, double factor, const double *restrict x) {
    EACH(k) total[k] += factor * x[k];
}

/* Four at a time, the total is loaded and stored less often. */
INLINE void tile_add_four(double *restrict total, const double *factors, ptrdiff_t stride,
                          const double *restrict x0, const double *restrict x1,
                          const double *restrict x2, const double *restrict x3) {
    double f0 = factors[0], f1 = factors[stride], f2 = factors[2 * stride], f3 = factors[3 * stride];
    EACH(k) total[k] = total[k] + f0 * x0[k] + f1 * x1[k] + f2 * x2[k] + f3 * x3[k];
}

INLINE int padded(ptrdiff_t count) { return count < TILE ? ((int)count + 7) & ~7 : TILE; }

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

/* Here and below, several short loops beat one long one: more draws are in flight at once. */
INLINE void end_evaluate(int count, end_t *restrict end) {
    ALIGNED tile_t t;
    LANES(k) {
        t[k] = smaller(fabs(end->x[k]), NEGLIGIBLE);
        end->gauss[k] = vector_exp2(-0.5 * LOG2_E * t[k] * t[k]);
    }
    LANES(k) end->tail[k] = with_sign_flipped(end->gauss[k] * vector_scaled_tail(t[k]), -end->x[k]);
    LANES(k) end->whole[k] = end->tail[k] < 0 ? 1 : 0;
}

INLINE void end_place(int count, end_t *restrict end, double bound, const double *restrict mean,
                      double scale) {
    if (isinf(bound)) {
        double whole = bound > 0;
        LANES(k) end->x[k] = bound, end->gauss[k] = end->tail[k] = 0, end->whole[k] = whole;
        return;
    }
    LANES(k) end->x[k] = (bound - mean[k]) * scale;
    end_evaluate(count, end);
}

INLINE int is_far(const cut_t *cut, int k) { return cut->a.x[k] > FAR_TAIL || cut->b.x[k] < -FAR_TAIL; }

INLINE void cut_measure(int count, cut_t *restrict cut) {
    uint64_t far = 0;
    LANES(k) {
        cut->mass[k] = (cut->b.tail[k] - cut->a.tail[k]) + (cut->b.whole[k] - cut->a.whole[k]);
        far |= bits_of(FAR_TAIL - cut->a.x[k]) | bits_of(cut->b.x[k] + FAR_TAIL);
    }
    cut->any_far = (int)(far >> 63);
}

/* N(mean, sd^2) on (lower, upper), in standard units. */
INLINE void tile_cut(int count, const double *restrict mean, double sd, double lower,
                     double upper, cut_t *restrict cut) {
    end_place(count, &cut->a, lower, mean, 1 / sd);
    end_place(count, &cut->b, upper, mean, 1 / sd);
    cut_measure(count, cut);
}

INLINE void weight_reset(int count, weight_t *restrict weight) {
    LANES(k) weight->log_part[k] = 0, weight->product[k] = 1;
    weight->n_factors = 0;
}

/* Move the product into log_part. */
INLINE void weight_settle(int count, weight_t *restrict weight) {
    LANES(k) weight->log_part[k] += vector_log(weight->product[k]), weight->product[k] = 1;
    weight->n_factors = 0;
}

/* A mass in the vector lane exceeds 1e-18, so twelve of them cannot underflow. */
INLINE void weight_multiply(int count, weight_t *restrict weight, const cut_t *restrict cut) {
    if (!cut->any_far)
        LANES(k) weight->product[k] *= cut->mass[k];
    else
        LANES(k) {
            if (is_far(cut, k))
                weight->log_part[k] += truncated_moments(cut->a.x[k], cut->b.x[k]).log_mass;
            else
                weight->product[k] *= cut->mass[k];
        }
    if (++weight->n_factors == 12) weight_settle(count, weight);
}

/* The densities of the cut normals at their two ends. */
INLINE void tile_densities(int count, const cut_t *restrict cut, double *restrict at_a,
                           double *restrict at_b) {
    LANES(k) {
        double scale = INV_SQRT_2PI / cut->mass[k];
        at_a[k] = scale * cut->a.gauss[k];
        at_b[k] = scale * cut->b.gauss[k];
    }
    if (!cut->any_far) return;
    LANES(k) {
        if (!is_far(cut, k)) continue;
        truncated_t far = truncated_moments(cut->a.x[k], cut->b.x[k]);
        at_a[k] = far.at_lower;
        at_b[k] = far.at_upper;
    }
}

/* The u-quantiles x of the cut normals and, unless by_a is NULL, their slopes in the ends. */
INLINE void tile_quantiles(const cut_t *restrict cut, const double *restrict u, double *restrict x,
                           double *restrict by_a, double *restrict by_b) {
    ALIGNED tile_t side, radius;
    EACH(k) {
        double left = (cut->a.tail[k] + cut->a.whole[k]) + u[k] * cut->mass[k];
        double right = ((1 - cut->b.whole[k]) - cut->b.tail[k]) + (1 - u[k]) * cut->mass[k];
        side[k] = left - right;
        radius[k] = smaller(left, right);
    }
    EACH(k) radius[k] = sqrt(-2 * vector_log(radius[k]));
    EACH(k) x[k] = with_sign_flipped(vector_depth(radius[k]), side[k]);
    if (by_a)
        EACH(k) {
            double scale = vector_exp2(0.5 * LOG2_E * x[k] * x[k]);
            by_a[k] = (1 - u[k]) * cut->a.gauss[k] * scale;
            by_b[k] = u[k] * cut->b.gauss[k] * scale;
        }
    if (!cut->any_far) return;
    EACH(k) {
        if (!is_far(cut, k)) continue;
        double a = cut->a.x[k], b = cut->b.x[k];
        x[k] = far_tail_quantile(a, b, u[k]);
        if (!by_a) continue;
        by_a[k] = (1 - u[k]) * exp(0.5 * (x[k] - a) * (x[k] + a));
        by_b[k] = u[k] * exp(0.5 * (x[k] - b) * (x[k] + b));
    }
}

/* Draw z for one row, unless nothing reads it. Multiply any weight, and fill any tape. */
INLINE void step_forward(const draws_t *draws, ptrdiff_t row, ptrdiff_t tile, int is_read,
                         const double *restrict mean, double *restrict z,
                         weight_t *restrict weight, tape_t *restrict tape) {
    const double *step = draws->steps + row * STEP_WIDTH;
    double lower = step[LOWER], sd = step[SD], half_quad = 0.5 * step[QUAD], lin = step[LIN];
    if (lower == step[UPPER]) {
        EACH(k) z[k] = lower;
        return;
    }
    ALIGNED cut_t cut;
    ALIGNED tile_t u, x;
    if (is_read) tile_uniforms(draws->key + row, draws->generators[row], tile, u);
    tile_cut(TILE, mean, sd, lower, step[UPPER], &cut);
    if (tape) {
        tile_densities(TILE, &cut, tape->at_lower, tape->at_upper);
        EACH(k) tape->mean[k] = mean[k];
    }
    if (weight) {
        weight_multiply(TILE, weight, &cut);
        EACH(k) weight->log_part[k] += mean[k] * (half_quad * mean[k] - lin);
    }
    if (!is_read) {
        EACH(k) z[k] = 0;
        if (tape) EACH(k) tape->x[k] = tape->x_by_lower[k] = tape->x_by_upper[k] = 0;
        return;
    }
    double *restrict drawn = tape ? tape->x : x;
    tile_quantiles(&cut, u, drawn, tape ? tape->x_by_lower : NULL, tape ? tape->x_by_upper : NULL);
    EACH(k) z[k] = mean[k] + sd * drawn[k];
}

/* For the reverse passes, which are no slower for sharing one copy. */
KERNEL void step_taped(const draws_t *draws, ptrdiff_t row, ptrdiff_t tile, int is_read,
                       const double *restrict mean, double *restrict z, weight_t *restrict weight,
                       tape_t *restrict tape) {
    step_forward(draws, row, tile, is_read, mean, z, weight, tape);
}

/* Reverse of a = (LOWER - c) / SD, b = (UPPER - c) / SD, z = c + SD x(a, b) and the log weight,
 * whose adjoint is `seed`. Adds to the step's adjoints and gives that of c. */
KERNEL void step_reverse(const double *step, const tape_t *restrict tape,
                         const double *restrict seed, const double *restrict z_bar,
                         double *restrict mean_bar, double *restrict step_bar) {
    if (step[LOWER] == step[UPPER]) {
        step_bar[LOWER] += tile_sum(z_bar);
        EACH(k) mean_bar[k] = 0;
        return;
    }
    ALIGNED tile_t lower_bar, upper_bar, sd_bar, seeded_mean;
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
