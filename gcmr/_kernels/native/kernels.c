/* The portable loops, and the choice among instruction sets at run time. Portable is the compiler's
 * baseline: SSE2 on x86-64 and NEON on 64-bit ARM. */
#define NAME "portable"
#define VARIANT gcmr_portable
#include "variant.h"

const kernels_t *gcmr_kernels(int rank) {
#if defined(__x86_64__) && defined(__GNUC__)
    extern const kernels_t gcmr_avx2, gcmr_avx512;
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f")
                     && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (has_avx512 && rank-- == 0) return &gcmr_avx512;
    if (has_avx2 && rank-- == 0) return &gcmr_avx2;
#endif
    return rank == 0 ? &gcmr_portable : NULL;
}

void gcmr_uniforms(uint64_t key, uint32_t generator, ptrdiff_t tile, double *u) {
    tile_uniforms(key, generator, tile, u);
}
