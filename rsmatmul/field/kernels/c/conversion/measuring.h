/* The facts about lines. Magnitudes are compared by their bits, among which NaN comes after infinity. */

/* `below_unit` is the unit's bits less one, which for the unit 0 of a zero wraps round to the largest value. */
typedef struct {
    longs largest, below_unit;
    doubles squares;
} tally;

INLINE tally tally_with(tally t, longs x, number_type type) {
    longs size = x;
    if (type == SIGNED)
        size = (longs)(((words)x ^ (words)(x < 0)) - (words)(x < 0));
    size = type == REAL ? size & INT64_MAX : (longs)unsigned_to_doubles(size);
    t.largest = larger(t.largest, size);
    t.squares = fused((doubles)size, (doubles)size, t.squares);
    if (type == REAL) {
        longs without_lowest = unless_zero(size & MANTISSA_MASK, size & (size - 1), all_longs(0));
        words unit = (words)((doubles)size - (doubles)without_lowest);
        t.below_unit = smaller(t.below_unit, (longs)(unit - 1) & INT64_MAX);
    }
    return t;
}

INLINE void measure_rows(const int64_t *from, patch at, number_type type, const box *facts) {
    const tally empty = {all_longs(0), all_longs(INFINITY_BITS - 1), all(0)};
    for (ptrdiff_t i = 0; i < at.height; i++, from += at.width) {
        tally t = empty, other = empty; /* two, so that one sum need not wait for the last */
        ptrdiff_t j = 0;
        for (; j + 2 * SLOTS <= at.width; j += 2 * SLOTS) {
            t = tally_with(t, *(const longs *)(from + j), type);
            other = tally_with(other, *(const longs *)(from + j + SLOTS), type);
        }
        for (; j < at.width; j += SLOTS)
            t = tally_with(t, first_slots(*(const longs *)(from + j), at.width - j), type);
        int64_t *largest = (int64_t *)place(facts, LARGEST, at.matrix, at.row + i);
        int64_t *unit = (int64_t *)place(facts, UNIT, at.matrix, at.row + i);
        *largest = largest_slot(larger(larger(t.largest, other.largest), all_longs(*largest)));
        if (type == REAL)
            *unit = least(*unit, 1 - largest_slot(-smaller(t.below_unit, other.below_unit)));
        *(double *)place(facts, SQUARES, at.matrix, at.row + i) += total(t.squares + other.squares);
    }
}

INLINE void measure_columns(const int64_t *from, patch at, number_type type, const box *facts) {
    int64_t *largest = (int64_t *)place(facts, LARGEST, at.matrix, at.column);
    int64_t *unit = (int64_t *)place(facts, UNIT, at.matrix, at.column);
    double *squares = (double *)place(facts, SQUARES, at.matrix, at.column);
    for (ptrdiff_t j = 0; j < at.width; j += SLOTS) {
        ptrdiff_t count = at.width - j;
        tally t = {.largest = load_some(largest + j, 8, true, count)};
        t.squares = (doubles)load_some(squares + j, 8, true, count);
        if (type == REAL)
            t.below_unit = load_some(unit + j, 8, true, count) - 1;
        for (ptrdiff_t i = 0; i < at.height; i++)
            t = tally_with(t, *(const longs *)(from + i * at.width + j), type);
        store_some(largest + j, 8, t.largest, count);
        store_some(squares + j, 8, (longs)t.squares, count);
        if (type == REAL)
            store_some(unit + j, 8, t.below_unit + 1, count);
    }
}

static void measure_patch(const int64_t *from, patch at, number_type type, int axis, const box *facts) {
    if (type == REAL)
        axis == 2 ? measure_rows(from, at, REAL, facts) : measure_columns(from, at, REAL, facts);
    else if (type == SIGNED)
        axis == 2 ? measure_rows(from, at, SIGNED, facts) : measure_columns(from, at, SIGNED, facts);
    else
        axis == 2 ? measure_rows(from, at, UNSIGNED, facts) : measure_columns(from, at, UNSIGNED, facts);
}

/* Whether a patch is already as a buffer would hold it, with a vector's room after it inside its matrix. */
INLINE bool is_buffer(const box *b, patch at) {
    const char *from = place(b, at.matrix, at.row, at.column);
    const patch whole = {at.matrix, 0, 0, b->shape[1], b->shape[2]};
    const bool has_room = is_one_run(b, whole) && at.row + at.height + SLOTS <= whole.height;
    return b->width == 8 && (uintptr_t)from % 8 == 0 && is_one_run(b, at) && (at.width % SLOTS == 0 || has_room);
}

static int measure(const box *values, int axis, const box *facts) {
    _Alignas(CACHE_LINE) int64_t buffer[PATCH_ENTRIES + GROUP];
    for (walk w = start_walk(values->shape, PATCH_ENTRIES, false); step(&w);) {
        const int64_t *from = buffer;
        if (is_buffer(values, w.at))
            from = (const int64_t *)entry_of(values, w.at, 0);
        else
            read_patch(values, w.at, buffer);
        measure_patch(from, w.at, values->type, axis, facts);
    }
    return 0;
}
