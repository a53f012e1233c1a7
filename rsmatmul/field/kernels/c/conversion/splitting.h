/* From numbers to residues.
 *
 * A run of entries is cut once into 32-bit limbs, in two's complement. Then each prime takes the sum of the limbs
 * times powers of two mod p, in one of three ways, by its size.
 */

enum { MOST_LIMBS = MOST_BITS / 32 + 1, MOST_BALANCED_LIMBS = 1024 / 32 - 1, LONGEST_RUN = 256 };
enum { PLANES_PER_LIMB = HAS_BYTE_PRODUCTS ? 1 : 2, BYTE_VECTORS = 4, SUM_VECTORS = 4 };

typedef enum { BY_BYTES, BY_DOUBLES, BY_WIDE_SUMS } method;

typedef struct {
    method method;
    int limbs;
    ptrdiff_t run;     /* entries at a time */
    bool is_signed;    /* whether the top limb is */
    bool is_balanced;  /* whether all limbs are signed, and `split_balanced` makes them */
    int32_t *planes;   /* `run` entries for each limb: as `store_limb` leaves them */
    double *reals;     /* the same as doubles, unless BY_BYTES */
} splitter;

/* The integer is `constant` plus the sum of its planes times their weights, mod p. */
typedef struct {
    int64_t p, constant;
    double reciprocal;
    float rounder; /* see `sum_bytes` */
    int32_t *packed;      /* BY_BYTES: the weights of a plane's elements, packed as they are */
    double *reals;        /* BY_DOUBLES */
    wide_factor *factors; /* BY_WIDE_SUMS */
} prime_weights;

/* Bytes must be unsigned and the others signed, so a limb of the wrong sort is moved by 2^31. */
INLINE bool is_moved(const splitter *s, int limb) {
    bool limb_is_signed = s->is_balanced || (s->is_signed && limb == s->limbs - 1);
    return limb_is_signed == (s->method == BY_BYTES);
}

INLINE void store_limb(const splitter *s, int limb, ptrdiff_t at, ints x) {
    x ^= is_moved(s, limb) ? INT32_MIN : 0;
    if (s->method != BY_BYTES || HAS_BYTE_PRODUCTS) {
        *(ints *)(s->planes + limb * s->run + at) = x;
    } else { /* the even bytes and the odd ones, each as 16 bits */
        *(ints *)(s->planes + 2 * limb * s->run + at) = x & 0x00FF00FF;
        *(ints *)(s->planes + (2 * limb + 1) * s->run + at) = (x >> 8) & 0x00FF00FF;
    }
}

static void split_integers(splitter s, const int64_t *from, ptrdiff_t count) {
    for (ptrdiff_t at = 0; at < count; at += INT_SLOTS) {
        const longs *x = (const longs *)(from + at);
        store_limb(&s, 0, at, low_limbs(x[0], x[1]));
        if (s.limbs > 1)
            store_limb(&s, 1, at, low_limbs(high_limb(x[0]), high_limb(x[1])));
    }
}

static void split_floats(splitter s, const int64_t *from, const int64_t *exponents, ptrdiff_t count) {
    for (ptrdiff_t at = 0; at < count; at += INT_SLOTS) {
        const longs *x = (const longs *)(from + at);
        longs mantissa[2], shift[2];
        UNROLL for (int half = 0; half < 2; half++)
            scale_float(x[half], ((const longs *)(exponents + at))[half], &mantissa[half], &shift[half]);
        /* To negate, flip all bits and add one. The carry is held as -1. */
        ints negative = low_limbs(high_limb(x[0]), high_limb(x[1])) >> 31, carry = negative;
        for (int limb = 0; limb < s.limbs; limb++) {
            longs moved[2];
            UNROLL for (int half = 0; half < 2; half++) {
                moved[half] = shift_either_way(mantissa[half], shift[half]);
                shift[half] -= 32;
            }
            ints bits = (ints)((int_bits)(low_limbs(moved[0], moved[1]) ^ negative) - (int_bits)carry);
            carry &= bits == 0;
            store_limb(&s, limb, at, bits);
        }
    }
}

/* Floats straight to `reals`, as limbs of at most 2^31 in size. The integer is below 2^(32 limbs - 1), and so a double.
 *
 * Each limb is the nearest integer to what is left over its weight, and taking it away is exact. The higher limbs are
 * even multiples of 1, so the last rounding is that of the whole number. Scaling takes two factors, since one may not
 * fit a double. For an exponent of at most 2044 in size, `down` is from 2 to 4090, so each half of it is the biased
 * exponent of a normal double. Past that range, or where the product underflows, the integer is zero anyway. */
