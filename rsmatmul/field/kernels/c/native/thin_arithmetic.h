/* The arithmetic of the thin loops.
 *
 * One operand is small, and the other is read once, straight from memory, without packing. The
 * small one is centred, so a term is below p/2 times the largest entry of the large one.
 */

typedef enum {
    IN_DOUBLES, /* while the sums stay below 2^51 */
    IN_HALVES,  /* wide sums of 32-bit pieces: a term adds below 2^31 to the quotient */
} arithmetic;

static arithmetic arithmetic_for(int64_t p, int in_width, ptrdiff_t terms) {
    double largest = in_width < 8 ? least(p, (int64_t)1 << 8 * in_width) : p;
    return terms * largest * (p / 2) + p < 0x1p51 ? IN_DOUBLES : IN_HALVES;
}

/* Entries of the large operand. IN_DOUBLES uses only `real_low`, and keeps a sum in a wide_sum's quotient. */
typedef struct {
    longs low, high;
    doubles real_low, real_high;
} operand;

INLINE operand load_operand(const char *at, int width, arithmetic mode) {
    operand x = {0};
    x.low = load_longs(at, width, false);
    if (mode == IN_HALVES && width == 8) {
        x.high = (longs)((words)x.low >> 32);
        x.low &= 0xFFFFFFFF;
        x.real_high = to_doubles(x.high);
    }
    x.real_low = to_doubles(x.low);
    return x;
}
