/* The vector operations that conversions need beyond vectors.h. Each instruction set's file defines them. */
INLINE longs larger(longs a, longs b);
INLINE longs smaller(longs a, longs b);
INLINE longs unless_zero(longs test, longs x, longs otherwise); /* x where the test is not 0 */
/* Logical shifts, which give 0 for a count that is negative or past 63. */
INLINE longs shift_up(longs x, longs count);
INLINE longs shift_down(longs x, longs count);
INLINE longs multiply_limbs(longs a, longs b); /* the unsigned product of the low 32 bits of each */
INLINE ints low_limbs(longs a, longs b);       /* the low 32 bits of each slot of a, then of b */
INLINE ints low_bytes(const ints x[4]);        /* the low byte of each slot, of one vector after another */
INLINE doubles unsigned_to_doubles(longs x);   /* any uint64, rounded to nearest */

INLINE longs shift_either_way(longs x, longs up) { return shift_up(x, up) | shift_down(x, -up); }
INLINE longs all_longs(int64_t x) { return x - (longs){0}; }
INLINE ints all_ints(int32_t x) { return x - (ints){0}; }
INLINE longs high_limb(longs x) { return (longs)((words)x >> 32); }
INLINE longs from_limbs(longs low, longs high) { return (longs)((words)high << 32) | (low & LIMB_MASK); }

/* x, with zeros in the slots from `count` up. */
INLINE longs first_slots(longs x, ptrdiff_t count) {
    static const int64_t masks[16] = {-1, -1, -1, -1, -1, -1, -1, -1};
    _Static_assert(SLOTS <= 8, "the masks must cover a vector");
    return x & *(const longs *)(masks + 8 - least(count, 8));
}

INLINE int64_t largest_slot(longs x) {
    int64_t most = x[0];
    for (int slot = 1; slot < SLOTS; slot++)
        most = x[slot] > most ? x[slot] : most;
    return most;
}
