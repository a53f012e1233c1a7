/* From residues to numbers. `conversion/basis.py` has the mathematics. */

/* Each step has a long chain of dependent instructions. So it takes a whole batch of vectors before the next step does,
 * and the CPU can overlap their chains. */
enum { JOIN_RUN = 256, JOIN_VECTORS = 8, JOIN_ENTRIES = JOIN_VECTORS * SLOTS, TABLE_VECTORS = REGISTERS / 8 };

_Static_assert(JOIN_RUN % JOIN_ENTRIES == 0 && JOIN_VECTORS % TABLE_VECTORS == 0, "a run must have whole batches");

typedef struct {
    const remainder_table *table;
    joining *how;
    int digit_width; /* 1 or 2 bytes */
    char *digits;    /* JOIN_RUN of each */
    longs *sums;     /* JOIN_VECTORS for each column of the table; the first column's hold doubles */
    longs *ends;     /* the limbs of two wider integers */
    _Alignas(CACHE_LINE) int64_t exponents[JOIN_RUN + GROUP], results[JOIN_RUN], flags[JOIN_RUN];
    double errors[JOIN_RUN];
    longs largest, outliers;
} joiner;

/* Copy a patch of every prime's residues, as digits. Zeros follow, which stand for the integer 0. */
static void read_digits(joiner *j, const box_list *residues, patch at, patch next) {
    _Alignas(CACHE_LINE) char spare[JOIN_RUN * 8];
    const box *b = &residues->first;
    const ptrdiff_t count = at.height * at.width, padded = round_up(count, JOIN_ENTRIES), width = b->width;
    const ptrdiff_t each = j->table->digits / residues->count, rows = is_one_run(b, at) ? 1 : at.height;
    const ptrdiff_t row_bytes = count / rows * width;
    for (ptrdiff_t i = 0; i < residues->count; i++) {
        const char *from = place(b, at.matrix, at.row, at.column) + i * residues->stride;
        char *digits = j->digits + i * each * JOIN_RUN * j->digit_width, *to = width <= 2 ? digits : spare;
        for (ptrdiff_t row = 0; row < rows; row++)
            memcpy(to + row * row_bytes, from + row * b->strides[1], row_bytes);
        prefetch_run(place(b, next.matrix, next.row, next.column) + i * residues->stride, row_bytes);
        if (padded > count)
            memset(to + count * width, 0, (padded - count) * width);
        for (ptrdiff_t n = 0; width > 2 && n < padded; n += SLOTS) {
            words residue = (words)load_longs(spare + n * width, width, false);
            for (ptrdiff_t digit = 0; digit < each; digit++, residue >>= 16)
                store_longs(digits + (digit * JOIN_RUN + n) * 2, 2, (longs)residue & 0xFFFF);
        }
    }
}

/* The digits times some columns of the table. A digit times a limb is below 2^48, or 2^40 for a byte, so
 * `at_once` of them stay below 2^52. On top of 2^52, that sum is exact and can be read off the mantissa. */
INLINE void sum_columns(joiner *j, ptrdiff_t at, ptrdiff_t first, bool has_ratios, int columns, int digit_width) {
    const remainder_table *table = j->table;
    const ptrdiff_t at_once = digit_width == 1 ? 4096 : 16;
    longs *restrict totals = j->sums + first * JOIN_VECTORS + at % JOIN_ENTRIES / SLOTS;
    for (ptrdiff_t start = 0; start < table->digits; start += at_once) {
        doubles sums[2 * TABLE_STEP][TABLE_VECTORS];
        UNROLL for (int c = 0; c < columns; c++) {
            UNROLL for (int v = 0; v < TABLE_VECTORS; v++)
                sums[c][v] = all(has_ratios && c == 0 ? 0 : 0x1p52);
        }
        for (ptrdiff_t digit = start; digit < least(start + at_once, table->digits); digit++) {
            const char *from = j->digits + (digit * JOIN_RUN + at) * digit_width;
            const double *row = table->entries + digit * table->pitch + first;
            doubles digits[TABLE_VECTORS];
            UNROLL for (int v = 0; v < TABLE_VECTORS; v++)
                digits[v] = to_doubles(load_longs(from + v * SLOTS * digit_width, digit_width, false));
            UNROLL for (int c = 0; c < columns; c++) {
                UNROLL for (int v = 0; v < TABLE_VECTORS; v++)
                    sums[c][v] = fused(digits[v], all(row[c]), sums[c][v]);
            }
        }
        UNROLL for (int c = 0; c < columns; c++) {
            UNROLL for (int v = 0; v < TABLE_VECTORS; v++) {
                longs *total = &totals[c * JOIN_VECTORS + v], before = start ? *total : all_longs(0);
                if (has_ratios && c == 0)
                    *total = (longs)((doubles)before + sums[c][v]);
                else
                    *total = before + ((longs)sums[c][v] & MANTISSA_MASK);
            }
        }
    }
}

