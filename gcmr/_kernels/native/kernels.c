/* Stamps out the loops for each instruction set and picks among them at run time. The portable
 * variant is the compiler's baseline: SSE2 on x86-64 and NEON on 64-bit ARM. */
#include "blocks.h"
#include "chain.h"
#include "factor.h"
#include "rows.h"
#include "sparse.h"

INLINE void quantiles(ptrdiff_t n_tiles, const double *a, const double *b, const double *u,
                      double *x) {
    for (ptrdiff_t at = 0; at < n_tiles * TILE; at += TILE) {
        cut_t cut;
        EACH(k) cut.a.x[k] = a[at + k], cut.b.x[k] = b[at + k];
        end_evaluate(TILE, &cut.a);
        end_evaluate(TILE, &cut.b);
        cut_measure(TILE, &cut);
        tile_quantiles(&cut, u + at, x + at, NULL, NULL);
    }
}

#define VARIANT(name, target)                                                                    \
    target static int chain_forward_##name(const draws_t *d, const chain_t *c, double *w) {      \
        return chain_forward(d, c, w);                                                           \
    }                                                                                            \
    target static int chain_reverse_##name(const draws_t *d, const chain_t *c, double *s,        \
                                           int both, double *state_bar, double *row_bar) {       \
        return chain_reverse(d, c, s, both, state_bar, row_bar);                                 \
    }                                                                                            \
    target static int blocks_forward_##name(const draws_t *d, const blocks_t *b, double *w) {    \
        return blocks_forward(d, b, w);                                                          \
    }                                                                                            \
    target static int blocks_reverse_##name(const draws_t *d, const blocks_t *b, const double *s,\
                                            double *mean_bar, double *row_bar) {                 \
        return blocks_reverse(d, b, s, mean_bar, row_bar);                                       \
    }                                                                                            \
    target static int sparse_forward_##name(const draws_t *d, const sparse_t *g, double *w,      \
                                            double *x) {                                         \
        return sparse_forward(d, g, w, x);                                                       \
    }                                                                                            \
    target static int sparse_reverse_##name(const draws_t *d, const sparse_t *g, const double *s,\
                                            const double *x, double *node_bar, double *bar) {    \
        return sparse_reverse(d, g, s, x, node_bar, bar);                                        \
    }                                                                                            \
    target static int factor_##name(const factor_t *job) { return factor(job); }                 \
    target static void observe_##name(int n, const double *a, const double *b, truncated_t *t) { \
        observe(n, a, b, t);                                                                     \
    }                                                                                            \
    target static void counts_##name(int n, const double *y, const double *mean, const double *k,\
                                     double *out, ptrdiff_t stride) {                            \
        count_intervals(n, y, mean, k, out, stride);                                             \
    }                                                                                            \
    target static void decays_##name(ptrdiff_t n, const double *x, double *out) {                \
        decays(n, x, out);                                                                       \
    }                                                                                            \
    target static void logits_##name(int n, const double *x, double *out, ptrdiff_t stride) {    \
        logit_scores(n, x, out, stride);                                                         \
    }                                                                                            \
    target static void quantiles_##name(ptrdiff_t n, const double *a, const double *b,           \
                                        const double *u, double *x) {                            \
        quantiles(n, a, b, u, x);                                                                \
    }                                                                                            \
    static const kernels_t name = {#name, chain_forward_##name, chain_reverse_##name,            \
                                   blocks_forward_##name, blocks_reverse_##name,                 \
                                   sparse_forward_##name, sparse_reverse_##name, factor_##name,  \
                                   observe_##name, counts_##name, decays_##name, logits_##name,  \
                                   quantiles_##name};

VARIANT(portable, )

#if defined(__x86_64__) && defined(__GNUC__)
#define HAS_X86_VARIANTS
VARIANT(avx2, __attribute__((target("avx2,fma"))))
VARIANT(avx512, __attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))))
#endif

const kernels_t *gcmr_kernels(int rank) {
#ifdef HAS_X86_VARIANTS
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f")
                     && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (has_avx512 && rank-- == 0) return &avx512;
    if (has_avx2 && rank-- == 0) return &avx2;
#endif
    return rank == 0 ? &portable : NULL;
}

void gcmr_uniforms(uint64_t key, uint32_t generator, ptrdiff_t tile, double *u) {
    tile_uniforms(key, generator, tile, u);
}
