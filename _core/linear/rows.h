#ifndef FISHPOWER_ROWS_H
#define FISHPOWER_ROWS_H

#include "vectors.h"

static inline void fp_add_to_level(double *level, ptrdiff_t width, const double *values, ptrdiff_t stride) {
    for (ptrdiff_t k = 0; k < width; k += 2, values += 2 * stride) {
#ifdef FP_SSE2
        const __m128d pair = _mm_loadh_pd(_mm_load_sd(values), values + stride);
        _mm_storeu_pd(level + k, _mm_add_pd(_mm_loadu_pd(level + k), pair));
#else
        level[k] += values[0];
        level[k + 1] += values[stride];
#endif
    }
}

/* Four codes are read before the first store, which keeps the loads from waiting on it. */
static inline void fp_add_rows_of(double *sums, int64_t origin, ptrdiff_t width, const int32_t *codes,
                                  const double *values, ptrdiff_t stride, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4) {
        const int64_t at[4] = {codes[i], codes[i + 1], codes[i + 2], codes[i + 3]};
        for (int k = 0; k < 4; k++)
            fp_add_to_level(sums + width * (origin + at[k]), width, values + i + k, stride);
    }
    for (; i < n; i++) fp_add_to_level(sums + width * (origin + codes[i]), width, values + i, stride);
}

/* sums[origin + codes[i], :] += values[:, i], for an even width. The usual widths get loops of their own. */
static void fp_add_by_level(double *sums, int64_t origin, ptrdiff_t width, const int32_t *codes,
                            const double *values, ptrdiff_t stride, ptrdiff_t n) {
    if (width == 2)
        fp_add_rows_of(sums, origin, 2, codes, values, stride, n);
    else if (width == 4)
        fp_add_rows_of(sums, origin, 4, codes, values, stride, n);
    else
        fp_add_rows_of(sums, origin, width, codes, values, stride, n);
}

#endif
