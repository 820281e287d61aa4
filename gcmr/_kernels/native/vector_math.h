/* Elementary functions with no branch and no call, so that loops over them vectorise.
 * tools/fit_normal_approximations.py makes their coefficients. */
#ifndef GCMR_VECTOR_MATH_H
#define GCMR_VECTOR_MATH_H

#include <math.h>
#include <stdint.h>
#include <string.h>

/* A KERNEL is compiled once for each instruction set, and what is INLINE takes its caller's. */
#ifndef TARGET
#define TARGET
#endif
#if defined(__GNUC__)
#define KERNEL static TARGET __attribute__((noinline, unused))
#define INLINE static inline __attribute__((always_inline))
#else
#define KERNEL static __declspec(noinline)
#define INLINE static __forceinline
#define restrict __restrict
#endif

#define LOG_2 0.6931471805599453
#define LOG2_E 1.4426950408889634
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

/* -x if y has its sign bit set, and otherwise x. */
INLINE double with_sign_flipped(double x, double y) {
    return double_of(bits_of(x) ^ (bits_of(y) & 0x8000000000000000ULL));
}

INLINE double larger(double x, double y) { return x > y ? x : y; }
INLINE double smaller(double x, double y) { return x < y ? x : y; }

/* c[0] + ... + c[degree] t^degree, for a constant degree from 6 to 9. */
INLINE double polynomial(const double *c, int degree, double t) {
    /* Even and odd powers apart, so that two short chains run side by side. */
    double s = t * t, even = degree > 7 ? c[6] + s * c[8] : c[6];
    double odd = degree > 8 ? c[5] + s * (c[7] + s * c[9]) : degree > 6 ? c[5] + s * c[7] : c[5];
    return c[0] + s * (c[2] + s * (c[4] + s * even)) + t * (c[1] + s * (c[3] + s * odd));
}

/* 2^x for |x| < 1000; relative error 2e-14. Adding 1.5 * 2^52 leaves round(x) in the low bits. */
INLINE double vector_exp2(double x) {
    static const double c[] = {
        1.0000000000000124, 0.6931471805598475, 0.24022650695654782, 0.05550410866995987,
        0.009618129191037003, 0.0013333557432278146, 0.0001540343560938257,
        1.5253084380194705e-05, 1.325927306742041e-06, 1.0132546779980963e-07};
    double shifted = x + 6755399441055744.0, rest = x - (shifted - 6755399441055744.0);
    return double_of(bits_of(polynomial(c, 9, rest)) + (bits_of(shifted) << 52));
}

/* log(x) for normal x > 0, as k log 2 + 2 atanh((m - 1) / (m + 1)) with m in [0.707, 1.415). */
INLINE double vector_log(double x) {
    static const double c[] = {
        2.0000000000000004, 0.6666666666655161, 0.40000000062346297, 0.2857141592124219,
        0.22223441889155543, 0.18121688669342317, 0.16840714862872966};
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL;
    uint64_t bits = bits_of(x) + (0x3ff0000000000000ULL - root_half);
    double k = double_of((bits >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    double m = double_of((bits & 0x000fffffffffffffULL) + root_half), t = (m - 1) / (m + 1);
    return k * LOG_2 + t * polynomial(c, 6, t * t);
}

typedef struct {
    double top, bottom;
} fraction_t;

/* Phi(-t) exp(t^2 / 2); relative error 5e-13 on [0, 11], growing slowly beyond. */
INLINE fraction_t scaled_tail_fraction(double t) {
    static const double top[] = {
        0.5000000000001741, 0.5598740491489872, 0.30914595710731624, 0.10264083912018324,
        0.021369200697135254, 0.0026469358104295308, 0.00015458549239313625};
    static const double bottom[] = {
        1.0, 1.917632659147606, 1.6483414052310574, 0.8276130355652056, 0.2639238221306862,
        0.05395180651888667, 0.0066348941278554395, 0.00038748822406366645};
    fraction_t result = {polynomial(top, 6, t), polynomial(bottom, 7, t)};
    return result;
}

INLINE double vector_scaled_tail(double t) {
    fraction_t tail = scaled_tail_fraction(t);
    return tail.top / tail.bottom;
}

/* -Phi^-1(p) from sqrt(-2 log p), for p in [1e-24, 1/2]; relative error 2e-13. */
INLINE double vector_depth(double radius) {
    static const double top[] = {
        1.475664626635318, 2.8053595849448656, 2.0333516411892285, 0.7866357818214101,
        0.20249556580917827, 0.03422413458207166, 0.0027832465754528903, 6.704357304374104e-05};
    static const double bottom[] = {
        1.0, 2.06512619593106, 1.6227143182724402, 0.6636208743799314, 0.1756861617453042,
        0.03140819820229722, 0.0027051363768372683, 6.703983288789627e-05};
    double t = radius - 1.1774100225154747;
    return t * polynomial(top, 7, t) / polynomial(bottom, 7, t);
}

#endif
