#if defined(__x86_64__) && defined(__GNUC__)
#define NAME "avx512"
#define VARIANT gcmr_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma")))
#include "variant.h"
#endif
