/* Elementary functions with no branch and no call, so that loops over them vectorise.
 * tools/fit_normal_approximations.py makes the two rational approximations. */
#ifndef GCMR_VECTOR_MATH_H
#define GCMR_VECTOR_MATH_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static __forceinline
#define restrict __restrict
#endif

#define LOG_2 0.6931471805599453
#define INV_SQRT_2PI 0.3989422804014327

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double double_of(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

INLINE double larger(double x, double y) { return x > y ? x : y; }
INLINE double smaller(double x, double y) { return x < y ? x : y; }

/* exp(x) for |x| < 700. Adding 1.5 * 2^52 leaves round(x / log 2) in the low bits. */
INLINE double vector_exp(double x) {
    double shifted = x * 1.4426950408889634 + 6755399441055744.0;
    double k = shifted - 6755399441055744.0;
    double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10;
    double s = r * r;
    double even = 1.0 / 2 + s * (1.0 / 24 + s * (1.0 / 720 + s * (1.0 / 40320
                  + s * (1.0 / 3628800 + s * (1.0 / 479001600)))));
    double odd = 1.0 / 6 + s * (1.0 / 120 + s * (1.0 / 5040 + s * (1.0 / 362880
                 + s * (1.0 / 39916800))));
    return double_of(bits_of(1 + (r + s * (even + r * odd))) + (bits_of(shifted) << 52));
}

/* log(x) for normal x > 0, as k log 2 + 2 atanh((m - 1) / (m + 1)) with m in [0.707, 1.415). */
INLINE double vector_log(double x) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL;
    uint64_t bits = bits_of(x) + (0x3ff0000000000000ULL - root_half);
    double k = double_of((bits >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    double m = double_of((bits & 0x000fffffffffffffULL) + root_half);
    double t = (m - 1) / (m + 1), s = t * t, w = s * s;
    double even = 2 + w * (2.0 / 5 + w * (2.0 / 9 + w * (2.0 / 13 + w * (2.0 / 17))));
    double odd = 2.0 / 3 + w * (2.0 / 7 + w * (2.0 / 11 + w * (2.0 / 15 + w * (2.0 / 19))));
    return k * LOG_2 + t * (even + s * odd);
}

/* Phi(-t) exp(t^2 / 2) on [0, 20]; relative error 7e-16. */
INLINE double vector_scaled_tail(double t) {
    double top = 0.5000000000000002 + t * (0.6993340983747199 + t * (0.4841191076322783
        + t * (0.21050887025371248 + t * (0.0621818662862367 + t * (0.012726423979797695
        + t * (0.0017645564238741606 + t * (0.00015250463925963408
        + t * 6.377999340890453e-06)))))));
    double bottom = 1.0 + t * (2.1965527575523893 + t * (2.22083374750209
        + t * (1.3606718412691672 + t * (0.5588044238647715 + t * (0.1602578793751419
        + t * (0.032282688893581636 + t * (0.004439074235540007 + t * (0.0003822724418278049
        + t * 1.5987273475336606e-05))))))));
    return top / bottom;
}

/* -Phi^-1(p) from log p, for p in [1e-32, 1/2]; absolute error near 1e-15. */
INLINE double vector_depth(double log_p) {
    double t = sqrt(-2 * log_p) - 1.1774100225154747;
    double top = 1.4756646266356057 + t * (4.095742237441593 + t * (4.640211618985148
        + t * (2.809276348841667 + t * (1.002902607525532 + t * (0.21886364177359086
        + t * (0.028699147337418452 + t * (0.002074139111923323 + t * (6.91172343227447e-05
        + t * 7.289775519105979e-07))))))));
    double bottom = 1.0 + t * (2.9395678741109688 + t * (3.5327280170492066
        + t * (2.265431415872638 + t * (0.8524508653547331 + t * (0.19489380123688882
        + t * (0.02666830337611957 + t * (0.0019983583553405656 + t * (6.826322422262946e-05
        + t * 7.289672785795934e-07))))))));
    return t * top / bottom;
}

#endif
