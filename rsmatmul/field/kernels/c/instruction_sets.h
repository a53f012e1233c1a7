/* The instruction sets that the loops are compiled for. No binding names one.
 *
 * The set NAME has a header NAME.h with the operations of vectors.h, a test `runs_NAME` of the CPU, and a place in
 * FOR_EACH_INSTRUCTION_SET, fastest first. Where the list is empty, an extension builds with no loops and NumPy serves.
 */
#ifndef RSMATMUL_INSTRUCTION_SETS_H
#define RSMATMUL_INSTRUCTION_SETS_H

#include <stdbool.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define HAS_X86 1
#define FOR_EACH_INSTRUCTION_SET(DO) DO(avx512) DO(avx2)

static inline bool runs_avx512(void) {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
}

static inline bool runs_avx2(void) {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
#define HAS_X86 0
#define FOR_EACH_INSTRUCTION_SET(DO)
#endif

enum { MOST_INSTRUCTION_SETS = 2 }; /* on any one architecture */

#endif
