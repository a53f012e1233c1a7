/* The operations of vectors.h that choose between two vectors, for sets without mask registers. */

/* The set defines this. Each slot of the mask has all its bits set, which chooses x, or none. */
INLINE longs choose(longs mask, longs x, longs otherwise);

INLINE longs larger(longs a, longs b) { return choose(a > b, a, b); }
INLINE longs smaller(longs a, longs b) { return choose(a > b, b, a); }
INLINE longs unless_zero(longs test, longs x, longs otherwise) { return choose(test == 0, otherwise, x); }
