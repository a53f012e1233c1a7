/* Wide integers to floats. `field/limbs.py` is the reference, and explains the leeway. */

/* The first 62 bits of a magnitude, the last of them set if anything is lost below; and that bit's position. */
typedef struct {
    longs bits, position;
} leading_bits;

/* Limbs are carried, and `stride` vectors apart. `negative` is all ones for a negative integer. */
INLINE leading_bits lead(const longs *limbs, ptrdiff_t stride, ptrdiff_t count, longs negative) {
    const longs zero = all_longs(0), flip = negative & LIMB_MASK;
    longs carry = negative & 1, last_two = zero, earlier = zero;
    longs high = zero, tail = zero, lost = zero, position = zero;
    for (ptrdiff_t k = 0; k < count; k++) {
        longs sum = (limbs[k * stride] ^ flip) + carry, limb = sum & LIMB_MASK;
        carry = high_limb(sum);
        high = unless_zero(limb, limb, high);
        tail = unless_zero(limb, last_two, tail);
        lost = unless_zero(limb, earlier, lost);
        position = unless_zero(limb, all_longs(32 * k), position);
        earlier |= last_two & LIMB_MASK;
        last_two = from_limbs(high_limb(last_two), limb);
    }
    longs length = (longs)((words)to_doubles(high | 1) >> 52) - 1022;
    longs bits = shift_up(high, 62 - length) | shift_down(tail, length + 2);
    lost |= shift_up(tail, 62 - length);
    return (leading_bits){unless_zero(lost, bits | 1, bits), position + length - 62};
}

INLINE doubles power_of_two(longs exponent) { return (doubles)((words)(exponent + 1023) << 52); }

/* The bits of the nearest float's magnitude, as a double. `shift` is set to the leading bits that were dropped. */
INLINE longs round_leading(leading_bits x, longs exponent, const rounding_rule *rule, longs *shift) {
    longs scale = exponent + x.position;
    longs dropped = larger(all_longs(62 - rule->digits), rule->least_exponent - scale);
    *shift = smaller(dropped, all_longs(63));
    longs odd = shift_down(x.bits, *shift) & 1;
    longs kept = shift_down(x.bits + (shift_up(all_longs(1), *shift - 1) - 1) + odd, *shift);
    longs unit = scale + dropped;
    if (rule->digits < 53) /* 2^900 overflows the narrower types */
        return (longs)(to_doubles(kept) * power_of_two(smaller(unit, all_longs(900))));
    /* The top bit of `kept` adds one to the exponent's field, which is right for subnormals too. */
    longs bits = (longs)((words)(unit + 1074) << 52) + (kept & (unit <= 971));
    bits = unless_zero(larger(unit - 971, all_longs(0)), all_longs(INFINITY_BITS), bits);
    return unless_zero(kept, bits, kept);
}

INLINE doubles leeway(leading_bits x, longs shift) {
    longs half = shift_up(all_longs(1), shift - 1);
    longs past_midpoint = x.bits - shift_up(shift_down(x.bits, shift), shift) - half;
    longs units = smaller(smaller(larger(past_midpoint, -past_midpoint), half >> 1), x.bits) - 1;
    return unsigned_to_doubles(larger(units, all_longs(0))) * (1 - 0x1p-50) * power_of_two(x.position);
}
