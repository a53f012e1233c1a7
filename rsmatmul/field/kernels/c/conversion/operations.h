/* The conversions build these operations from those of ../vectors.h. */
INLINE longs shift_either_way(longs x, longs up) { return shift_up(x, up) | shift_down(x, -up); }
INLINE longs all_longs(int64_t x) { return x - (longs){0}; }
INLINE ints all_ints(int32_t x) { return x - (ints){0}; }
INLINE longs high_limb(longs x) { return (longs)((words)x >> 32); }
INLINE longs from_limbs(longs low, longs high) { return (longs)((words)high << 32) | (low & LIMB_MASK); }

/* The low byte of each slot, of one vector after another. */
INLINE bytes low_bytes(const ints x[4]) {
    const ints lows[4] = {x[0] & 0xFF, x[1] & 0xFF, x[2] & 0xFF, x[3] & 0xFF};
    return join_as_bytes(lows);
}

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
