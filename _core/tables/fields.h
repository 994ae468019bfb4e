/* The steps of reading delimited text that need more than Cython offers. */
#ifndef FISHPOWER_FIELDS_H
#define FISHPOWER_FIELDS_H

#include <math.h>

#include "portable.h"

#define FP_MARGIN 17

/* The fields of csv_dialect.RowShape that tell a usual row. */
typedef struct {
    int64_t width, longest, header_size;
    const char *header;
    uint8_t separator;
} FpRowShape;

/* Bit i is set where byte i of the 64 is a quote or a line end, and in separators at a separator. */
static FP_INLINE uint64_t fp_stops(const uint8_t *bytes, uint8_t separator, uint64_t *separators) {
    uint64_t stops = 0;
    *separators = 0;
#ifdef FP_SSE2
    for (int at = 0; at < 64; at += 16) {
        __m128i some = _mm_loadu_si128((const __m128i *)(bytes + at));
        __m128i ends = _mm_or_si128(_mm_cmpeq_epi8(some, _mm_set1_epi8('\n')),
                                    _mm_cmpeq_epi8(some, _mm_set1_epi8('\r')));
        __m128i quotes = _mm_cmpeq_epi8(some, _mm_set1_epi8('"'));
        __m128i between = _mm_cmpeq_epi8(some, _mm_set1_epi8((char)separator));
        stops |= (uint64_t)_mm_movemask_epi8(_mm_or_si128(quotes, ends)) << at;
        *separators |= (uint64_t)_mm_movemask_epi8(between) << at;
    }
#else
    uint8_t hits[64];
    for (int at = 0; at < 64; at++)
        hits[at] = (bytes[at] == '"') | (bytes[at] == '\n') | (bytes[at] == '\r')
                   | (bytes[at] == separator) << 1;
    for (int at = 0; at < 64; at += 8) {
        const uint64_t low_bits = 0x0101010101010101ULL, gather = 0x0102040810204080ULL;
        uint64_t word = 0;
        for (int k = 0; k < 8; k++) word |= (uint64_t)hits[at + k] << (8 * k);
        stops |= (((word & low_bits) * gather) >> 56) << at;
        *separators |= (((word >> 1 & low_bits) * gather) >> 56) << at;
    }
#endif
    return stops;
}

