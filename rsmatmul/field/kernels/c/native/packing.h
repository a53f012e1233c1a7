/* Packing: from residues to planes, in the layouts that microkernel.h reads.
 * Past the last term those of b hold zeros. Sums past the last row or column are never folded. */

/* The cheapest way to make all of a side's planes. */
typedef enum {
    BY_SHIFTS,  /* p is small and they are digits: low + ((x + bias) >> shift & mask) */
    BY_BYTES,   /* they are residues mod at most 256: a dot product of the bytes of x, and a short fold */
    BY_DOUBLES, /* any planes */
} method;

/* A plane, ready for use. Each method has its own members. */
typedef struct {
    plane real;
    double reciprocal;
    int32_t bias, low;
    int32_t shift, mask;
    int32_t byte_weights[2];
    byte_modulus modulus;
} recipe;

static method method_for(int64_t p, const side *how, int width, int element_bytes) {
    bool are_digits = p < 1 << 30 && width < 8, are_byte_residues = HAS_BYTE_PRODUCTS && element_bytes == 1;
    for (ptrdiff_t t = 0; t < how->count; t++) {
        const plane real = how->planes[t];
        const bool divides = real.low_weight <= 1 && real.high_weight == 0;
        are_digits &= divides && __builtin_popcountll(real.modulus) == 1;
        are_byte_residues &= real.low_weight >= 1;
    }
    return are_digits ? BY_SHIFTS : are_byte_residues ? BY_BYTES : BY_DOUBLES;
}

static recipe recipe_for(plane real, method way) {
    recipe made = {.real = real, .reciprocal = 1 / real.modulus, .low = real.low};
    const int32_t m = real.modulus;
    if (way == BY_SHIFTS) {
        const int64_t divisor = 1 / real.low_weight;
        made.bias = real.bias * divisor;
        made.shift = __builtin_ctzll(divisor);
        made.mask = m - 1;
    } else if (way == BY_BYTES) { /* the bytes are those of x + 2^63, which is not negative */
        uint8_t weights[8];
        int32_t weight = real.low_weight;
        for (int i = 0; i < 8; i++) {
            weight = i ? weight * 256 % m : weight;
            weights[i] = byte_factor(weight, m);
        }
        memcpy(made.byte_weights, weights, 8);
        made.bias = ((int32_t)real.bias + 128 * (m - weight)) % m;
        made.modulus = byte_modulus_of(m);
    }
    return made;
}

/* INT_SLOTS entries, each x or x - p. BY_SHIFTS has them `whole`, and BY_BYTES has the `halves` of x + 2^63.
 * BY_DOUBLES has them as low + 2^32 high, with both at most 2^31 in size. */
typedef struct {
    ints whole, halves[2];
    doubles low[2], high[2];
} entries;

INLINE entries load_entries(const matrix *m, ptrdiff_t row, ptrdiff_t column, int64_t top, int64_t p, method way) {
    int64_t padded[INT_SLOTS];
    const char *at = (const char *)padded;
    if (__builtin_expect(row < m->rows && column + INT_SLOTS <= m->columns, 1)) {
        at = entry(m, row, column);
    } else {
        memset(padded, 0, sizeof padded);
        if (row < m->rows && column < m->columns)
            memcpy(padded, entry(m, row, column), (m->columns - column) * m->width);
    }
    entries loaded = {0};
    if (way == BY_SHIFTS) {
        ints x = load_ints(at, m->width);
        loaded.whole = x - ((x > (int32_t)top) & (int32_t)p);
        return loaded;
    }
    UNROLL for (int half = 0; half < 2; half++) {
        longs x = load_longs(at + half * SLOTS * m->width, m->width, false);
        x -= (x > top) & p;
        longs low = (longs)(((words)x + 0x80000000u) & 0xFFFFFFFFu) - 0x80000000;
        loaded.low[half] = to_doubles(low);
        loaded.high[half] = to_doubles(way == BY_BYTES ? x >> 32 : (x - low) >> 32);
    }
    if (way == BY_BYTES) {
        loaded.halves[0] = join_as_ints(loaded.low[0], loaded.low[1]);
        loaded.halves[1] = join_as_ints(loaded.high[0], loaded.high[1]) ^ INT32_MIN;
    }
    return loaded;
}

