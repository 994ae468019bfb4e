/* Looking up and adding by the levels of several factors, for a stretch of rows.

   These loops are bound by their number of instructions. So they take two factors at a time, and skip one that
   stays at one level, as the year does in a logbook sorted by date. */
#ifndef FISHPOWER_BY_LEVEL_H
#define FISHPOWER_BY_LEVEL_H

#include "vectors.h"

enum { FP_STRETCH = 128 }; /* the most rows in one call */

/* Code c of factor f is level origin[f] + c. */
typedef struct {
    const int32_t **codes;
    const int64_t *origin;
    ptrdiff_t count;
} fp_factors;

static inline int fp_is_constant(const int32_t *codes, ptrdiff_t n) {
    if (codes[0] != codes[n - 1]) return 0;
    int32_t differences = 0;
    for (ptrdiff_t i = 0; i < n; i++) differences |= codes[i] ^ codes[0];
    return !differences;
}

/* The place of code 0. It may lie outside the table, where only integers may be added. */
static inline uintptr_t fp_base(const double *table, int64_t origin, ptrdiff_t width) {
    return (uintptr_t)table + (uintptr_t)(origin * width) * sizeof(double);
}
#define FP_AT(base, code, width) ((double *)((base) + (uintptr_t)(code) * (width) * sizeof(double)))

/* Vector gathers are slower than this on processors that guard against their leaks. */
FP_SCALAR static void fp_look_up_two(double *FP_RESTRICT out, uintptr_t one, const int32_t *one_codes,
                                     uintptr_t other, const int32_t *other_codes, ptrdiff_t n) {
    if (other_codes) {
        FP_BY_FOUR for (ptrdiff_t i = 0; i < n; i++)
            out[i] += *FP_AT(one, one_codes[i], 1) + *FP_AT(other, other_codes[i], 1);
    } else {
        FP_BY_FOUR for (ptrdiff_t i = 0; i < n; i++) out[i] += *FP_AT(one, one_codes[i], 1);
    }
}

/* out = the table's entries for the levels of rows start to start + n, plus their offset unless that is NULL. */
FP_DISPATCH static void fp_look_up(double *FP_RESTRICT out, const double *table, fp_factors factors,
                                   const double *offset, ptrdiff_t start, ptrdiff_t n) {
    const int32_t *waiting = NULL;
    uintptr_t waiting_base = 0;
    double shared = 0;
    if (offset)
        for (ptrdiff_t i = 0; i < n; i++) out[i] = offset[start + i];
    else
        for (ptrdiff_t i = 0; i < n; i++) out[i] = 0;
    for (ptrdiff_t f = 0; f < factors.count; f++) {
        const int32_t *codes = factors.codes[f] + start;
        const uintptr_t base = fp_base(table, factors.origin[f], 1);
        if (fp_is_constant(codes, n)) {
            shared += *FP_AT(base, codes[0], 1);
        } else if (waiting) {
            fp_look_up_two(out, waiting_base, waiting, base, codes, n);
            waiting = NULL;
        } else {
            waiting = codes, waiting_base = base;
        }
    }
    if (waiting) fp_look_up_two(out, waiting_base, waiting, 0, NULL, n);
    for (ptrdiff_t i = 0; i < n; i++) out[i] += shared;
}

/* With every load before the stores, this is one vector addition. */
static FP_INLINE void fp_add_row(double *level, const double *row, int width) {
    double sum[4];
    if (width == 8) {
        fp_add_eight(level, row, 1);
        return;
    }
    for (int k = 0; k < width; k++) sum[k] = level[k] + row[k];
    for (int k = 0; k < width; k++) level[k] = sum[k];
}

/* Four rows' codes are read before the first store, as in fp_add_at. */
static FP_INLINE void fp_add_to_two(uintptr_t one, const int32_t *one_codes, uintptr_t other,
                                    const int32_t *other_codes, const double *FP_RESTRICT rows, int width,
                                    ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4) {
        int64_t at[4], other_at[4];
        for (int k = 0; k < 4; k++) at[k] = one_codes[i + k], other_at[k] = other_codes ? other_codes[i + k] : 0;
        for (int k = 0; k < 4; k++) {
            fp_add_row(FP_AT(one, at[k], width), rows + (i + k) * width, width);
            if (other_codes) fp_add_row(FP_AT(other, other_at[k], width), rows + (i + k) * width, width);
        }
    }
    for (; i < n; i++) {
        fp_add_row(FP_AT(one, one_codes[i], width), rows + i * width, width);
        if (other_codes) fp_add_row(FP_AT(other, other_codes[i], width), rows + i * width, width);
    }
}