static void split_balanced(splitter s, const int64_t *from, const int64_t *exponents, ptrdiff_t count) {
    for (ptrdiff_t at = 0; at < count; at += SLOTS) {
        const longs exponent = smaller(larger(*(const longs *)(exponents + at), all_longs(-2044)), all_longs(2044));
        const longs down = 2 * 1023 - exponent, half = (longs)((words)down >> 1);
        const doubles x = (doubles)*(const longs *)(from + at) * (doubles)((words)half << 52);
        *(doubles *)(s.reals + at) = x * (doubles)((words)(down - half) << 52);
    }
    for (int limb = s.limbs - 1; limb >= 0; limb--) {
        const doubles weight = power_of_two(all_longs(32 * limb)), share = power_of_two(all_longs(-32 * limb));
        for (ptrdiff_t at = 0; at < count; at += SLOTS) {
            const doubles rest = *(doubles *)(s.reals + at), digit = fused(rest, share, all(ROUNDER)) - ROUNDER;
            *(doubles *)(s.reals + at) = fused(digit, -weight, rest);
            *(doubles *)(s.reals + limb * s.run + at) = digit;
        }
    }
}

/* For odd p < 2^8. With 16 limbs at most, the sum S of bytes times centred weights is below 2^21 in size. Unsigned
 * weights give a sum in [0, 1020 limbs p), and there the constant takes 510 limbs p away, for the same bound. So a
 * float holds S, and S / p is found to within 1 / (8p). That rounds to the right q, as p is odd. The constant includes
 * -(p - 1) / 2, so S - q p + (p - 1) / 2 is the residue. Adding `rounder` leaves q + c in the low 16 bits of the
 * float, where -c p = (p - 1) / 2 mod 2^16, and the residue needs only its low bits. */
INLINE void sum_bytes(const splitter *s, const prime_weights *w, ptrdiff_t count, int limbs, char *restrict out) {
    const floats reciprocal = (float)w->reciprocal - (floats){0}, rounder = w->rounder - (floats){0};
    const ints minus_p = all_ints((uint16_t)-w->p), constant = all_ints(w->constant);
    const int32_t *planes = s->planes, *weights = w->packed;
    const ptrdiff_t run = s->run;
    for (ptrdiff_t at = 0; at < count; at += BYTE_VECTORS * INT_SLOTS) {
        ints sums[BYTE_VECTORS];
        UNROLL for (int v = 0; v < BYTE_VECTORS; v++)
            sums[v] = constant;
        for (int plane = 0; plane < limbs * PLANES_PER_LIMB; plane++) {
            const ints *elements = (const ints *)(planes + plane * run + at);
            UNROLL for (int v = 0; v < BYTE_VECTORS; v++)
                sums[v] = dot_accumulate(sums[v], elements[v], all_ints(weights[plane]), PLANES_PER_LIMB);
        }
        UNROLL for (int v = 0; v < BYTE_VECTORS; v++) {
            floats quotient = fused_floats(__builtin_convertvector(sums[v], floats), reciprocal, rounder);
            if (HAS_SHORT_PRODUCTS)
                sums[v] = dot_accumulate(sums[v], (ints)quotient, minus_p, 2);
            else
                sums[v] = (ints)((int_bits)sums[v] + (int_bits)quotient * (int_bits)minus_p);
        }
        *(bytes *)(out + at) = low_bytes(sums);
    }
}

/* For odd p with (limbs + 1) p <= 2^22. A limb is at most 2^31 in size and a weight p / 2, so the sum is below 2^52,
 * and `shrink` leaves at most (p - 1) / 2 in size. The constant includes -(p - 1) / 2, so adding that gives the residue. */
INLINE void sum_doubles(const splitter *s, const prime_weights *w, ptrdiff_t count, int width, char *restrict out) {
    const double p = w->p, reciprocal = w->reciprocal, constant = w->constant, *reals = s->reals, *weights = w->reals;
    const ptrdiff_t run = s->run;
    for (ptrdiff_t at = 0; at < count; at += 2 * SUM_VECTORS * SLOTS) {
        doubles sums[2 * SUM_VECTORS];
        UNROLL for (int v = 0; v < 2 * SUM_VECTORS; v++)
            sums[v] = all(constant);
        for (int limb = 0; limb < s->limbs; limb++) {
            const doubles *values = (const doubles *)(reals + limb * run + at);
            UNROLL for (int v = 0; v < 2 * SUM_VECTORS; v++)
                sums[v] = fused(values[v], all(weights[limb]), sums[v]);
        }
        longs residues[2 * SUM_VECTORS]; /* in their low 32 bits */
        UNROLL for (int v = 0; v < 2 * SUM_VECTORS; v++)
            residues[v] = (longs)(shrink(sums[v], p, reciprocal) + (ROUNDER + (p - 1) / 2));
        UNROLL for (int v = 0; v < 2 * SUM_VECTORS; v++) {
            if (width != 2)
                store_longs(out + (at + v * SLOTS) * width, width, residues[v] & LIMB_MASK);
            else if (v % 4 == 0)
                *(bytes *)(out + (at + v * SLOTS) * 2) =
                    join_as_shorts(low_limbs(residues[v], residues[v + 1]), low_limbs(residues[v + 2], residues[v + 3]));
        }
    }
}

