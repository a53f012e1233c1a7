/* A few rows of bytes times a wide b, as in a check.
 *
 * Storing the panels would take as long as using them. So a few words of a panel stay in registers,
 * and it is the sums that are in memory, where they stay cached.
 */

enum { FLAT_ROWS = 14, FLAT_WORDS = REGISTERS / 8, FLAT_TERMS = 4 * FLAT_WORDS, FLAT_PANELS = 4096 / PANEL_COLUMNS };
enum { FLAT_AHEAD = 256 };

typedef struct {
    ints sums[FLAT_PANELS][FLAT_ROWS][4];
    char rows[FLAT_ROWS][LONG_SUM + CACHE_LINE];
} flat_scratch;

_Static_assert(VECTOR_BYTES % FLAT_TERMS == 0, "the zeros after a row of a must fill its last step");

/* The sums of one panel gain the terms from `start` on. `from` has the rows of b for them. */
INLINE void flat_step(flat_scratch *room, int height, const char *const *from, matrix b, ptrdiff_t start, int panel) {
    const ptrdiff_t left = panel * PANEL_COLUMNS;
    /* A little further along the rows, and from their end on, along the next rows. */
    const ptrdiff_t ahead = left + FLAT_AHEAD < b.columns ? FLAT_AHEAD : FLAT_TERMS * b.stride + FLAT_AHEAD - b.columns;
    ints words[FLAT_WORDS][4];
    UNROLL for (int word = 0; word < FLAT_WORDS; word++) {
        bytes rows[4];
        UNROLL for (int i = 0; i < 4; i++) {
            prefetch(from[4 * word + i], left + ahead);
            rows[i] = load_some_bytes(from[4 * word + i] + left, b.columns - left);
        }
        interleave(rows, words[word]);
    }
    for (int row = 0; row < height; row++) {
        ints sums[4];
        UNROLL for (int v = 0; v < 4; v++) sums[v] = room->sums[panel][row][v];
        UNROLL for (int word = 0; word < FLAT_WORDS; word++) {
            const WORD_REGISTER factors = load_word(&room->rows[row][start + 4 * word]);
            UNROLL for (int v = 0; v < 4; v++) sums[v] = dot_with_word(sums[v], words[word][v], factors, 1, false);
        }
        UNROLL for (int v = 0; v < 4; v++) room->sums[panel][row][v] = sums[v];
    }
}

/* The packed rows times at most FLAT_PANELS panels of b. Past the last row of b, a word repeats it. */
static void multiply_flat_block(byte_modulus modulus, flat_scratch *room, matrix b, matrix out, bool accumulate) {
    const int panels = round_up(b.columns, PANEL_COLUMNS) / PANEL_COLUMNS;
    memset(room->sums, 0, panels * sizeof *room->sums);
    for (ptrdiff_t start = 0; start < b.rows; start += FLAT_TERMS) {
        const char *from[FLAT_TERMS];
        UNROLL for (int i = 0; i < FLAT_TERMS; i++) from[i] = b.data + least(start + i, b.rows - 1) * b.stride;
        for (int panel = 0; panel < panels; panel++)
            flat_step(room, out.rows, from, b, start, panel);
    }
    for (int panel = 0; panel < panels; panel++) {
        const ptrdiff_t left = panel * PANEL_COLUMNS;
        for (int row = 0; row < out.rows; row++) {
            const bytes residues = fold_to_bytes(room->sums[panel][row], 4, modulus, true);
            put_residues(entry(&out, row, left), out.width, residues, out.columns - left, modulus.p, accumulate);
        }
    }
}

static void multiply_flat(byte_modulus modulus, const matrix *a, const matrix *b, const matrix *out,
                          flat_scratch *room) {
    const ptrdiff_t columns = FLAT_PANELS * PANEL_COLUMNS;
    for (ptrdiff_t start = 0; start < a->columns; start += LONG_SUM) {
        pack_rows(part_of(a, 0, a->rows, start, LONG_SUM), modulus.p, (char *)room->rows, sizeof *room->rows);
        for (ptrdiff_t left = 0; left < b->columns; left += columns) {
            const matrix part = part_of(out, 0, out->rows, left, columns);
            multiply_flat_block(modulus, room, part_of(b, start, LONG_SUM, left, columns), part, start > 0);
        }
    }
}
