/* Floats to wide integers, and wide integers to floats. `field/limbs.py` is the reference for the latter. */

/* The integer nearest to |x| / 2^exponent, as a mantissa times 2^shift. Ties go to even. */
INLINE void scale_float(longs x, longs exponent, longs *mantissa, longs *shift) {
    longs field = (x & INFINITY_BITS) >> 52;
    longs whole = unless_zero(field, (x & MANTISSA_MASK) | (MANTISSA_MASK + 1), x & MANTISSA_MASK);
    longs wanted = larger(field, all_longs(1)) - 1075 - exponent;
    *shift = larger(wanted, all_longs(0));
    longs dropped = smaller(*shift - wanted, all_longs(60));
    longs odd = shift_down(whole, dropped) & 1;
    longs just_under_half = shift_up(all_longs(1), dropped) - 1; /* in halves, as is `2 * whole` */
    *mantissa = shift_down(2 * whole + just_under_half + odd, dropped + 1);
}

/* The first 62 bits of a magnitude, the last of them set if anything is lost below; and that bit's position. */
typedef struct {
    longs bits, position;
} leading_bits;

/* The highest limb of a magnitude that is not 0, and its position; the two limbs below it; and all others or'ed. */
typedef struct {
    longs high, position, tail, lost;
    longs negative; /* all ones for a negative integer */
} top_limbs;

/* Limbs are carried, in two's complement, and `stride` vectors apart. */
INLINE top_limbs top_of(const longs *limbs, ptrdiff_t stride, ptrdiff_t count) {
    const longs zero = all_longs(0), negative = limbs[(count - 1) * stride] > INT32_MAX, flip = negative & LIMB_MASK;
    longs carry = negative & 1, last_two = zero, earlier = zero, position = zero;
    top_limbs top = {zero, zero, zero, zero, negative};
    for (ptrdiff_t k = 0; k < count; k++, position += 32) {
        longs sum = (limbs[k * stride] ^ flip) + carry, limb = sum & LIMB_MASK;
        carry = high_limb(sum);
        top.high = unless_zero(limb, limb, top.high);
        top.tail = unless_zero(limb, last_two, top.tail);
        top.lost = unless_zero(limb, earlier, top.lost);
        top.position = unless_zero(limb, position, top.position);
        earlier |= last_two & LIMB_MASK;
        last_two = from_limbs(high_limb(last_two), limb);
    }
    return top;
}

INLINE leading_bits lead(top_limbs top) {
    longs length = (longs)((words)to_doubles(top.high | 1) >> 52) - 1022;
    longs bits = shift_up(top.high, 62 - length) | shift_down(top.tail, length + 2);
    longs lost = top.lost | shift_up(top.tail, 62 - length);
    return (leading_bits){unless_zero(lost, bits | 1, bits), top.position + length - 62};
}

INLINE doubles power_of_two(longs exponent) { return (doubles)((words)(exponent + 1023) << 52); }

/* The bits of the nearest float's magnitude, as a double. */
INLINE longs round_leading(leading_bits x, longs exponent, const rounding_rule *rule) {
    longs scale = exponent + x.position;
    longs dropped = larger(all_longs(62 - rule->digits), rule->least_exponent - scale);
    longs shift = smaller(dropped, all_longs(63));
    longs odd = shift_down(x.bits, shift) & 1;
    longs kept = shift_down(x.bits + (shift_up(all_longs(1), shift - 1) - 1) + odd, shift);
    longs unit = scale + dropped;
    if (rule->digits < 53) /* 2^900 overflows the narrower types */
        return (longs)(to_doubles(kept) * power_of_two(smaller(unit, all_longs(900))));
    /* The top bit of `kept` adds one to the exponent's field, which is right for subnormals too. */
    longs bits = (longs)((words)(unit + 1074) << 52) + (kept & (unit <= 971));
    bits = unless_zero(larger(unit - 971, all_longs(0)), all_longs(INFINITY_BITS), bits);
    return unless_zero(kept, bits, kept);
}

/* The bits of the float nearest to an integer in two's complement times 2^exponent, as a double. */
INLINE longs round_limbs(const longs *limbs, ptrdiff_t stride, ptrdiff_t count, longs exponent,
                         const rounding_rule *rule) {
    const top_limbs top = top_of(limbs, stride, count);
    return round_leading(lead(top), exponent, rule) | (top.negative & INT64_MIN);
}

/* The integer less, and plus, a whole number of at least `error`. Each has two more limbs. */
INLINE void widen(const longs *limbs, ptrdiff_t stride, ptrdiff_t count, doubles error, longs *lower, longs *upper) {
    longs mantissa, shift, borrow = all_longs(0), carry = all_longs(0);
    scale_float((longs)(error + 1) & (error > 0), all_longs(0), &mantissa, &shift);
    longs sign_limb = (limbs[(count - 1) * stride] > INT32_MAX) & LIMB_MASK;
    for (ptrdiff_t k = 0; k < count + 2; k++, shift -= 32) {
        longs limb = k < count ? limbs[k * stride] : sign_limb, step = shift_either_way(mantissa, shift) & LIMB_MASK;
        longs difference = limb - step + borrow, sum = limb + step + carry;
        lower[k] = difference & LIMB_MASK;
        upper[k] = sum & LIMB_MASK;
        borrow = difference < 0;
        carry = high_limb(sum);
    }
}