/* For any p. The quotient is below 2^37 in size, so its 270 roundings move it by less than 2^-7. */
INLINE void sum_wide(const splitter *s, const prime_weights *w, ptrdiff_t count, int width, char *restrict out) {
    const wide_sum constant = {(words)all_longs(w->constant), all(w->constant * w->reciprocal)};
    for (ptrdiff_t at = 0; at < count; at += SUM_VECTORS * SLOTS) {
        wide_sum sums[SUM_VECTORS];
        UNROLL for (int v = 0; v < SUM_VECTORS; v++)
            sums[v] = constant;
        for (int limb = 0; limb < s->limbs; limb++) {
            UNROLL for (int v = 0; v < SUM_VECTORS; v++) {
                ptrdiff_t index = limb * s->run + at + v * SLOTS;
                longs whole = load_longs(s->planes + index, 4, true);
                sums[v] = wide_add(sums[v], whole, *(const doubles *)(s->reals + index), w->factors[limb]);
            }
        }
        UNROLL for (int v = 0; v < SUM_VECTORS; v++)
            store_longs(out + (at + v * SLOTS) * width, width, wide_residues(sums[v], w->p));
    }
}

INLINE void sum_limbs(const splitter *s, const prime_weights *w, ptrdiff_t count, int width, char *out) {
    if (s->method == BY_BYTES && s->limbs <= 2)
        s->limbs == 1 ? sum_bytes(s, w, count, 1, out) : sum_bytes(s, w, count, 2, out);
    else if (s->method == BY_BYTES)
        s->limbs == 3 ? sum_bytes(s, w, count, 3, out) : sum_bytes(s, w, count, s->limbs, out);
    else if (s->method == BY_DOUBLES)
        width == 2 ? sum_doubles(s, w, count, 2, out) : sum_doubles(s, w, count, width, out);
    else
        width == 8 ? sum_wide(s, w, count, 8, out) : sum_wide(s, w, count, width, out);
}

INLINE int64_t times_power_of_two(int64_t x, int bits, int64_t p) {
    return ((unsigned __int128)x << bits) % (uint64_t)p;
}

static void pack_byte_weights(const prime_weights *w, int limb, int64_t power) {
    uint32_t packed[2] = {0, 0};
    for (int byte = 0; byte < 4; byte++, power = (power << 8) % w->p) {
        if (HAS_BYTE_PRODUCTS)
            packed[0] |= (uint32_t)(uint8_t)(HAS_SIGNED_BYTES ? centred(power, w->p) : power) << 8 * byte;
        else
            packed[byte % 2] |= (uint32_t)(uint16_t)centred(power, w->p) << 16 * (byte / 2);
    }
    memcpy(w->packed + limb * PLANES_PER_LIMB, packed, PLANES_PER_LIMB * sizeof *packed);
}

/* `room` holds a wide factor for each limb. */
static prime_weights weigh(const splitter *s, int64_t p, void *room) {
    prime_weights w = {.p = p, .reciprocal = 1.0 / p, .packed = room, .reals = room, .factors = room};
    int64_t power = 1, moves = 0;
    for (int limb = 0; limb < s->limbs; limb++, power = times_power_of_two(power, 32, p)) {
        if (is_moved(s, limb))
            moves = ((uint64_t)moves + times_power_of_two(power, 31, p)) % p;
        if (s->method == BY_BYTES)
            pack_byte_weights(&w, limb, power);
        else if (s->method == BY_DOUBLES)
            w.reals[limb] = centred(power, p);
        else
            w.factors[limb] = factor_of(centred(power, p), p);
    }
    w.constant = s->method == BY_BYTES     ? -moves - (p - 1) / 2
                 : s->method == BY_DOUBLES ? moves - (p - 1) / 2
                                           : centred(moves, p);
    if (s->method == BY_BYTES) {
        w.constant -= HAS_SIGNED_BYTES ? 0 : 510 * s->limbs * p;
        uint32_t inverse = p; /* right to 3 bits, which each of Newton's steps doubles */
        for (int round = 0; round < 3; round++)
            inverse *= 2 - (uint32_t)p * inverse;
        w.rounder = 0x1.8p23f + (uint16_t)(-inverse * (uint32_t)((p - 1) / 2));
    }
    return w;
}

