/* Walking over a box in patches that stay in cache, and moving a patch to and from a buffer. */

enum {
    PATCH_ENTRIES = 2048,
    GROUP = 64,     /* buffers are worked on in whole groups of entries, and are this much longer than a patch */
    TURNED_ROWS = 8 /* rows of a patch whose columns lie together in memory: a cache line of doubles */
};

typedef struct {
    const ptrdiff_t *shape;
    ptrdiff_t height, width; /* of a full patch */
    bool downwards;
    patch at;
} walk;

INLINE bool is_turned(const box *b) {
    return b->shape[1] > 1 && b->shape[2] > 1 && labs(b->strides[1]) < labs(b->strides[2]);
}

INLINE walk start_walk(const ptrdiff_t *shape, ptrdiff_t entries, bool turned) {
    ptrdiff_t width = least(shape[2], turned ? entries / TURNED_ROWS : entries);
    return (walk){shape, entries / width, width, turned, {0}};
}

/* Moves to the first or the next patch, and says whether there is one. */
INLINE bool step(walk *w) {
    patch *at = &w->at;
    if (w->downwards) {
        at->row += at->height;
        if (at->row == w->shape[1]) {
            at->row = 0;
            at->column += at->width;
        }
    } else {
        at->column += at->width;
        if (at->column == w->shape[2]) {
            at->column = 0;
            at->row += at->height;
        }
    }
    if (at->row == w->shape[1] || at->column == w->shape[2]) {
        at->row = at->column = 0;
        at->matrix++;
    }
    at->height = least(w->height, w->shape[1] - at->row);
    at->width = least(w->width, w->shape[2] - at->column);
    return at->matrix < w->shape[0];
}

/* Whether the patch's entries follow each other in the box as they do in a buffer. */
INLINE bool is_one_run(const box *b, patch at) {
    bool plain_rows = at.width == 1 || b->strides[2] == b->width;
    return plain_rows && (at.height == 1 || b->strides[1] == at.width * b->width);
}

/* Where a patch's entry lies, by its place in a buffer. */
INLINE char *entry_of(const box *b, patch at, ptrdiff_t index) {
    return place(b, at.matrix, at.row + index / at.width, at.column + index % at.width);
}

/* The patch after this one, or this one again if it is the last. */
INLINE patch upcoming(walk w) {
    patch current = w.at;
    return step(&w) ? w.at : current;
}

INLINE void prefetch_run(const char *from, ptrdiff_t bytes) {
    for (ptrdiff_t at = 0; at < bytes; at += CACHE_LINE)
        prefetch(from, at);
}

/* Start to fetch the share of a patch that lies between two fractions of it. Rows or columns may be far apart, and
 * the loops leave memory idle between two patches, so the CPU does not do this by itself. */
static void prefetch_share(const box *b, patch at, ptrdiff_t first, ptrdiff_t last, ptrdiff_t whole) {
    const char *from = place(b, at.matrix, at.row, at.column);
    if (is_one_run(b, at)) {
        const ptrdiff_t bytes = at.height * at.width * b->width;
        prefetch_run(from + bytes * first / whole, bytes * (last - first) / whole);
    } else if (is_turned(b)) {
        for (ptrdiff_t j = at.width * first / whole; j < at.width * last / whole; j++)
            prefetch_run(from + j * b->strides[2] + (at.height - 1) * b->strides[1], 1);
    } else if (b->strides[2] == b->width) {
        for (ptrdiff_t i = at.height * first / whole; i < at.height * last / whole; i++)
            prefetch_run(from + i * b->strides[1], at.width * b->width);
    }
}

INLINE void read_run(const char *from, ptrdiff_t count, int width, number_type type, int64_t *restrict to) {
    for (ptrdiff_t i = 0; i < count; i++)
        to[i] = read_word(from + i * width, width, type);
}

INLINE void read_typed(const box *b, patch at, int width, number_type type, int64_t *restrict to) {
    const char *from = place(b, at.matrix, at.row, at.column);
    const ptrdiff_t down = b->strides[1], across = b->strides[2];
    if (is_one_run(b, at)) {
        read_run(from, at.height * at.width, width, type, to);
    } else if (across == width) {
        for (ptrdiff_t i = 0; i < at.height; i++)
            read_run(from + i * down, at.width, width, type, to + i * at.width);
    } else if (is_turned(b) && at.height == TURNED_ROWS) {
        for (ptrdiff_t j = 0; j < at.width; j++) {
            UNROLL for (int i = 0; i < TURNED_ROWS; i++)
                to[i * at.width + j] = read_word(from + i * down + j * across, width, type);
        }
    } else {
        for (ptrdiff_t i = 0; i < at.height; i++)
            for (ptrdiff_t j = 0; j < at.width; j++)
                to[i * at.width + j] = read_word(from + i * down + j * across, width, type);
    }
}

/* The patch as words, and then a group of zeros. Each number is read once. */
static __attribute__((noinline)) void read_patch(const box *b, patch at, int64_t *to) {
    if (b->width == 8)
        read_typed(b, at, 8, SIGNED, to);
    else if (b->type == REAL)
        read_typed(b, at, 4, REAL, to);
    else if (b->type == BOOLEAN)
        read_typed(b, at, 1, BOOLEAN, to);
    else if (b->width == 4)
        b->type == SIGNED ? read_typed(b, at, 4, SIGNED, to) : read_typed(b, at, 4, UNSIGNED, to);
    else if (b->width == 2)
        b->type == SIGNED ? read_typed(b, at, 2, SIGNED, to) : read_typed(b, at, 2, UNSIGNED, to);
    else
        b->type == SIGNED ? read_typed(b, at, 1, SIGNED, to) : read_typed(b, at, 1, UNSIGNED, to);
    memset(to + at.height * at.width, 0, GROUP * sizeof *to);
}

/* For each entry of a patch, the int32 of its row plus that of its column. Either box may be absent. */
static void spread_exponents(const box *of_rows, const box *of_columns, patch at, int64_t *restrict to) {
    const int32_t *columns = of_columns ? (const int32_t *)place(of_columns, 0, at.matrix, at.column) : NULL;
    for (ptrdiff_t i = 0; i < at.height; i++, to += at.width) {
        int64_t of_row = of_rows ? *(const int32_t *)place(of_rows, 0, at.matrix, at.row + i) : 0;
        /* A row's last vector spills into the next row, or into the spare group. */
        for (ptrdiff_t j = 0; j < at.width; j += SLOTS) {
            bool whole = j + SLOTS <= at.width;
            *(longs *)(to + j) = columns && whole ? of_row + load_longs(columns + j, 4, true) : all_longs(of_row);
        }
        for (ptrdiff_t j = at.width / SLOTS * SLOTS; columns && j < at.width; j++)
            to[j] += columns[j];
    }
}
