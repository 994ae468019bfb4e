/* The two steps of reading delimited text that need more than Cython offers. */
#ifndef FISHPOWER_FIELDS_H
#define FISHPOWER_FIELDS_H

#include <math.h>

#include "portable.h"

/* Bit i is set where byte i of the 64 is the separator, a quote or a line end. */
static inline uint64_t fp_marks(const uint8_t *bytes, uint8_t separator) {
    uint64_t marks = 0;
#ifdef FP_SSE2
    for (int at = 0; at < 64; at += 16) {
        __m128i some = _mm_loadu_si128((const __m128i *)(bytes + at));
        __m128i inner = _mm_or_si128(_mm_cmpeq_epi8(some, _mm_set1_epi8((char)separator)),
                                     _mm_cmpeq_epi8(some, _mm_set1_epi8('"')));
        __m128i ends = _mm_or_si128(_mm_cmpeq_epi8(some, _mm_set1_epi8('\n')),
                                    _mm_cmpeq_epi8(some, _mm_set1_epi8('\r')));
        marks |= (uint64_t)_mm_movemask_epi8(_mm_or_si128(inner, ends)) << at;
    }
#else
    uint8_t hits[64];
    for (int at = 0; at < 64; at++)
        hits[at] = (bytes[at] == separator) | (bytes[at] == '"') | (bytes[at] == '\n') | (bytes[at] == '\r');
    for (int at = 0; at < 64; at += 8) {
        uint64_t word = 0;
        for (int k = 0; k < 8; k++) word |= (uint64_t)hits[at + k] << (8 * k);
        marks |= ((word * 0x0102040810204080ULL) >> 56) << at; /* gathers the low bit of each byte */
    }
#endif
    return marks;
}

/* Sets value to the double nearest to digits * 10^exponent, for digits < 10^18, or returns 0.

   Powers of ten up to 10^22 are exact, so below 2^53 one rounded operation is right. Above it the quotient
   is corrected by its exact remainder, and given up where it lies too near a tie to tell. */
static inline int fp_scale(int64_t digits, int exponent, double *value) {
    static const double tens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                  1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    const int exact = digits <= (int64_t)1 << 53;
    const double high = (double)digits;
    if (exponent < -22 || exponent > 22) return 0;
    if (exponent >= 0) {
        *value = high * tens[exponent];
        return exact || exponent == 0;
    }
    const double power = tens[-exponent], quotient = high / power;
    *value = quotient;
    if (exact) return 1;
    const double rest = (fma(-quotient, power, high) + (double)(digits - (int64_t)high)) / power;
    *value = quotient + rest * (1 + 1e-12);
    return *value == quotient + rest * (1 - 1e-12);
}

#endif
