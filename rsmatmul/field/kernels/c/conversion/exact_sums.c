/* Exact dot products of single rows and columns. It is scalar code, the same for every CPU. */
#include "conversion.h"

#include "reading.h"

/* The number is magnitude 2^(shift - 1074), and shift is at most 2046. */
typedef struct {
    uint64_t magnitude;
    int shift;
    bool negative;
} exact_number;

static inline exact_number read_exactly(const box *b, const char *at) {
    uint64_t word = read_word(at, b->width, b->type);
    bool negative = (b->type == SIGNED || b->type == REAL) && word >> 63;
    if (b->type != REAL)
        return (exact_number){negative ? -word : word, 1074, negative};
    int field = (word & INFINITY_BITS) >> 52;
    uint64_t hidden_bit = field ? MANTISSA_MASK + 1 : 0;
    return (exact_number){(word & MANTISSA_MASK) | hidden_bit, field ? field - 1 : 0, negative};
}

static void carry(int64_t *limbs) {
    for (int k = 0; k + 1 < SUM_LIMBS; k++) {
        limbs[k + 1] += limbs[k] >> 32;
        limbs[k] &= LIMB_MASK;
    }
}

int add_products(const box *a, const box *b, const int64_t *places, ptrdiff_t count, int sign, int64_t *sums) {
    _Static_assert(2 * 2046 / 32 + 5 <= SUM_LIMBS, "a product spans five limbs");
    for (ptrdiff_t n = 0; n < count; n++, places += 3, sums += SUM_LIMBS) {
        for (ptrdiff_t term = 0; term < a->shape[2]; term++) {
            exact_number x = read_exactly(a, place(a, places[0], places[1], term));
            exact_number y = read_exactly(b, place(b, places[0], term, places[2]));
            unsigned __int128 product = (unsigned __int128)x.magnitude * y.magnitude;
            int shift = x.shift + y.shift;
            int64_t *limbs = sums + shift / 32, term_sign = x.negative == y.negative ? sign : -sign;
            limbs[0] += term_sign * (uint32_t)(product << shift % 32);
            product >>= 32 - shift % 32;
            for (int k = 1; k < 5; k++, product >>= 32)
                limbs[k] += term_sign * (uint32_t)product;
            if (term % 65536 == 65535) /* each term adds less than 2^32 to a limb */
                carry(sums);
        }
        carry(sums);
    }
    return 0;
}
