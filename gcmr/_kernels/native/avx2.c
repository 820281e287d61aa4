#if defined(__x86_64__) && defined(__GNUC__)
#define NAME "avx2"
#define VARIANT gcmr_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "variant.h"
#endif
