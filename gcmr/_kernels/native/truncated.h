/* The standard normal cut to (a, b), one value at a time and safe in any tail. */
#ifndef GCMR_TRUNCATED_H
#define GCMR_TRUNCATED_H

#include "vector_math.h"

typedef struct {
    double log_mass;
    double at_lower, at_upper; /* the density of the cut distribution at a and at b */
    double mean, var;
} truncated_t;

/* Phi(-t) exp(t^2 / 2) for t >= 0, to rounding. Beyond 20, Abramowitz and Stegun 26.2.12. */
static inline double scaled_tail(double t) {
    static const double top[] = {
        0.5000000000000002, 0.6993340983747199, 0.4841191076322783, 0.21050887025371248,
        0.0621818662862367, 0.012726423979797695, 0.0017645564238741606, 0.00015250463925963408,
        6.377999340890453e-06};
    static const double bottom[] = {
        1.0, 2.1965527575523893, 2.22083374750209, 1.3606718412691672, 0.5588044238647715,
        0.1602578793751419, 0.032282688893581636, 0.004439074235540007, 0.0003822724418278049,
        1.5987273475336606e-05};
    if (t <= 20) return polynomial(top, 8, t) / polynomial(bottom, 9, t);
    double s = 1 / (t * t), sum = 1;
    for (int k = 21; k > 0; k -= 2) sum = 1 - k * s * sum;
    return INV_SQRT_2PI * sum / t;
}

static inline truncated_t truncated_moments(double lower, double upper) {
    /* Reflect towards the lower tail, where Phi keeps its relative accuracy. */
    int flip = lower > -upper;
    double a = flip ? -upper : lower, b = flip ? -lower : upper;
    int open_a = a == -INFINITY, open_b = b == INFINITY;
    double log_mass, at_a, at_b;
    if (b < 0) {
        double ratio = open_a ? 0 : exp(0.5 * (b - a) * (b + a));
        double scaled = scaled_tail(-b) - (open_a ? 0 : ratio * scaled_tail(-a));
        log_mass = log(scaled) - 0.5 * b * b;
        at_b = INV_SQRT_2PI / scaled;
        at_a = at_b * ratio;
    } else {
        double exp_a = open_a ? 0 : exp(-0.5 * a * a), exp_b = open_b ? 0 : exp(-0.5 * b * b);
        double outside = (open_a ? 0 : exp_a * scaled_tail(-a))
                         + (open_b ? 0 : exp_b * scaled_tail(b));
        log_mass = log1p(-outside);
        at_a = INV_SQRT_2PI * exp_a / (1 - outside);
        at_b = INV_SQRT_2PI * exp_b / (1 - outside);
    }
    double mean = at_a - at_b;
    double var = 1 + (open_a ? 0 : at_a * (a - mean)) - (open_b ? 0 : at_b * (b - mean));
    /* The variance has absolute accuracy only, so rounding may carry it just outside [0, 1]. */
    truncated_t result = {log_mass, flip ? at_b : at_a, flip ? at_a : at_b, flip ? -mean : mean,
                          smaller(larger(var, 0), 1)};
    return result;
}

/* The u-quantile of the normal cut to (a, b), both far on one side of zero. */
static inline double far_tail_quantile(double a, double b, double u) {
    if (a > 0) return -far_tail_quantile(-b, -a, 1 - u);
    /* Newton's method on log Phi, for the distance beyond b. */
    double below = a == -INFINITY ? 0 : exp(0.5 * (b - a) * (b + a)) * scaled_tail(-a);
    double target = log((1 - u) * below + u * scaled_tail(-b)), beyond = 0;
    for (int iteration = 0; iteration < 30; iteration++) {
        double scaled = scaled_tail(beyond - b);
        double step = (log(scaled) - beyond * (0.5 * beyond - b) - target) * scaled / INV_SQRT_2PI;
        beyond += step;
        if (fabs(step) < -1e-16 * b) break;
    }
    return b - beyond;
}

#endif