INLINE void sum_table(joiner *j, ptrdiff_t at, int digit_width) {
    const ptrdiff_t pitch = j->table->pitch, most = 2 * TABLE_STEP;
    if (pitch < most)
        sum_columns(j, at, 0, true, TABLE_STEP, digit_width);
    else
        sum_columns(j, at, 0, true, most, digit_width);
    for (ptrdiff_t first = most; first < pitch; first += most) {
        if (pitch - first < most)
            sum_columns(j, at, first, false, TABLE_STEP, digit_width);
        else
            sum_columns(j, at, first, false, most, digit_width);
    }
}

/* Take q M from a batch's sums, and carry. Sums and q times a limb are each below 2^60. Leaves the last carries. */
INLINE void carry_limbs(const remainder_table *table, longs *sums, longs carries[JOIN_VECTORS]) {
    const double *minus_range = table->entries + table->digits * table->pitch;
    const ptrdiff_t limbs = table->limbs;
    UNROLL for (int v = 0; v < JOIN_VECTORS; v++) {
        sums[v] = nearest_longs((doubles)sums[v]);
        carries[v] = all_longs(0);
    }
    for (ptrdiff_t k = 1; k <= limbs; k++) {
        const longs factor = nearest_longs(all(minus_range[k]));
        UNROLL for (int v = 0; v < JOIN_VECTORS; v++) {
            longs sum = sums[k * JOIN_VECTORS + v] + multiply_limbs(sums[v], factor) + carries[v];
            sums[k * JOIN_VECTORS + v] = sum & LIMB_MASK;
            carries[v] = high_limb(sum);
        }
    }
}

/* Rounding is monotonic, so it is certain if both ends of the error's range give the same bits. */
static __attribute__((noinline)) longs round_if_certain(joiner *j, const longs *limbs, longs exponent, ptrdiff_t at) {
    const ptrdiff_t count = j->table->limbs + 2;
    longs *lower = j->ends, *upper = j->ends + count;
    widen(limbs, JOIN_VECTORS, j->table->limbs, *(const doubles *)(j->errors + at), lower, upper);
    longs bits = round_limbs(lower, 1, count, exponent, &j->how->rounding);
    longs certain = bits == round_limbs(upper, 1, count, exponent, &j->how->rounding);
    *(longs *)(j->flags + at) = certain + 1;
    return bits & certain;
}

INLINE void as_floats(joiner *j, const longs *limbs, ptrdiff_t first) {
    const rounding_rule rule = {.digits = j->how->rounding.digits, .least_exponent = j->how->rounding.least_exponent};
    const longs *exponents = (const longs *)(j->exponents + first);
    const ptrdiff_t count = j->table->limbs;
    longs *results = (longs *)(j->results + first), largest = j->largest;
    if (j->how->rounding.flags.data) {
        for (int v = 0; v < JOIN_VECTORS; v++)
            results[v] = round_if_certain(j, limbs + v, exponents[v], first + v * SLOTS);
    } else {
        top_limbs tops[JOIN_VECTORS];
        leading_bits leads[JOIN_VECTORS];
        for (int v = 0; v < JOIN_VECTORS; v++)
            tops[v] = top_of(limbs + v, JOIN_VECTORS, count);
        for (int v = 0; v < JOIN_VECTORS; v++)
            leads[v] = lead(tops[v]);
        for (int v = 0; v < JOIN_VECTORS; v++)
            results[v] = round_leading(leads[v], exponents[v], &rule) | (tops[v].negative & INT64_MIN);
    }
    for (int v = 0; v < JOIN_VECTORS; v++)
        largest = larger(largest, results[v] & INT64_MAX);
    j->largest = largest;
}

INLINE longs as_word(joiner *j, const longs *limbs, longs negative) {
    const ptrdiff_t count = j->table->limbs;
    longs word = from_limbs(limbs[0], count > 1 ? limbs[JOIN_VECTORS] : negative);
    j->outliers |= j->how->out.type == SIGNED ? negative ^ (word < 0) : negative;
    for (ptrdiff_t k = 2; k < count; k++)
        j->outliers |= limbs[k * JOIN_VECTORS] ^ (negative & LIMB_MASK);
    return word;
}

/* The number is below 2^29 times the modulus, so the estimated multiple leaves less than the modulus in size. */
INLINE longs as_residue(uint64_t modulus, longs low, longs high) {
    if (modulus == 0)
        return from_limbs(low, high);
    doubles estimate = fused(unsigned_to_doubles(high), all(0x1p32), to_doubles(low)) * (1.0 / modulus);
    longs quotient = nearest_longs(estimate);
    low -= multiply_limbs(quotient, all_longs(modulus & LIMB_MASK));
    high += (low >> 32) - multiply_limbs(quotient, all_longs(modulus >> 32));
    return (longs)((words)from_limbs(low, high) + ((words)(high < 0) & modulus));
}

static void write_limbs(const joiner *j, const longs *limbs, ptrdiff_t first, ptrdiff_t count) {
    for (ptrdiff_t slot = 0; slot < least(count, SLOTS); slot++) {
        uint32_t *to = (uint32_t *)place(&j->how->out, 0, first + slot, 0);
        for (ptrdiff_t k = 0; k < j->table->limbs; k++)
            to[k] = limbs[k * JOIN_VECTORS][slot];
    }
}

