/* Short loops that the compiler turns into vector instructions, chosen at run time. */
#ifndef FISHPOWER_VECTORS_H
#define FISHPOWER_VECTORS_H

#include <float.h>
#include <stddef.h>

#include "portable.h"

#define FP_DEFINE_RANGE(name, type)                                                              \
    FP_DISPATCH static void name(const type *values, ptrdiff_t n, int64_t *low, int64_t *high) { \
        type least = values[0], most = values[0];                                                \
        for (ptrdiff_t i = 0; i < n; i++) {                                                      \
            least = values[i] < least ? values[i] : least;                                       \
            most = values[i] > most ? values[i] : most;                                          \
        }                                                                                        \
        *low = least;                                                                            \
        *high = most;                                                                            \
    }
FP_DEFINE_RANGE(fp_range32, int32_t)
FP_DEFINE_RANGE(fp_range64, int64_t)

/* ln x for a positive normal x, within two units in the last place. libm's would stop vectorisation.

   x is 2^k m with m within a factor sqrt(2) of 1, and ln m = 2 atanh(s) with s = (m - 1) / (m + 1).
   |s| < 0.172, so ten terms of the series reach full precision. */
static FP_INLINE double fp_log(double x) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    const uint64_t two_to_52 = 0x4330000000000000ULL;
    uint64_t bits;
    double m, k;
    memcpy(&bits, &x, 8);
    uint64_t exponent = (bits + (one - root_half)) >> 52;
    uint64_t m_bits = bits - (exponent << 52) + one, k_bits = exponent | two_to_52;
    memcpy(&m, &m_bits, 8);
    memcpy(&k, &k_bits, 8);
    k -= 4503599627370496.0 + 1023.0;
    double s = (m - 1.0) / (m + 1.0), z = s * s, z2 = z * z;
    double odd = 1.0 / 3 + z2 * (1.0 / 7 + z2 * (1.0 / 11 + z2 * (1.0 / 15 + z2 * (1.0 / 19))));
    double even = 1.0 / 5 + z2 * (1.0 / 9 + z2 * (1.0 / 13 + z2 * (1.0 / 17 + z2 * (1.0 / 21))));
    return k * 0.6931471805599453 + (2.0 * s + 2.0 * s * (z * odd + z2 * even));
}

/* out = ln(top / bottom), and minus infinity where top is 0. Returns FP_HAS_ZERO if there is such a row, and
   FP_IRREGULAR, with out of no use, unless every bottom and every other ratio is a positive normal number. */
enum { FP_HAS_ZERO = 1, FP_IRREGULAR = 2 };
FP_DISPATCH static int fp_log_ratio(const double *FP_RESTRICT top, const double *FP_RESTRICT bottom,
                                    double *FP_RESTRICT out, ptrdiff_t n) {
    const uint64_t least_normal = 0x0010000000000000ULL, minus_infinity = 0xfff0000000000000ULL;
    uint64_t signs = 0, zeros = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double ratio = top[i] / bottom[i], logarithm = fp_log(ratio);
        uint64_t bits, top_bits, bottom_bits, result;
        memcpy(&bits, &ratio, 8);
        memcpy(&top_bits, top + i, 8);
        memcpy(&bottom_bits, bottom + i, 8);
        memcpy(&result, &logarithm, 8);
        uint64_t zero = 0 - (((top_bits - 1) & ~top_bits) >> 63);
        /* The top bit of one of each three is set for a negative, zero, subnormal, infinite or NaN value. */
        signs |= (bits | (bits - least_normal) | (bits + least_normal)) & ~zero;
        signs |= bottom_bits | (bottom_bits - least_normal) | (bottom_bits + least_normal);
        zeros |= zero;
        result = (result & ~zero) | (minus_infinity & zero);
        memcpy(out + i, &result, 8);
    }
    return (zeros ? FP_HAS_ZERO : 0) | (signs >> 63 ? FP_IRREGULAR : 0);
}

/* Eight running sums: vectorised with no licence to reorder, so every processor adds in the same order. */
FP_DISPATCH static double fp_dot(const double *a, const double *b, ptrdiff_t n) {
    double lanes[8] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + 8 <= n; i += 8)
        for (int lane = 0; lane < 8; lane++) lanes[lane] += a[i + lane] * b[i + lane];
    for (; i < n; i++) total += a[i] * b[i];
    for (int lane = 0; lane < 8; lane++) total += lanes[lane];
    return total;
}

