/* Work on each row alone, with rows in the lanes. */
#ifndef GCMR_ROWS_H
#define GCMR_ROWS_H

#include "tile.h"

/* A narrower interval would magnify the error of the vector lane. */
#define NARROW 1e-2
#define MOST_COUNT 128
#define MOST_TAIL_TERMS 1000

INLINE double finite_or_zero(double x) { return isinf(x) ? 0 : x; }

/* `truncated_moments` for up to TILE intervals. A point has no mass or end densities. */
KERNEL void observe(int n, const double *lower, const double *upper, truncated_t *restrict out) {
    int n_wide = 0, rows[TILE];
    ALIGNED cut_t cut;
    ALIGNED tile_t at_a, at_b, logs;
    for (int i = 0; i < n; i++) {
        truncated_t point = {0, 0, 0, lower[i], 0};
        if (upper[i] - lower[i] > NARROW)
            cut.a.x[n_wide] = lower[i], cut.b.x[n_wide] = upper[i], rows[n_wide++] = i;
        else
            out[i] = lower[i] == upper[i] ? point : truncated_moments(lower[i], upper[i]);
    }
    if (!n_wide) return;
    int count = padded(n_wide);
    for (int k = n_wide; k < count; k++) cut.a.x[k] = -1, cut.b.x[k] = 1;
    end_evaluate(count, &cut.a);
    end_evaluate(count, &cut.b);
    cut_measure(count, &cut);
    LANES(k) {
        double scale = INV_SQRT_2PI / cut.mass[k];
        at_a[k] = cut.a.x[k] < -NEGLIGIBLE ? 0 : scale * cut.a.gauss[k];
        at_b[k] = cut.b.x[k] > NEGLIGIBLE ? 0 : scale * cut.b.gauss[k];
        logs[k] = vector_log(cut.mass[k]);
        cut.a.x[k] = larger(cut.a.x[k], -NEGLIGIBLE), cut.b.x[k] = smaller(cut.b.x[k], NEGLIGIBLE);
    }
    for (int k = 0; k < n_wide; k++) {
        double mean = at_a[k] - at_b[k];
        double var = 1 + at_a[k] * (cut.a.x[k] - mean) - at_b[k] * (cut.b.x[k] - mean);
        truncated_t found = {logs[k], at_a[k], at_b[k], mean, smaller(larger(var, 0), 1)};
        /* Beyond 4, the variance is the small difference of large terms. */
        int i = rows[k], is_served = (fabs(mean) < 4) & !is_far(&cut, k);
        out[i] = is_served ? found : truncated_moments(lower[i], upper[i]);
    }
}

/* exp(x) for x <= 0, with zero where it would be denormal. Relative error 2e-14 + 2e-16 |x|. */
KERNEL void decays(ptrdiff_t n, const double *restrict x, double *restrict out) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double found = vector_exp2(LOG2_E * larger(x[i], -690));
        out[i] = x[i] > -690 ? (x[i] == 0 ? 1 : found) : x[i] < 0 ? 0 : x[i];
    }
}

/* The normal scores and the logs of both sides, for probabilities with these logits; and the slopes
 * of the scores in the logits. `out` is (4, stride), and its scores are NaN beyond a logit of 50. */
KERNEL void logit_scores(int n, const double *logits, double *out, ptrdiff_t stride) {
    int count = padded(n);
    ALIGNED tile_t x, odds, log_sum, z;
    LANES(i) x[i] = 0;
    for (int i = 0; i < n; i++) x[i] = logits[i];
    LANES(i) odds[i] = vector_exp2(-LOG2_E * smaller(fabs(x[i]), 50));
    LANES(i) {
        double sum = 1 + odds[i];
        log_sum[i] = vector_log(sum) + (odds[i] - (sum - 1)) / sum;
    }
    LANES(i) z[i] = vector_depth(sqrt(2 * (smaller(fabs(x[i]), 50) + log_sum[i])));
    LANES(i) odds[i] = vector_exp2(LOG2_E * (0.5 * z[i] * z[i] - smaller(fabs(x[i]), 50) - 2 * log_sum[i]));
    for (int i = 0; i < n; i++) {
        out[i] = fabs(x[i]) < 50 ? with_sign_flipped(z[i], x[i]) : NAN;
        out[stride + i] = smaller(x[i], 0) - log_sum[i];
        out[2 * stride + i] = smaller(-x[i], 0) - log_sum[i];
        out[3 * stride + i] = odds[i] / INV_SQRT_2PI;
    }
}

/* A negative binomial mass, its log's slope in the log size, and the count that they are of. */
typedef struct {
    double mass, slope, count;
} term_t;