/* Bit i is set where byte i of the 64 is the separator, a quote or a line end. */
static inline uint64_t fp_marks(const uint8_t *bytes, uint8_t separator) {
    uint64_t separators;
    const uint64_t stops = fp_stops(bytes, separator, &separators);
    return stops | separators;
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

#if defined(FP_SSE2) && defined(__SIZEOF_INT128__)

/* Sets value to the double nearest to digits / 10^places, for digits > 0 and places < 20, or returns 0.

   It multiplies by the first 64 bits of the reciprocal (Lemire, 2021). The true product is less than 2 above
   the high word, so that word decides the rounding unless it lies at a tie or just below one. */
static FP_INLINE int fp_divide(uint64_t digits, int places, double *value) {
    /* floor(2^shift / 10^places), with the shift that makes it 64 bits long */
    static const uint64_t reciprocals[] = {
        0x8000000000000000ULL, 0xCCCCCCCCCCCCCCCCULL, 0xA3D70A3D70A3D70AULL, 0x83126E978D4FDF3BULL,
        0xD1B71758E219652BULL, 0xA7C5AC471B478423ULL, 0x8637BD05AF6C69B5ULL, 0xD6BF94D5E57A42BCULL,
        0xABCC77118461CEFCULL, 0x89705F4136B4A597ULL, 0xDBE6FECEBDEDD5BEULL, 0xAFEBFF0BCB24AAFEULL,
        0x8CBCCC096F5088CBULL, 0xE12E13424BB40E13ULL, 0xB424DC35095CD80FULL, 0x901D7CF73AB0ACD9ULL,
        0xE69594BEC44DE15BULL, 0xB877AA3236A4B449ULL, 0x9392EE8E921D5D07ULL, 0xEC1E4A7DB69561A5ULL};
    static const uint8_t shifts[] = {63, 67, 70, 73, 77, 80, 83, 87, 90, 93,
                                     97, 100, 103, 107, 110, 113, 117, 120, 123, 127};
    const int zeros = __builtin_clzll(digits);
    const uint64_t high = (uint64_t)(((unsigned __int128)(digits << zeros) * reciprocals[places]) >> 64);
    const int spare = 10 + (int)(high >> 63);
    const uint64_t halves = high >> (spare - 1);
    const uint64_t half = (uint64_t)1 << (spare - 1);
    if ((high & (2 * half - 1)) - (half - 1) <= 1) return 0;
    /* The mantissa's leading bit, and any carry from rounding, add to the exponent. */
    const uint64_t exponent = (uint64_t)(1022 + 52 + 64 + spare - zeros - shifts[places]);
    const uint64_t bits = (exponent << 52) + ((halves + 1) >> 1);
    memcpy(value, &bits, 8);
    return 1;
}

/* The bytes less '0' of the 16 that stop at end. All but the last count, from -16 to 32, are made 0. */
static FP_INLINE __m128i fp_last_bytes(const uint8_t *end, int count) {
    const __m128i from_end = _mm_setr_epi8(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0);
    const __m128i bytes = _mm_sub_epi8(_mm_loadu_si128((const __m128i *)(end - 16)), _mm_set1_epi8('0'));
    return _mm_and_si128(bytes, _mm_cmplt_epi8(from_end, _mm_set1_epi8((char)count)));
}

/* Four numbers of four digits each. */
static FP_INLINE __m128i fp_by_fours(__m128i digits) {
    const __m128i pairs = _mm_srli_epi16(_mm_mullo_epi16(digits, _mm_set1_epi16(10 * 256 + 1)), 8);
    return _mm_madd_epi16(pairs, _mm_set1_epi32(1 << 16 | 100));
}

/* Reads a number of 1 to 8 bytes in one word. Its digits are exact, so that one division rounds it. */
static FP_INLINE int fp_short_number(const uint8_t *end, int length, int decimal, double *value) {
    static const double tens[] = {1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7};
    const __m128i bytes = fp_last_bytes(end, length);
    const int marks = _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8((char)(decimal - '0'))));
    const int places = marks ? 15 - fp_lowest_bit((uint64_t)marks) : 0;
    const uint64_t from_mark = marks ? ~0ULL << (56 - 8 * places) : 0;
    uint64_t word;
    _mm_storel_epi64((__m128i *)&word, _mm_srli_si128(bytes, 8));
    /* The digits before the mark move up into its place. */
    word = (word & ~from_mark) << (marks ? 8 : 0) | (word & from_mark << 8);
    if (((word + 0x7676767676767676ULL) | word) & 0x8080808080808080ULL || (length == 1 && marks)) return 0;
    word = (word * (10 * 256 + 1)) >> 8 & 0x00FF00FF00FF00FFULL;
    word = (word * (100 * 65536 + 1)) >> 16 & 0x0000FFFF0000FFFFULL;
    *value = (double)(int64_t)((word * (10000 * (1ULL << 32) + 1)) >> 32) / tens[places];
    return 1;
}

/* Reads a number of 9 to 20 bytes, of which at most 16 are before the mark, with no branch on its digits. */
static FP_INLINE int fp_long_number(const uint8_t *end, int length, int decimal, double *value) {
    static const uint64_t tens[] = {
        1ULL, 10ULL, 100ULL, 1000ULL, 10000ULL, 100000ULL, 1000000ULL, 10000000ULL, 100000000ULL,
        1000000000ULL, 10000000000ULL, 100000000000ULL, 1000000000000ULL, 10000000000000ULL,
        100000000000000ULL, 1000000000000000ULL, 10000000000000000ULL, 100000000000000000ULL,
        1000000000000000000ULL, 10000000000000000000ULL};
    const uint8_t *at = end - length;
    const __m128i marks = _mm_cmpeq_epi8(_mm_loadu_si128((const __m128i *)at), _mm_set1_epi8((char)decimal));
    const int n_whole = fp_lowest_bit((uint64_t)_mm_movemask_epi8(marks) | (uint64_t)1 << length);
    const int places = length - n_whole - (n_whole < length);
    if (n_whole > 16) return 0;

    const __m128i whole = fp_last_bytes(at + n_whole, n_whole), fraction = fp_last_bytes(end, places);
    const __m128i by_eights = _mm_madd_epi16(_mm_packs_epi32(fp_by_fours(whole), fp_by_fours(fraction)),
                                             _mm_set1_epi32(1 << 16 | 10000));
    const __m128i excess = _mm_subs_epu8(_mm_max_epu8(whole, fraction), _mm_set1_epi8(9));
    if (_mm_movemask_epi8(_mm_cmpeq_epi8(excess, _mm_setzero_si128())) != 0xFFFF) return 0;
    uint64_t parts[2];
    _mm_storeu_si128((__m128i *)parts, _mm_add_epi64(_mm_mul_epu32(by_eights, _mm_set1_epi32(100000000)),
                                                    _mm_srli_epi64(by_eights, 32)));
    uint64_t digits = parts[0] * tens[places] + parts[1];
    for (int place = 16; place < places; place++) {
        const uint8_t digit = (uint8_t)(end[-1 - place] - '0');
        if (digit > 9) return 0;
        digits += digit * tens[place];
    }
    return digits && fp_divide(digits, places, value);
}