static FP_INLINE double fp_sum(const double *x, ptrdiff_t n) {
    double lanes[8] = {0}, total = 0;
    for (ptrdiff_t i = 0; i + 8 <= n; i += 8) {
        FP_LANES for (int lane = 0; lane < 8; lane++) lanes[lane] += x[i + lane];
    }
    for (ptrdiff_t i = n & ~(ptrdiff_t)7; i < n; i++) total += x[i];
    return total + (((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7])));
}

/* target[:8] += scale * source[:8], as one vector. Left to a loop, gcc goes through memory or checks for overlap. */
static FP_INLINE void fp_add_eight(double *target, const double *source, double scale) {
#ifdef __GNUC__
    typedef double eight __attribute__((vector_size(64), aligned(8), may_alias));
    *(eight *)target += scale * *(const eight *)source;
#else
    for (int k = 0; k < 8; k++) target[k] += scale * source[k];
#endif
}

/* rows[index[p], :n] += scale * weight[p] * row, for p < count and an n that is a multiple of 8.
   Four indices are read first, as in fp_add_at. */
FP_DISPATCH static void fp_add_to_rows_by_eight(double *FP_RESTRICT rows, ptrdiff_t stride, const int32_t *index,
                                                const double *weight, ptrdiff_t count, double scale,
                                                const double *FP_RESTRICT row, ptrdiff_t n) {
    ptrdiff_t p = 0;
    for (; p + 4 <= count; p += 4) {
        double *target[4], factor[4];
        for (int j = 0; j < 4; j++) target[j] = rows + index[p + j] * stride, factor[j] = scale * weight[p + j];
        for (ptrdiff_t k = 0; k < n; k += 8)
            for (int j = 0; j < 4; j++) fp_add_eight(target[j] + k, row + k, factor[j]);
    }
    for (; p < count; p++)
        for (ptrdiff_t k = 0; k < n; k += 8) fp_add_eight(rows + index[p] * stride + k, row + k, scale * weight[p]);
}

/* rows[index[p], :n] += scale * weight[p] * row, for p < count. */
FP_DISPATCH static void fp_add_to_rows(double *FP_RESTRICT rows, ptrdiff_t stride, const int32_t *index,
                                       const double *weight, ptrdiff_t count, double scale,
                                       const double *FP_RESTRICT row, ptrdiff_t n) {
    for (ptrdiff_t p = 0; p < count; p++) {
        double *target = rows + index[p] * stride, factor = scale * weight[p];
        for (ptrdiff_t k = 0; k < n; k++) target[k] += factor * row[k];
    }
}

/* row += sum over p < count of weight[p] * rows[index[p], :n]. */
FP_DISPATCH static void fp_sum_of_rows(double *FP_RESTRICT row, ptrdiff_t n, const double *FP_RESTRICT rows,
                                       const int32_t *index, const double *weight, ptrdiff_t count) {
    ptrdiff_t p = 0;
    for (; p + 4 <= count; p += 4) { /* four at once store the row a quarter as often */
        const double *a = rows + index[p] * n, *b = rows + index[p + 1] * n;
        const double *c = rows + index[p + 2] * n, *d = rows + index[p + 3] * n;
        const double w[4] = {weight[p], weight[p + 1], weight[p + 2], weight[p + 3]};
        for (ptrdiff_t k = 0; k < n; k++) row[k] += (w[0] * a[k] + w[1] * b[k]) + (w[2] * c[k] + w[3] * d[k]);
    }
    for (; p < count; p++) {
        const double *source = rows + index[p] * n;
        for (ptrdiff_t k = 0; k < n; k++) row[k] += weight[p] * source[k];
    }
}

/* The sum of weight[p] * x[index[p]]. Four running sums, so that one addition need not wait for the last. */
static inline double fp_sparse_dot(const double *x, const int32_t *index, const double *weight, ptrdiff_t count) {
    double a = 0, b = 0, c = 0, d = 0;
    ptrdiff_t p = 0;
    for (; p + 4 <= count; p += 4) {
        a += weight[p] * x[index[p]];
        b += weight[p + 1] * x[index[p + 1]];
        c += weight[p + 2] * x[index[p + 2]];
        d += weight[p + 3] * x[index[p + 3]];
    }
    for (; p < count; p++) a += weight[p] * x[index[p]];
    return (a + b) + (c + d);
}

