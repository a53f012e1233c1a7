/* The dot products of vectors.h in plain AVX2. */

/* As assembly, so that all sums stay in registers. */
INLINE ints dot_shorts(ints sums, ints a, ints b) {
    ints pairs;
    __asm__("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+x"(sums), "=&x"(pairs) : "x"(a), "x"(b));
    return sums;
}

INLINE ints dot_accumulate(ints sums, ints a, ints b, int element_bytes) {
    if (element_bytes == 2)
        return dot_shorts(sums, a, b);
    /* AVX2's own 8-bit product saturates, so the even and the odd bytes are widened. */
    ints even_b = (ints)_mm256_srai_epi16(_mm256_slli_epi16((__m256i)b, 8), 8);
    sums = dot_shorts(sums, a & 0x00FF00FF, even_b);
    return dot_shorts(sums, (ints)_mm256_srli_epi16((__m256i)a, 8), (ints)_mm256_srai_epi16((__m256i)b, 8));
}