/* Reads digits with at most one mark and a minus, or returns 0. It may look FP_MARGIN bytes to each side. */
static FP_INLINE int fp_usual_number(const uint8_t *at, const uint8_t *end, int decimal, double *value) {
    const int negative = at[0] == '-';
    const int length = (int)(end - at) - negative;
    if (length < 1 || length > 20) return 0;
    if (!(length <= 8 ? fp_short_number(end, length, decimal, value)
                      : fp_long_number(end, length, decimal, value)))
        return 0;
    if (negative) *value = -*value;
    return 1;
}

#else
#define fp_usual_number(at, end, decimal, value) 0
#endif

/* Reads a column's cells from the row first on, and returns the row of the first that is no usual number,
   or else n_rows. The cell of a row runs from starts[row * stride] to the byte before the next start. */
FP_DISPATCH static int64_t fp_usual_numbers(const uint8_t *data, int64_t size, const int32_t *starts,
                                            int64_t stride, int64_t first, int64_t n_rows, int decimal,
                                            double *values) {
    if (decimal < 0) decimal = '\n'; /* which no cell of digits holds */
    for (int64_t row = first; row < n_rows; row++) {
        const int64_t at = starts[row * stride], end = starts[row * stride + 1] - 1;
        if (at < FP_MARGIN || end > size - FP_MARGIN) return row;
        if (!fp_usual_number(data + at, data + end, decimal, values + row)) return row;
    }
    return n_rows;
}

/* Notes where the cells of the usual rows start, from *start on, up to max_rows, and returns their number.

   Such a row has width cells, no quote, and a first byte that shows it is not blank; nor is it the header.
   Any other row, and the last 64 bytes, are left to the caller. A row's starts, and last the place
   after its end, go to starts[row * stride], where stride > width. *start moves past the rows. */
FP_DISPATCH static int64_t fp_usual_rows(const uint8_t *data, int64_t size, int64_t *start, FpRowShape shape,
                                         int32_t *starts, int64_t stride, int64_t max_rows) {
    int64_t first = *start, row = 0;
    for (; row < max_rows; row++, starts += stride) {
        int64_t n_cells = 1, base = first, end;
        starts[0] = (int32_t)first;
        for (;; base += 64) {
            if (base + 64 >= size) return row;
            uint64_t separators;
            const uint64_t stops = fp_stops(data + base, shape.separator, &separators);
            for (separators &= ~stops & (stops - 1); separators; separators &= separators - 1) {
                if (n_cells == shape.width) return row;
                starts[n_cells++] = (int32_t)(base + 1 + fp_lowest_bit(separators));
            }
            if (stops) {
                end = base + fp_lowest_bit(stops);
                break;
            }
        }
        if (data[end] == '"' || n_cells != shape.width || end - first > shape.longest) break;
        if (data[first] <= ' ' || data[first] == shape.separator) break;
        if (end - first == shape.header_size && !memcmp(data + first, shape.header, shape.header_size)) break;
        starts[n_cells] = (int32_t)(end + 1);
        first = end + 1;
        if (data[end] == '\r' && data[first] == '\n') first++;
        *start = first;
    }
    return row;
}

/* Counts CR and LF alike. The inner sum fits a byte, which lets the compiler add a vector at a time. */
FP_DISPATCH static int64_t fp_line_ends(const uint8_t *data, int64_t size) {
    int64_t total = 0, at = 0;
    for (; at + 255 * 64 <= size; at += 255 * 64) {
        uint8_t some[64] = {0};
        for (int step = 0; step < 255 * 64; step += 64) {
            FP_LANES
            for (int lane = 0; lane < 64; lane++)
                some[lane] += (data[at + step + lane] == '\n') | (data[at + step + lane] == '\r');
        }
        for (int lane = 0; lane < 64; lane++) total += some[lane];
    }
    for (; at < size; at++) total += (data[at] == '\n') | (data[at] == '\r');
    return total;
}

#endif
