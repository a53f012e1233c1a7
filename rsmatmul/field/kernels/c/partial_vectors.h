/* The operations of vectors.h on part of a vector, for sets without masks for bytes. */

INLINE bytes load_some_bytes(const void *at, ptrdiff_t count) {
    if (__builtin_expect(count >= VECTOR_BYTES, 1))
        return *(const bytes *)at;
    bytes padded = {0};
    memcpy(&padded, at, count);
    return padded;
}

INLINE void store_some_bytes(void *at, bytes x, ptrdiff_t count) {
    if (__builtin_expect(count >= VECTOR_BYTES, 1)) {
        *(bytes *)at = x;
        return;
    }
    bytes copy = x;
    memcpy(at, &copy, count);
}
