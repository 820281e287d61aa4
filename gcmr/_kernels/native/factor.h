/* Rectangle probabilities for Z_i = sqrt(rho) F + sqrt(1 - rho) E_i, by the trapezoid rule in F.
 *
 * The log integrand is concave, with curvature between 1 and c = 1 + m rho / (1 - rho). A step of
 * 0.75 / sqrt(c) leaves an error near exp(-2 pi^2 / 0.75^2) = 6e-16, also where the integrand has
 * the sharp edges that defeat Gauss-Hermite rules. */
#ifndef GCMR_FACTOR_H
#define GCMR_FACTOR_H

#include <stdlib.h>

#include "tile.h"

#define LOG_SQRT_2PI 0.9189385332046727
/* Nodes stop where the log integrand has fallen this far below its peak. */
#define DEPTH 36.0

/* A value of F where the log integrand is within 2 of its peak: Newton inside a bracket. */
static inline double factor_centre(const double *lower, const double *upper, ptrdiff_t m,
                                   double loading, double sd) {
    double f = 0, left = -INFINITY, right = INFINITY, ratio = loading / sd;
    for (int iteration = 0; iteration < 200; iteration++) {
        double slope = -f, curvature = 1;
        for (ptrdiff_t i = 0; i < m; i++) {
            double a = (lower[i] - loading * f) / sd, b = (upper[i] - loading * f) / sd;
            truncated_t cut = {0, 0, 0, a, 0};
            if (lower[i] != upper[i]) cut = truncated_moments(a, b);
            slope += ratio * cut.mean;
            curvature += ratio * ratio * (1 - cut.var);
        }
        if (!(fabs(slope) > 2)) break;
        left = slope > 0 ? f : larger(left, f + slope);
        right = slope > 0 ? smaller(right, f + slope) : f;
        f += slope / curvature;
        if (f <= left || f > right) f = 0.5 * (left + right);
    }
    return f;
}

/* The log integrand at a tile of nodes. ends holds each row's two slopes times sd, and `pairs` is
 * the derivative in rho: the sum over i < j of g_i g_j, where g_i is the slope of row i's log
 * probability in its mean (Plackett 1954). */
INLINE void factor_tile(const double *lower, const double *upper, ptrdiff_t m, double loading,
                        double sd, const double *restrict nodes, double *restrict log_value,
                        double *restrict pairs, tile_t *restrict ends) {
    tile_t mean, earlier;
    weight_t value;
    weight_reset(&value);
    double scale = 1 / sd;
    EACH(k) {
        mean[k] = loading * nodes[k];
        value.log_part[k] = -0.5 * nodes[k] * nodes[k];
        earlier[k] = pairs[k] = 0;
    }
    for (ptrdiff_t i = 0; i < m; i++) {
        double *restrict at_lower = ends[2 * i], *restrict at_upper = ends[2 * i + 1];
        if (lower[i] == upper[i]) {
            double constant = log(sd) + LOG_SQRT_2PI;
            EACH(k) {
                at_lower[k] = (lower[i] - mean[k]) * scale;
                at_upper[k] = 0;
                value.log_part[k] -= 0.5 * at_lower[k] * at_lower[k] + constant;
            }
        } else {
            cut_t cut;
            tile_cut(mean, sd, lower[i], upper[i], &cut);
            weight_multiply(&value, &cut);
            tile_densities(&cut, at_lower, at_upper);
        }
        EACH(k) {
            double slope = (at_lower[k] - at_upper[k]) * scale;
            pairs[k] += slope * earlier[k];
            earlier[k] += slope;
        }
    }
    weight_settle(&value);
    memcpy(log_value, value.log_part, sizeof(tile_t));
}

INLINE void factor_group(const factor_t *job, ptrdiff_t group, tile_t *ends) {
    ptrdiff_t first = job->edges[group], m = job->edges[group + 1] - first;
    const double *lower = job->lower + first, *upper = job->upper + first;
    double *lower_bar = job->lower_bar + first, *upper_bar = job->upper_bar + first;
    double rho = job->rho[group], loading = sqrt(rho), sd = sqrt(1 - rho);
    double spacing = 0.75 / sqrt(1 + m * rho / (1 - rho));
    double centre = factor_centre(lower, upper, m, loading, sd);
    double peak = 0, total = 0, rho_bar = 0;
    int more_left = 0;
    /* Tiles 0, 1, 2, ... until the integrand is spent, then -1, -2, ... */
    for (ptrdiff_t tile = 0;;) {
        tile_t nodes, log_value, pairs, weight;
        double start = centre + spacing * (tile - 0.5) * TILE;
        EACH(k) nodes[k] = start + spacing * k;
        factor_tile(lower, upper, m, loading, sd, nodes, log_value, pairs, ends);
        if (tile == 0) peak = log_value[TILE / 2];
        EACH(k) weight[k] = vector_exp2(LOG2_E * larger(log_value[k] - peak, -200));
        total += tile_sum(weight);
        rho_bar += tile_dot(weight, pairs);
        for (ptrdiff_t i = 0; i < m; i++) {
            lower_bar[i] -= tile_dot(weight, ends[2 * i]);
            upper_bar[i] += tile_dot(weight, ends[2 * i + 1]);
        }
        if (tile <= 0) more_left = log_value[0] - peak > -DEPTH;
        if (tile >= 0 && log_value[TILE - 1] - peak > -DEPTH) tile++;
        else if (more_left) tile = tile > 0 ? -1 : tile - 1;
        else break;
    }
    job->log_prob[group] = peak + log(total * spacing) - LOG_SQRT_2PI;
    job->rho_bar[group] = rho_bar / total;
    for (ptrdiff_t i = 0; i < m; i++) {
        lower_bar[i] /= total * sd;
        upper_bar[i] /= total * sd;
    }
}

INLINE int factor(const factor_t *job) {
    tile_t *ends = malloc(2 * job->longest * sizeof(tile_t));
    if (!ends) return -1;
    for (ptrdiff_t group = 0; group < job->n_groups; group++) factor_group(job, group, ends);
    free(ends);
    return 0;
}

#endif