INLINE ints plane_of(const entries *x, const recipe *how, method way) {
    if (way == BY_SHIFTS)
        return (((x->whole + how->bias) >> how->shift) & how->mask) + how->low;
    if (way == BY_BYTES) { /* eight terms, and a bias no larger than one more */
        ints sum = how->bias + (ints){0};
        UNROLL for (int half = 0; half < 2; half++)
            sum = dot_accumulate(sum, x->halves[half], how->byte_weights[half] + (ints){0}, 1);
        return residues_of_sums(sum, how->modulus, false) + how->low;
    }
    /* The weights are below 2^13, so the sum is below 2^46 and exact. Adding a half before dividing
     * puts the quotient 1/(2m) from any integer, far more than its error of 2^-6 / m. */
    doubles values[2];
    UNROLL for (int half = 0; half < 2; half++) {
        doubles sum = fused(x->high[half], all(how->real.high_weight), all(how->real.bias));
        sum = round_down(fused(x->low[half], all(how->real.low_weight), sum));
        doubles quotient = round_down(fused(sum, all(how->reciprocal), all(0.5 * how->reciprocal)));
        values[half] = fused(quotient, all(-how->real.modulus), sum + how->real.low);
    }
    return join_as_ints(values[0], values[1]);
}

/* Whether the one plane is just the 16-bit residues, each as x or x - p. Those are packed without being widened. */
static bool is_centring(int64_t p, const side *how, int element_bytes, int width) {
    return HAS_SHORT_PRODUCTS && element_bytes == 2 && width == 2 && how->count == 1 && p < 1 << 16 &&
           method_for(p, how, width, element_bytes) == BY_SHIFTS && how->planes->modulus >= p;
}

INLINE bytes centre_shorts(bytes x, uint16_t top, uint16_t p) {
    return (bytes)((short_bits)x - ((short_bits)((short_bits)x > top) & p));
}

static void centre_b(uint16_t p, uint16_t top, matrix b, int32_t *panels) {
    const ptrdiff_t depth = (b.rows + 1) / 2;
    for (ptrdiff_t word = 0; word < depth; word++) {
        for (ptrdiff_t column = 0; column < b.columns; column += INT_SLOTS) {
            int_bits pair = {0};
            UNROLL for (int g = 0; g < 2; g++) {
                if (2 * word + g == b.rows)
                    continue;
                const char *from = entry(&b, 2 * word + g, column);
                int_bits x = {0};
                if (__builtin_expect(column + INT_SLOTS <= b.columns, 1))
                    x = (int_bits)load_ints(from, 2);
                else
                    UNROLL for (int s = 0; s < INT_SLOTS - 1; s++)
                        x[s] = column + s < b.columns ? ((const uint16_t *)from)[s] : 0;
                pair |= x << 16 * g;
            }
            int32_t *panel = panels + column / TILE_COLUMNS * depth * TILE_COLUMNS;
            *(bytes *)(panel + word * TILE_COLUMNS + column % TILE_COLUMNS) = centre_shorts((bytes)pair, top, p);
        }
    }
}

/* A row's last vector overlaps the one before it. The packed rows have room for whole vectors. */
static void centre_a(uint16_t p, uint16_t top, matrix a, char *packed, ptrdiff_t stride) {
    const ptrdiff_t length = 2 * a.columns, last = length < VECTOR_BYTES ? 0 : length - VECTOR_BYTES;
    for (ptrdiff_t row = 0; row < a.rows; row++, packed += stride) {
        const char *from = entry(&a, row, 0);
        for (ptrdiff_t at = 0; at < last; at += VECTOR_BYTES)
            *(bytes *)(packed + at) = centre_shorts(*(const bytes *)(from + at), top, p);
        *(bytes *)(packed + last) = centre_shorts(load_some_bytes(from + last, length), top, p);
    }
    memset(packed, 0, (round_up(a.rows, TILE_ROWS) - a.rows) * stride);
}