/* x[index[p]] += scale * weight[p], for distinct indices. */
static inline void fp_sparse_add(double *FP_RESTRICT x, const int32_t *index, const double *weight,
                                 ptrdiff_t count, double scale) {
    ptrdiff_t p = 0;
    for (; p + 4 <= count; p += 4) {
        const ptrdiff_t at[4] = {index[p], index[p + 1], index[p + 2], index[p + 3]};
        for (int k = 0; k < 4; k++) x[at[k]] += scale * weight[p + k];
    }
    for (; p < count; p++) x[index[p]] += scale * weight[p];
}

/* x[origin + index[p]] = scale * weight[p]. */
static FP_INLINE void fp_sparse_set(double *FP_RESTRICT x, ptrdiff_t origin, const int32_t *index,
                                    const double *weight, ptrdiff_t count, double scale) {
    ptrdiff_t p = 0;
    for (; p + 4 <= count; p += 4) {
        const ptrdiff_t at[4] = {index[p], index[p + 1], index[p + 2], index[p + 3]};
        const double value[4] = {weight[p], weight[p + 1], weight[p + 2], weight[p + 3]};
        for (int k = 0; k < 4; k++) x[origin + at[k]] = scale * value[k];
    }
    for (; p < count; p++) x[origin + index[p]] = scale * weight[p];
}

/* totals[places[i]] += weights[i], or 1 where weights is NULL. Four places are read before the first store,
   since some processors are set to hold every load until they know where the earlier stores go. */
static FP_INLINE void fp_add_at(double *FP_RESTRICT totals, const int32_t *places, const double *weights, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4) {
        const ptrdiff_t at[4] = {places[i], places[i + 1], places[i + 2], places[i + 3]};
        for (int k = 0; k < 4; k++) totals[at[k]] += weights ? weights[i + k] : 1;
    }
    for (ptrdiff_t i = n & ~(ptrdiff_t)3; i < n; i++) totals[places[i]] += weights ? weights[i] : 1;
}

FP_SCALAR static void fp_rename(const int32_t *table, int64_t first, const int32_t *codes, int32_t *FP_RESTRICT out,
                                ptrdiff_t n) {
    FP_BY_FOUR for (ptrdiff_t i = 0; i < n; i++) out[i] = table[codes[i] - first];
}

FP_DISPATCH static void fp_mark_between(const uint32_t *places, uint32_t low, uint32_t high,
                                        uint8_t *FP_RESTRICT marks, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) marks[i] = places[i] - low < high - low;
}

/* Ask for memory that is to be read after some other work. It need not exist. */
static FP_INLINE void fp_prefetch_run(const void *address, ptrdiff_t size) {
    for (ptrdiff_t at = 0; at < size; at += 64) fp_prefetch_to_read((const void *)((uintptr_t)address + at));
}

FP_DISPATCH static void fp_subtract(const double *FP_RESTRICT x, double centre, double *FP_RESTRICT out,
                                    ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] - centre;
}

FP_DISPATCH static void fp_multiply(const double *a, const double *b, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a[i] * b[i];
}

/* Each row's place in a table of fewer than 2^32 cells. Unsigned arithmetic wraps to the right answer. */
FP_DISPATCH static void fp_places(const int32_t *level, const int32_t *column, uint32_t origin, uint32_t width,
                                  uint32_t *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = origin + (uint32_t)level[i] * width + (uint32_t)column[i];
}

/* Bit k of the result is set where byte k of 64 is not zero. */
#ifdef FP_SSE2
static inline uint64_t fp_nonzero_bytes(const uint8_t *bytes) {
    uint64_t zeros = 0;
    for (int k = 0; k < 4; k++) {
        __m128i sixteen = _mm_loadu_si128((const __m128i *)(bytes + 16 * k));
        zeros |= (uint64_t)_mm_movemask_epi8(_mm_cmpeq_epi8(sixteen, _mm_setzero_si128())) << (16 * k);
    }
    return ~zeros;
}
#else
static inline uint64_t fp_nonzero_bytes(const uint8_t *bytes) {
    uint64_t mask = 0;
    for (int k = 0; k < 64; k++) mask |= (uint64_t)(bytes[k] != 0) << k;
    return mask;
}
#endif

/* Bit k of the result is set where value k of n, at most 64, is not zero. */
FP_DISPATCH static uint64_t fp_nonzero_values(const double *values, ptrdiff_t n) {
    uint64_t mask = 0;
    for (uint64_t k = 0; k < (uint64_t)n; k++) mask |= (uint64_t)(values[k] != 0) << k;
    return mask;
}

static inline int fp_count_bits(uint64_t word) {
    word -= (word >> 1) & 0x5555555555555555ULL;
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL);
    return (int)((((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL) >> 56);
}

#endif
