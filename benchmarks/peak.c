/* Prints the CPU's peak multiply-adds a second for each instruction, from registers alone. */
#include <stdio.h>
#include <time.h>

#define TWELVE(op, r)                                                                                       \
    op r "0\n" op r "1\n" op r "2\n" op r "3\n" op r "4\n" op r "5\n" op r "6\n" op r "7\n" op r "8\n" op r \
         "9\n" op r "10\n" op r "11\n"

#define MEASURE(name, op, r, each)                                              \
    do {                                                                        \
        double best = 1e9;                                                      \
        for (int round = 0; round < 5; round++) {                               \
            clock_t start = clock();                                            \
            __asm__ volatile("vzeroall");                                       \
            for (long i = 0; i < 20000000; i++)                                 \
                __asm__ volatile(TWELVE(op " " r "14, " r "15, ", r) ::: "memory"); \
            __asm__ volatile("vzeroall");                                       \
            double taken = (double)(clock() - start) / CLOCKS_PER_SEC;          \
            best = taken < best ? taken : best;                                 \
        }                                                                       \
        printf("%s %g\n", name, 20000000.0 * 12 * each / best);                 \
    } while (0)

int main(void) {
    if (__builtin_cpu_supports("avx512vnni")) {
        MEASURE("float64", "vfmadd231pd", "%%zmm", 8);
        MEASURE("8-bit", "vpdpbusd", "%%zmm", 64);
        MEASURE("16-bit", "vpdpwssd", "%%zmm", 32);
    } else if (__builtin_cpu_supports("avx2")) {
        MEASURE("float64", "vfmadd231pd", "%%ymm", 4);
        MEASURE("16-bit", "vpmaddwd", "%%ymm", 16);
    }
    if (__builtin_cpu_supports("avx512ifma"))
        MEASURE("IFMA", "vpmadd52luq", "%%zmm", 8);
    return 0;
}