static FP_INLINE void fp_add_narrow(double *sums, fp_factors factors, const double *values, ptrdiff_t stride,
                                    int width, ptrdiff_t start, ptrdiff_t n) {
    FP_ON_A_LINE double side_by_side[8 * FP_STRETCH];
    const double *rows = width > 1 ? side_by_side : values;
    const int32_t *waiting = NULL;
    uintptr_t waiting_base = 0;
    for (ptrdiff_t i = 0; width > 1 && i < n; i++)
        for (int k = 0; k < width; k++) side_by_side[i * width + k] = values[k * stride + i];
    for (ptrdiff_t f = 0; f < factors.count; f++) {
        const int32_t *codes = factors.codes[f] + start;
        const uintptr_t base = fp_base(sums, factors.origin[f], width);
        fp_prefetch_run(codes + n, n * sizeof(int32_t));
        if (fp_is_constant(codes, n)) {
            for (int k = 0; k < width; k++) FP_AT(base, codes[0], width)[k] += fp_sum(values + k * stride, n);
        } else if (waiting) {
            fp_add_to_two(waiting_base, waiting, base, codes, rows, width, n);
            waiting = NULL;
        } else {
            waiting = codes, waiting_base = base;
        }
    }
    if (waiting) fp_add_to_two(waiting_base, waiting, 0, NULL, rows, width, n);
}

/* sums[level, k] += values[k * stride + i] for each level of row start + i, and k below width, which is 1
   or even. */
FP_DISPATCH static void fp_add_by_level(double *sums, ptrdiff_t width, fp_factors factors, const double *values,
                                        ptrdiff_t stride, ptrdiff_t start, ptrdiff_t n) {
    if (width == 1) {
        fp_add_narrow(sums, factors, values, stride, 1, start, n);
    } else if (width == 2) {
        fp_add_narrow(sums, factors, values, stride, 2, start, n);
    } else if (width == 4) {
        fp_add_narrow(sums, factors, values, stride, 4, start, n);
    } else if (width == 8) {
        fp_add_narrow(sums, factors, values, stride, 8, start, n);
    } else {
        for (ptrdiff_t f = 0; f < factors.count; f++) {
            const int32_t *codes = factors.codes[f] + start;
            const uintptr_t base = fp_base(sums, factors.origin[f], width);
            if (fp_is_constant(codes, n)) {
                for (ptrdiff_t k = 0; k < width; k++) FP_AT(base, codes[0], width)[k] += fp_sum(values + k * stride, n);
                continue;
            }
            for (ptrdiff_t i = 0; i < n; i++) {
                double *level = FP_AT(base, codes[i], width);
                for (ptrdiff_t k = 0; k < width; k += 2) {
                    const double pair[2] = {values[k * stride + i], values[(k + 1) * stride + i]};
                    fp_add_row(level + k, pair, 2);
                }
            }
        }
    }
}

/* For each b <= a < count in turn, add the products of a whole stretch of rows a of left and b of right to eight
   running sums. Adding those up after every stretch would cost more than the products. */
FP_DISPATCH static void fp_add_products(double *FP_RESTRICT sums, const double *left, const double *right,
                                        ptrdiff_t count, ptrdiff_t stride) {
    for (ptrdiff_t a = 0; a < count; a++)
        for (ptrdiff_t b = 0; b <= a; b++, sums += 8) {
            const double *x = left + a * stride, *y = right + b * stride;
            double lanes[8] = {0};
            for (int i = 0; i < FP_STRETCH; i += 32) {
                FP_LANES for (int k = 0; k < 8; k++) lanes[k] +=
                    (x[i + k] * y[i + k] + x[i + k + 8] * y[i + k + 8]) +
                    (x[i + k + 16] * y[i + k + 16] + x[i + k + 24] * y[i + k + 24]);
            }
            FP_LANES for (int k = 0; k < 8; k++) sums[k] += lanes[k];
        }
}

#endif
