/* The microkernel: a few rows of a times one panel of b, with every sum in a register.
 *
 * Its contract with the packing and the loop nests:
 * - A word is 32 bits: four 8-bit or two 16-bit elements that follow each other along the inner dimension.
 * - A row of a is `depth` words. The rows lie `stride` bytes apart.
 * - A panel of b is `depth` rows of `pitch` vectors, with one word for each column. The first `vectors` are used.
 * - Where the inner dimension ends within a word, the rest of that word is zero in a or in b.
 * - The caller keeps the sums within 32 bits.
 */

enum { TILE_ROWS = 6, TILE_VECTORS = REGISTERS / 8, TILE_COLUMNS = TILE_VECTORS * INT_SLOTS, MOST_VECTORS = 4 };

_Static_assert((TILE_ROWS + 1) * TILE_VECTORS + 2 <= REGISTERS, "the sums, a row of the panel and two more must fit");
_Static_assert(TILE_VECTORS <= MOST_VECTORS, "a tile must fit the array of sums");

/* With bytes, it matters which operand is the first factor; see ../vectors.h. */
typedef enum { SHORTS, BYTES_A_FIRST, BYTES_B_FIRST } elements;

/* The sums of a row go to its vectors from `first` on. */
INLINE void microkernel(ints sums[][MOST_VECTORS], int first, const char *a, ptrdiff_t stride, const ints *b,
                        ptrdiff_t depth, int rows, int vectors, int pitch, elements kind) {
    const int element_bytes = kind == SHORTS ? 2 : 1;
    UNROLL for (int row = 0; row < rows; row++)
        UNROLL for (int v = 0; v < vectors; v++) sums[row][first + v] = (ints){0};
#pragma GCC unroll 2
    for (ptrdiff_t word = 0; word < depth; word++, b += pitch) {
        ints panel[MOST_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) panel[v] = b[v];
        UNROLL for (int row = 0; row < rows; row++) {
            const WORD_REGISTER factor = load_word(a + row * stride + 4 * word);
            UNROLL for (int v = 0; v < vectors; v++) {
                ints *sum = &sums[row][first + v];
                *sum = dot_with_word(*sum, panel[v], factor, element_bytes, kind != BYTES_B_FIRST);
            }
        }
    }
}

/* For rows of so many bytes: an odd number of cache lines, so that the rows of a tile fall in different sets. */
INLINE ptrdiff_t stride_for(ptrdiff_t row_bytes) { return round_up(row_bytes, CACHE_LINE) | CACHE_LINE; }

/* The length of the fewest equal parts of at most `longest`, raised to a multiple of `step`. */
INLINE ptrdiff_t even_part(ptrdiff_t length, ptrdiff_t longest, ptrdiff_t step) {
    ptrdiff_t parts = (length + longest - 1) / longest;
    return round_up((length + parts - 1) / parts, step);
}
