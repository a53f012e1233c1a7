/* One number of any type as a 64-bit word: a float as the bits of a double, and an integer in two's complement. */
#include <string.h>

#define READ_AS(c_type)                                                                                      \
    ({                                                                                                       \
        c_type value;                                                                                        \
        memcpy(&value, at, sizeof value);                                                                    \
        value;                                                                                               \
    })

static inline __attribute__((always_inline)) uint64_t read_word(const char *at, int width, number_type type) {
    if (width == 8)
        return READ_AS(uint64_t);
    if (type == BOOLEAN)
        return *at != 0;
    if (type == UNSIGNED)
        return width == 1 ? READ_AS(uint8_t) : width == 2 ? READ_AS(uint16_t) : READ_AS(uint32_t);
    if (type == SIGNED)
        return (int64_t)(width == 1 ? READ_AS(int8_t) : width == 2 ? READ_AS(int16_t) : READ_AS(int32_t));
    double widened = READ_AS(float);
    uint64_t bits;
    memcpy(&bits, &widened, sizeof bits);
    return bits;
}

static const int64_t MANTISSA_MASK = ((int64_t)1 << 52) - 1;
static const int64_t INFINITY_BITS = (int64_t)0x7FF << 52;
static const int64_t LIMB_MASK = 0xFFFFFFFF;
