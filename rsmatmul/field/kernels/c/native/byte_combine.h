/* Linear combinations of blocks of bytes. Each strip of the inputs is one panel, and the weights are the rows of a. */

enum { MOST_OUTPUTS = 64 }; /* in one pass */

_Static_assert(MOST_OUTPUTS * MAX_BYTE_INPUTS <= LEAST_ROOM, "the weights must fit");
_Static_assert((int)MAX_BYTE_INPUTS <= LONG_SUM, "the fold must take every sum");

/* The inputs fill `depth` words. Past the last input, a word repeats it; the weights are zero there. */
INLINE void combine_row(byte_modulus modulus, const char *weights, blocks ins, blocks outs, ptrdiff_t row,
                        ptrdiff_t depth, bool is_long) {
    const char *from[MAX_BYTE_INPUTS];
    char *to[MOST_OUTPUTS];
    for (ptrdiff_t i = 0; i < 4 * depth; i++)
        from[i] = entry(&ins.at[least(i, ins.count - 1)], row, 0);
    for (ptrdiff_t j = 0; j < outs.count; j++)
        to[j] = entry(&outs.at[j], row, 0);
    const ptrdiff_t columns = ins.at->columns;
    const int out_width = outs.at->width;
    for (ptrdiff_t left = 0; left < columns; left += PANEL_COLUMNS) {
        ints panel[MAX_BYTE_INPUTS];
        for (ptrdiff_t word = 0; word < depth; word++) {
            bytes rows[4];
            UNROLL for (int i = 0; i < 4; i++) {
                prefetch(from[4 * word + i], left + 1024);
                rows[i] = load_some_bytes(from[4 * word + i] + left, columns - left);
            }
            interleave(rows, panel + 4 * word);
        }
        for (ptrdiff_t j = 0; j < outs.count; j++) {
            ints sums[1][MOST_VECTORS];
            microkernel(sums, 0, weights + j * 4 * depth, 0, panel, depth, 1, 4, 4, BYTES_B_FIRST);
            const bytes residues = fold_to_bytes(sums[0], 4, modulus, is_long);
            put_residues(to[j] + left * out_width, out_width, residues, columns - left, modulus.p, false);
        }
    }
}

static int byte_combine(int64_t p, const matrix *weights, blocks ins, blocks outs, scratch spare) {
    const byte_modulus modulus = byte_modulus_of(p);
    const ptrdiff_t depth = (ins.count + 3) / 4;
    for (ptrdiff_t first = 0; first < outs.count; first += MOST_OUTPUTS) {
        const blocks some = {outs.at + first, least(MOST_OUTPUTS, outs.count - first)};
        for (ptrdiff_t j = 0; j < some.count; j++) {
            for (ptrdiff_t i = 0; i < 4 * depth; i++) {
                const int64_t weight = i < ins.count ? read_entry(weights, first + j, i) : 0;
                ((uint8_t *)spare.start)[j * 4 * depth + i] = byte_factor(weight, p);
            }
        }
        for (ptrdiff_t row = 0; row < ins.at->rows; row++) {
            if (depth == 1)
                combine_row(modulus, spare.start, ins, some, row, 1, false);
            else
                combine_row(modulus, spare.start, ins, some, row, depth, ins.count > SHORT_SUM);
        }
    }
    return 0;
}
