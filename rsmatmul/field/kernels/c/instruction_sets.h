/* The instruction sets that the loops are compiled for. No binding names one.
 *
 * The set SET has a header SET.h with the operations of vectors.h, a file SET.c in each extension, a test `runs_SET`
 * of the CPU, and a place in FOR_EACH_INSTRUCTION_SET, fastest first, beside the name that users know it by. The file
 * of another architecture's set compiles to nothing. Where the list is empty, NumPy serves.
 */
#ifndef RSMATMUL_INSTRUCTION_SETS_H
#define RSMATMUL_INSTRUCTION_SETS_H

#include <stdbool.h>

enum { MOST_INSTRUCTION_SETS = 3 }; /* on any one architecture */

#if defined(__GNUC__) && defined(__x86_64__)
#include <cpuid.h>
#ifdef __APPLE__
#include <stdio.h>
#include <sys/utsname.h>
#endif

#define HAS_X86 1

/* Compilers have known AVX-VNNI since GCC 11 and Clang 12, which brought this header. */
#if __has_include(<avxvnniintrin.h>)
#define HAS_AVX_VNNI 1
#define FOR_EACH_INSTRUCTION_SET(DO) DO(avx512, "avx512-vnni") DO(avx_vnni, "avx-vnni") DO(avx2, "avx2")
#else
#define FOR_EACH_INSTRUCTION_SET(DO) DO(avx512, "avx512-vnni") DO(avx2, "avx2")
#endif

/* Before Darwin 21.3, which is macOS 12.2, the return from a signal handler can corrupt AVX-512's mask registers. */
static inline bool keeps_mask_registers(void) {
#ifdef __APPLE__
    struct utsname system;
    int major, minor;
    return uname(&system) == 0 && sscanf(system.release, "%d.%d", &major, &minor) == 2 && 100 * major + minor >= 2103;
#else
    return true;
#endif
}

static inline bool runs_avx512(void) {
    __builtin_cpu_init();
    return keeps_mask_registers() && __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
}

static inline bool runs_avx2(void) {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

/* This asks the CPU itself, since `__builtin_cpu_supports` lacks the feature in older versions of Clang. */
static inline bool runs_avx_vnni(void) {
#if defined(RSMATMUL_VNNI_AS_AVX2) /* see avx_vnni.h */
    return runs_avx2();
#elif defined(RSMATMUL_VNNI_AS_AVX512VL)
    return runs_avx512();
#else
    enum { LEAF = 7, SUBLEAF = 1, AVX_VNNI_IN_EAX = 1 << 4 };
    unsigned eax, ebx, ecx, edx;
    return runs_avx2() && __get_cpuid_count(LEAF, SUBLEAF, &eax, &ebx, &ecx, &edx) && (eax & AVX_VNNI_IN_EAX);
#endif
}

#elif defined(__GNUC__) && defined(__aarch64__) && defined(__AARCH64EL__)
#ifdef __linux__
#include <sys/auxv.h>
#endif

#define HAS_ARM 1
#define FOR_EACH_INSTRUCTION_SET(DO) DO(neon, "neon")

static inline bool runs_neon(void) {
#if defined(__ARM_FEATURE_DOTPROD) /* Every CPU that the compiler was told to serve has them, as on Apple silicon. */
    return true;
#elif defined(HWCAP_ASIMDDP)
    return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#else
    return false;
#endif
}

#else
#define FOR_EACH_INSTRUCTION_SET(DO)
#endif

#endif
