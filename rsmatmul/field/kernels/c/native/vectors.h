/* Vector types for the including file's VECTOR_BYTES.
 *
 * INLINE functions take widths and modes as plain arguments. Their callers pass constants, and
 * the compiler makes one specialised loop for each.
 */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef int64_t longs __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef uint64_t words __attribute__((vector_size(VECTOR_BYTES), aligned(8))); /* these may wrap */
typedef int32_t ints __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef uint32_t int_bits __attribute__((vector_size(VECTOR_BYTES), aligned(4)));

enum { LANES = VECTOR_BYTES / 8, TILE_COLUMNS = TILE_VECTORS * VECTOR_BYTES / 4 };

/* Adding this to a double below 2^51 in size rounds it to an integer. */
static const double ROUNDER = 0x1.8p52;

INLINE doubles all(double x) { return x - (doubles){0}; }
INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t round_up(ptrdiff_t x, ptrdiff_t step) { return (x + step - 1) / step * step; }
INLINE void *allocate(size_t bytes) { return aligned_alloc(64, round_up(bytes + 1, 64)); }

INLINE char *entry(const matrix *m, ptrdiff_t row, ptrdiff_t column) {
    return m->data + row * m->stride + column * m->width;
}