INLINE void next_term(term_t *restrict term, double mean, double k, double shrink) {
    double grown = 1 + k * term->count, inverse = 1 / (grown * (term->count + 1));
    term->mass *= mean * shrink * grown * grown * inverse;
    term->slope += k * (mean - term->count) * shrink * (term->count + 1) * inverse;
    term->count += 1;
}

/* For one row, in lane i: the smaller tail at each end, negative if that is the upper, and the
 * slopes of the distribution function there. Returns the term of y. */
INLINE term_t count_sums(term_t term, double y, double mean, double k, double shrink, int i,
                         tile_t *tails, tile_t *by_mean, tile_t *by_size) {
    double below = 0, by_below = 0;
    while (term.count < y) {
        below += term.mass, by_below += term.mass * term.slope;
        next_term(&term, mean, k, shrink);
    }
    double above = 1 - below - term.mass, by_above = -by_below - term.mass * term.slope;
    if (above < 1e-2) { /* which has lost digits */
        term_t far = term;
        above = by_above = 0;
        do {
            next_term(&far, mean, k, shrink);
            above += far.mass, by_above += far.mass * far.slope;
        } while (far.mass > 1e-18 * above && far.count < MOST_TAIL_TERMS);
        if (far.count >= MOST_TAIL_TERMS) above = NAN;
        by_below = below > 0.5 ? -by_above - term.mass * term.slope : by_below;
    }
    tails[0][i] = y == 0 ? 0.5 : below < 0.5 ? below : -(above + term.mass);
    tails[1][i] = above > 0.5 ? below + term.mass : -above;
    by_size[0][i] = by_below, by_size[1][i] = -by_above;
    by_mean[0][i] = -y * term.mass, by_mean[1][i] = -term.mass * mean * shrink * (1 + k * y);
    return term;
}

/* Counts of variance mean + k mean^2, by summing their masses. `out` is (9, stride): the log mass,
 * the two scores, and the slopes of those three in the log mean and then in the log of 1 / k. The
 * log mass is NaN where the sums are too long, or the tails too far. */
KERNEL void count_intervals(int n, const double *y, const double *mean, const double *k,
                            double *out, ptrdiff_t stride) {
    int count = padded(n);
    ALIGNED tile_t m, x, shrink, mass, slope, logs, tails[2], by_mean[2], by_size[2], z[2];
    LANES(i) m[i] = 1, x[i] = 0;
    for (int i = 0; i < n; i++) m[i] = mean[i], x[i] = mean[i] * k[i];
    LANES(i) {
        double t = x[i], sum = 1 + t, ratio = t < 1e-15 ? 1 : vector_log(sum) / (sum - 1);
        double series = -t * (1. / 2 - t * (2. / 3 - t * (3. / 4 - t * (4. / 5 - t * (5. / 6)))));
        shrink[i] = 1 / sum, logs[i] = -m[i] * ratio;
        mass[i] = vector_exp2(LOG2_E * larger(logs[i], -600));
        slope[i] = m[i] * (t < 2e-3 ? series : shrink[i] - ratio);
    }
    for (int i = 0; i < count; i++) {
        int is_short = i < n && y[i] <= MOST_COUNT && logs[i] > -600 && m[i] > 0 && x[i] < 1e100;
        term_t term = {is_short ? mass[i] : 0.5, slope[i], 0};
        term = count_sums(term, is_short ? y[i] : 0, m[i], is_short ? k[i] : 0, shrink[i], i, tails,
                          by_mean, by_size);
        int is_near = fabs(tails[0][i]) > 1e-24 && fabs(tails[1][i]) > 1e-24 && term.mass > 1e-100;
        mass[i] = term.mass, slope[i] = term.slope, x[i] = is_short && is_near ? 0 : NAN;
    }
    LANES(i) logs[i] = vector_log(mass[i]) + x[i];
    for (int end = 0; end < 2; end++) {
        LANES(i) z[end][i] = sqrt(-2 * vector_log(fabs(tails[end][i])));
        LANES(i) z[end][i] = with_sign_flipped(vector_depth(z[end][i]), -tails[end][i]);
        LANES(i) {
            double scale = vector_exp2(smaller(0.5 * LOG2_E * z[end][i] * z[end][i], 900));
            by_mean[end][i] *= scale / INV_SQRT_2PI, by_size[end][i] *= scale / INV_SQRT_2PI;
        }
    }
    for (int i = 0; i < n; i++) {
        z[0][i] = y[i] ? z[0][i] : -INFINITY;
        x[i] = (y[i] - m[i]) * shrink[i];
    }
    const double *rows[] = {logs,  z[0],       z[1],      x, by_mean[0], by_mean[1],
                            slope, by_size[0], by_size[1]};
    for (int row = 0; row < 9; row++) memcpy(out + row * stride, rows[row], n * sizeof(double));
}

#endif