/* Fills `results`, but limbs go straight out, as the entries from `done` on. */
INLINE void join_patch(joiner *j, joined_form form, ptrdiff_t count, ptrdiff_t done) {
    for (ptrdiff_t first = 0; first < count; first += JOIN_ENTRIES) {
        longs carries[JOIN_VECTORS];
        for (ptrdiff_t at = first; at < first + JOIN_ENTRIES; at += TABLE_VECTORS * SLOTS)
            j->digit_width == 1 ? sum_table(j, at, 1) : sum_table(j, at, 2);
        carry_limbs(j->table, j->sums, carries);
        if (form == AS_FLOATS) {
            as_floats(j, j->sums + JOIN_VECTORS, first);
            continue;
        }
        for (int v = 0; v < JOIN_VECTORS; v++) {
            const ptrdiff_t at = first + v * SLOTS;
            const longs carry = carries[v], *limbs = j->sums + JOIN_VECTORS + v;
            const longs negative = limbs[(j->table->limbs - 1) * JOIN_VECTORS] > INT32_MAX;
            longs *result = (longs *)(j->results + at);
            if (form == AS_WORDS)
                *result = as_word(j, limbs, negative);
            else if (form == AS_RESIDUES)
                *result = as_residue(j->how->modulus, limbs[0], from_limbs(limbs[JOIN_VECTORS], carry));
            else
                write_limbs(j, limbs, done + at, count - at);
        }
    }
}

static void spread_errors(const rounding_rule *rule, patch at, double *restrict to) {
    const double *first = (const double *)place(&rule->column_errors, 0, at.matrix, at.column);
    const double *second = (const double *)place(&rule->column_errors, 1, at.matrix, at.column);
    for (ptrdiff_t i = 0; i < at.height; i++) {
        double times_second = *(const double *)place(&rule->row_errors, 0, at.matrix, at.row + i);
        double times_first = *(const double *)place(&rule->row_errors, 1, at.matrix, at.row + i);
        for (ptrdiff_t column = 0; column < at.width; column++)
            *to++ = times_second * second[column] + times_first * first[column];
    }
}

/* Words as they are, doubles as floats, or flags as bytes: whichever has this width. */
INLINE void write_row(const int64_t *from, ptrdiff_t count, int width, ptrdiff_t stride, char *restrict to) {
    for (ptrdiff_t i = 0; i < count; i++) {
        double real;
        memcpy(&real, from + i, sizeof real);
        float narrow = real;
        memcpy(to + i * stride, width == 4 ? (const void *)&narrow : from + i, width);
    }
}

INLINE void write_rows(const box *out, patch at, int width, const int64_t *from) {
    if (is_one_run(out, at)) {
        write_row(from, at.height * at.width, width, width, place(out, at.matrix, at.row, at.column));
        return;
    }
    for (ptrdiff_t i = 0; i < at.height; i++, from += at.width) {
        char *to = place(out, at.matrix, at.row + i, at.column);
        if (out->strides[2] == width)
            write_row(from, at.width, width, width, to);
        else
            write_row(from, at.width, width, out->strides[2], to);
    }
}

static void join_floats(joiner *j, patch at) {
    const rounding_rule *rule = &j->how->rounding;
    spread_exponents(&rule->row_exponents, &rule->column_exponents, at, j->exponents);
    if (rule->flags.data)
        spread_errors(rule, at, j->errors);
    join_patch(j, AS_FLOATS, at.height * at.width, 0);
    if (rule->flags.data)
        write_rows(&rule->flags, at, 1, j->flags);
}

static int join(const box_list *residues, const remainder_table *table, joining *how) {
    joiner j = {.table = table, .how = how, .digit_width = least(residues->first.width, 2)};
    const ptrdiff_t digit_bytes = table->digits * JOIN_RUN * j.digit_width;
    j.digits = allocate(digit_bytes + (table->pitch * JOIN_VECTORS + 2 * (table->limbs + 2)) * sizeof(longs));
    if (!j.digits)
        return -1;
    j.sums = (longs *)(j.digits + digit_bytes);
    j.ends = j.sums + table->pitch * JOIN_VECTORS;
    ptrdiff_t done = 0;
    for (walk w = start_walk(residues->first.shape, JOIN_RUN, false); step(&w);) {
        const ptrdiff_t count = w.at.height * w.at.width;
        read_digits(&j, residues, w.at, upcoming(w));
        if (how->form == AS_FLOATS)
            join_floats(&j, w.at);
        else if (how->form == AS_WORDS)
            join_patch(&j, AS_WORDS, count, done);
        else if (how->form == AS_RESIDUES)
            join_patch(&j, AS_RESIDUES, count, done);
        else
            join_patch(&j, AS_LIMBS, count, done);
        if (how->form != AS_LIMBS)
            how->out.width == 8 ? write_rows(&how->out, w.at, 8, j.results) : write_rows(&how->out, w.at, 4, j.results);
        done += count;
    }
    int64_t largest = largest_slot(j.largest);
    memcpy(&how->largest, &largest, sizeof largest);
    how->fits = largest_slot(-(j.outliers != 0)) == 0;
    free(j.digits);
    return 0;
}
