/* From the sums of 8-bit dot products back to residues that fit a byte, mod p <= 256.
 *
 * One factor of a term is at most 255. With signed bytes the other is at most 128 in size, so the term is below 2^15
 * in size. Otherwise it is in [0, 2^16).
 */

/* A sum of so many terms is below 2^20 in size, or below 2^27. Without signed bytes it is in [0, 2^21) or [0, 2^28). */
enum { SHORT_SUM = 32, LONG_SUM = 4096 };

typedef struct {
    int32_t p;
    int32_t high_weight; /* 2^16 mod p */
    int32_t offset;      /* the least multiple of p from 2^20 on, or 0 where no sum is negative */
    float reciprocal;
} byte_modulus;

INLINE byte_modulus byte_modulus_of(int32_t p) {
    return (byte_modulus){p, (1 << 16) % p, HAS_SIGNED_BYTES ? round_up(1 << 20, p) : 0, 1.0f / p};
}

/* The residues of sums. A long one is first brought into the range of a short one: below 2^11 2^8 + 2^16 < 2^20 in
 * size, or without signed bytes below 2^12 2^8 + 2^16 < 2^21.
 *
 * With the offset, x is in [0, 2^21 + 256). Then (x + 1/2) / p is at least 1 / (2p) from any integer, and its two
 * roundings move it by about 1 / (4p) at most. So cutting off its fraction gives the true quotient.
 */
INLINE ints residues_of_sums(ints x, byte_modulus m, bool is_long) {
    if (is_long)
        x = (x >> 16) * m.high_weight + (x & 0xFFFF);
    x += m.offset;
    const floats reciprocal = m.reciprocal - (floats){0};
    const floats quotient = fused_floats(__builtin_convertvector(x, floats), reciprocal, reciprocal / 2);
    return x - __builtin_convertvector(quotient, ints) * m.p;
}

/* The residues of the first `vectors` sums, side by side. */
INLINE bytes fold_to_bytes(const ints sums[4], int vectors, byte_modulus m, bool is_long) {
    ints residues[4] = {0};
    UNROLL for (int v = 0; v < vectors; v++) residues[v] = residues_of_sums(sums[v], m, is_long);
    return join_as_bytes(residues);
}