INLINE void pack_b_as(int64_t p, side how, const recipe *recipes, matrix b, int32_t *panels, int element_bytes,
                      method way) {
    const int group = 4 / element_bytes;
    const ptrdiff_t depth = (b.rows + group - 1) / group, columns = round_up(b.columns, TILE_COLUMNS);
    for (ptrdiff_t word = 0; word < depth; word++) {
        for (ptrdiff_t column = 0; column < columns; column += INT_SLOTS) {
            entries x[4];
            UNROLL for (int g = 0; g < group; g++) x[g] = load_entries(&b, word * group + g, column, how.top, p, way);
            int32_t *panel = panels + column / TILE_COLUMNS * how.count * depth * TILE_COLUMNS;
            for (ptrdiff_t t = 0; t < how.count; t++) {
                int_bits packed = {0};
                UNROLL for (int g = 0; g < group; g++) {
                    ints values = plane_of(&x[g], &recipes[t], way) & (element_bytes == 1 ? 0xFF : 0xFFFF);
                    packed |= (int_bits)values << (8 * element_bytes * g);
                }
                *(int_bits *)(panel + (t * depth + word) * TILE_COLUMNS + column % TILE_COLUMNS) = packed;
            }
        }
    }
}

/* Every TILE_COLUMNS columns of b become one panel for each plane, and these follow each other. */
static void pack_b(int64_t p, const side *how, int element_bytes, const matrix *b, int32_t *panels) {
    if (is_centring(p, how, element_bytes, b->width)) {
        centre_b(p, how->top, *b, panels);
        return;
    }
    const method way = method_for(p, how, b->width, element_bytes);
    recipe recipes[MAX_PRODUCTS];
    for (ptrdiff_t t = 0; t < how->count; t++)
        recipes[t] = recipe_for(how->planes[t], way);
    const bool are_bytes = HAS_BYTE_PRODUCTS && element_bytes == 1;
    if (are_bytes && way == BY_SHIFTS)
        pack_b_as(p, *how, recipes, *b, panels, 1, BY_SHIFTS);
    else if (are_bytes && way == BY_BYTES)
        pack_b_as(p, *how, recipes, *b, panels, 1, BY_BYTES);
    else if (are_bytes)
        pack_b_as(p, *how, recipes, *b, panels, 1, BY_DOUBLES);
    else if (way == BY_SHIFTS)
        pack_b_as(p, *how, recipes, *b, panels, 2, BY_SHIFTS);
    else
        pack_b_as(p, *how, recipes, *b, panels, 2, BY_DOUBLES);
}

INLINE void pack_a_as(int64_t p, side how, const recipe *recipes, matrix a, char *packed, ptrdiff_t stride,
                      int element_bytes, method way) {
    const ptrdiff_t rows = round_up(a.rows, TILE_ROWS);
    for (ptrdiff_t row = 0; row < rows; row++) {
        for (ptrdiff_t column = 0; column < a.columns; column += INT_SLOTS) {
            prefetch(a.data, (row + 1) * a.stride + column * a.width);
            entries x = load_entries(&a, row, column, how.top, p, way);
            char *to = packed + row * stride + column * element_bytes;
            for (ptrdiff_t t = 0; t < how.count; t++)
                store_ints(to + t * rows * stride, element_bytes, plane_of(&x, &recipes[t], way));
        }
    }
}

/* The planes of a follow each other. Each has whole tiles of rows, which lie `stride` bytes apart. */
static void pack_a(int64_t p, const side *how, int element_bytes, const matrix *a, char *packed, ptrdiff_t stride) {
    if (is_centring(p, how, element_bytes, a->width)) {
        centre_a(p, how->top, *a, packed, stride);
        return;
    }
    const method way = method_for(p, how, a->width, element_bytes);
    recipe recipes[MAX_PRODUCTS];
    for (ptrdiff_t t = 0; t < how->count; t++)
        recipes[t] = recipe_for(how->planes[t], way);
    if (way == BY_SHIFTS)
        pack_a_as(p, *how, recipes, *a, packed, stride, element_bytes, BY_SHIFTS);
    else if (HAS_BYTE_PRODUCTS && way == BY_BYTES)
        pack_a_as(p, *how, recipes, *a, packed, stride, 1, BY_BYTES);
    else
        pack_a_as(p, *how, recipes, *a, packed, stride, element_bytes, BY_DOUBLES);
}
