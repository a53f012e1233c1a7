/* The contract between the loops and an instruction set. A slot is the place of one number in a vector.
 *
 * The set's header includes this file, and defines the operations at its end and these constants:
 * - VECTOR_BYTES and REGISTERS are the size and the number of its vector registers.
 * - HAS_SHORT_PRODUCTS and HAS_BYTE_PRODUCTS tell whether its 16-bit and its 8-bit dot products are fast.
 * - HAS_SIGNED_BYTES tells whether the second factor of an 8-bit product is signed. The first is always unsigned.
 * - WORD_REGISTER is the type in which a register holds a word for `dot_with_word`.
 *
 * INLINE functions take widths and modes as plain arguments. Their callers pass constants, and
 * the compiler makes one specialised loop for each.
 */
#define INLINE static inline __attribute__((always_inline))
/* For loops whose count is a constant once they are inlined. Given a number, Clang would unroll them before that,
 * and their arrays would then stay in memory. */
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef int64_t longs __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef uint64_t words __attribute__((vector_size(VECTOR_BYTES), aligned(8))); /* these may wrap */
typedef int32_t ints __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef uint32_t int_bits __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef uint16_t short_bits __attribute__((vector_size(VECTOR_BYTES), aligned(2)));
typedef uint8_t bytes __attribute__((vector_size(VECTOR_BYTES), aligned(1)));
typedef int8_t signed_bytes __attribute__((vector_size(VECTOR_BYTES), aligned(1)));

enum { SLOTS = VECTOR_BYTES / 8, INT_SLOTS = VECTOR_BYTES / 4, CACHE_LINE = 64 };

_Static_assert(VECTOR_BYTES >= 16 && CACHE_LINE % VECTOR_BYTES == 0, "whole vectors must fill a cache line");
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "narrow elements are packed from the low end of a word");

/* A file that includes an instruction set's header ends with this. */
#ifdef __clang__
#define END_OF_INSTRUCTION_SET _Pragma("clang attribute pop")
#else
#define END_OF_INSTRUCTION_SET
#endif

/* Adding this to a double below 2^51 in size rounds it to an integer. */
static const double ROUNDER = 0x1.8p52;

INLINE doubles all(double x) { return x - (doubles){0}; }
INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t round_up(ptrdiff_t x, ptrdiff_t step) { return (x + step - 1) / step * step; }
INLINE void *allocate(size_t size) { return aligned_alloc(CACHE_LINE, round_up(size + 1, CACHE_LINE)); }

INLINE char *entry(const matrix *m, ptrdiff_t row, ptrdiff_t column) {
    return m->data + row * m->stride + column * m->width;
}

/* Asks the second-level cache for the memory at an offset, which may lie outside the array. */
INLINE void prefetch(const void *at, ptrdiff_t offset) {
    __builtin_prefetch((const char *)((uintptr_t)at + offset), 0, 2);
}

/* What each instruction set defines. A width is in bytes, and memory need not be aligned. */
INLINE doubles fused(doubles a, doubles b, doubles c); /* a b + c, rounded once */
INLINE floats fused_floats(floats a, floats b, floats c);
INLINE doubles round_down(doubles x);
INLINE floats round_floats(floats x);          /* to the nearest integer */
INLINE doubles to_doubles(longs x);            /* for |x| < 2^51 */
INLINE longs nearest_longs(doubles x);         /* for |x| < 2^51 */
INLINE doubles load_sums(const int32_t *at);   /* SLOTS of them */
INLINE double total(doubles x);                /* the sum of the slots */
INLINE ints join_as_ints(doubles a, doubles b); /* the whole numbers of a, then those of b */
INLINE longs load_longs(const void *at, int width, bool is_signed);
INLINE void store_longs(void *at, int width, longs x); /* x fits the unsigned type of that width */
INLINE ints load_ints(const void *at, int width);      /* unsigned; the width is 1, 2 or 4 */
INLINE void store_ints(void *at, int width, ints x);   /* the low bytes; the width is 1 or 2 */
INLINE ints load_byte_pairs(const void *at);           /* 2 INT_SLOTS bytes, each widened to 16 bits */
/* Each slot of `sums` gains the dot product of that slot of a and b, read as two signed 16-bit elements or as four
 * 8-bit ones. */
INLINE ints dot_accumulate(ints sums, ints a, ints b, int element_bytes);
/* This is the same, where one factor has the 32 bits of a word in every slot. */
INLINE ints dot_with_word(ints sums, ints vector, WORD_REGISTER word, int element_bytes, bool word_is_first);
INLINE WORD_REGISTER load_word(const void *at);
/* These two touch at most `count` bytes, which is positive. The load gives zeros for the rest. */
INLINE bytes load_some_bytes(const void *at, ptrdiff_t count);
INLINE void store_some_bytes(void *at, bytes x, ptrdiff_t count);
/* Slot s of columns[v] gets byte v * INT_SLOTS + s of each of the four rows. */
INLINE void interleave(const bytes rows[4], ints columns[4]);
INLINE bytes join_as_shorts(ints a, ints b); /* the slots of a, then of b, each in [0, 2^16), as 16 bits */
INLINE bytes join_as_bytes(const ints x[4]); /* the slots of x[0], then of x[1] and so on, each in [0, 255] */
INLINE longs larger(longs a, longs b);
INLINE longs smaller(longs a, longs b);
INLINE longs unless_zero(longs test, longs x, longs otherwise); /* x where the test is not 0 */
/* These are logical shifts, which give 0 for a count that is negative or past 63. */
INLINE longs shift_up(longs x, longs count);
INLINE longs shift_down(longs x, longs count);
INLINE longs multiply_limbs(longs a, longs b); /* the unsigned product of the low 32 bits of each */
INLINE ints low_limbs(longs a, longs b);       /* the low 32 bits of each slot of a, then of b */
INLINE doubles unsigned_to_doubles(longs x);   /* any uint64, rounded to nearest */