static splitter plan_splitter(const box *values, int bits, const int64_t *primes, const box_list *out) {
    splitter s = {.limbs = bits / 32 + 1, .is_signed = values->type == REAL || values->type == SIGNED};
    if (values->type != REAL)
        s.limbs = least(s.limbs, values->width == 8 ? 2 : 1);
    s.run = s.limbs <= 8 ? LONGEST_RUN : GROUP;
    s.method = out->first.width == 1 && s.limbs <= 16 ? BY_BYTES : BY_DOUBLES;
    for (ptrdiff_t i = 0; i < out->count; i++) {
        if (primes[i] > (1 << 22) / (s.limbs + 1) || primes[i] % 2 == 0)
            s.method = BY_WIDE_SUMS;
        else if (s.method == BY_BYTES && primes[i] > 255)
            s.method = BY_DOUBLES;
    }
    s.is_balanced = values->type == REAL && s.method == BY_DOUBLES && s.limbs <= MOST_BALANCED_LIMBS;
    return s;
}

/* Every prime's residues of the entries from `first` on, which the splitter holds. The next run goes to `later`. */
static void write_run(const splitter *s, const prime_weights *weights, const box_list *out, patch at, ptrdiff_t first,
                      ptrdiff_t count, const char *later) {
    _Alignas(CACHE_LINE) char spare[LONGEST_RUN * 8];
    const box *b = &out->first;
    const ptrdiff_t column = first % at.width;
    char *start = entry_of(b, at, first);
    const bool together = is_one_run(b, at) || column + count <= at.width;
    const bool is_direct = together && count % GROUP == 0;
    for (ptrdiff_t i = 0; i < out->count; i++) {
        char *to = start + i * out->stride;
        prefetch_run(later + i * out->stride, count * b->width);
        sum_limbs(s, &weights[i], count, b->width, is_direct ? to : spare);
        if (is_direct)
            continue;
        ptrdiff_t done = together ? count : at.width - column;
        memcpy(to, spare, done * b->width);
        for (ptrdiff_t below = 1; done < count; done += at.width, below++) {
            char *row = to + below * b->strides[1] - column * b->width;
            memcpy(row, spare + done * b->width, least(at.width, count - done) * b->width);
        }
    }
}

static int residues(const box *values, int axis, const box *exponents, int bits, const int64_t *primes,
                    const box_list *out, const box *facts) {
    splitter s = plan_splitter(values, bits, primes, out);
    const ptrdiff_t buffer_entries = PATCH_ENTRIES + GROUP, plane_entries = s.limbs * s.run;
    int64_t *buffer = allocate(8 * (2 * buffer_entries + 2 * plane_entries));
    prime_weights *weights = malloc(out->count * (sizeof(prime_weights) + s.limbs * sizeof(wide_factor)));
    if (!buffer || !weights) {
        free(buffer);
        free(weights);
        return -1;
    }
    int64_t *spread = memset(buffer + buffer_entries, 0, 8 * buffer_entries);
    s.planes = (int32_t *)(spread + buffer_entries);
    s.reals = (double *)(spread + buffer_entries + plane_entries);
    for (ptrdiff_t i = 0; i < out->count; i++)
        weights[i] = weigh(&s, primes[i], (wide_factor *)(weights + out->count) + i * s.limbs);

    for (walk w = start_walk(values->shape, PATCH_ENTRIES, is_turned(values)); step(&w);) {
        read_patch(values, w.at, buffer);
        if (facts->data)
            measure_patch(buffer, w.at, values->type, axis, facts);
        if (values->type == REAL)
            spread_exponents(axis == 2 ? exponents : NULL, axis == 1 ? exponents : NULL, w.at, spread);
        const ptrdiff_t entries = w.at.height * w.at.width;
        const patch next = upcoming(w);
        for (ptrdiff_t first = 0; first < entries; first += s.run) {
            const ptrdiff_t count = least(s.run, entries - first), padded = round_up(count, GROUP);
            prefetch_share(values, next, first, first + count, entries);
            const char *later = first + count < entries ? entry_of(&out->first, w.at, first + count)
                                                        : entry_of(&out->first, next, 0);
            if (s.is_balanced)
                split_balanced(s, buffer + first, spread + first, padded);
            else if (values->type == REAL)
                split_floats(s, buffer + first, spread + first, padded);
            else
                split_integers(s, buffer + first, padded);
            for (int limb = 0; s.method != BY_BYTES && !s.is_balanced && limb < s.limbs; limb++)
                for (ptrdiff_t at = limb * s.run; at < limb * s.run + padded; at += SLOTS)
                    *(doubles *)(s.reals + at) = load_sums(s.planes + at);
            write_run(&s, weights, out, w.at, first, count, later);
        }
    }
    free(buffer);
    free(weights);
    return 0;
}
