/* The one step of which a small elimination and its factorisation are both made. */
#ifndef FISHPOWER_CACHED_H
#define FISHPOWER_CACHED_H

#include <stddef.h>

#include "portable.h"

/* h[j, k] -= scale * row[j] * row[k], for first <= j <= k < stop. Rows are padded to whole vectors of eight,
   of which row has zeros past stop. What lands left of the diagonal means nothing. */
FP_DISPATCH static void fp_subtract_square(double *FP_RESTRICT h, ptrdiff_t stride,
                                           const double *FP_RESTRICT row, ptrdiff_t first, ptrdiff_t stop,
                                           double scale) {
    while (stop > first && row[stop - 1] == 0) stop--;
    for (ptrdiff_t j = first; j < stop; j++) {
        if (row[j] == 0) continue;
        const double factor = scale * row[j];
        for (ptrdiff_t k = j & ~7; k < stop; k += 8) {
            double *target = h + j * stride + k;
            FP_LANES for (int lane = 0; lane < 8; lane++) target[lane] -= factor * row[k + lane];
        }
    }
}

#endif
