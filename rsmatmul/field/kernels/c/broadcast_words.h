/* The operations of vectors.h on one word, for sets whose loads can copy it to every slot. */

INLINE ints load_word(const void *at) {
    int32_t word;
    memcpy(&word, at, 4);
    return word + (ints){0};
}

INLINE ints dot_with_word(ints sums, ints vector, ints word, int element_bytes, bool word_is_first) {
    return word_is_first ? dot_accumulate(sums, word, vector, element_bytes)
                         : dot_accumulate(sums, vector, word, element_bytes);
}
