/* One row of a table of cells against a few vectors at once, which lie side by side in memory. */
#ifndef FISHPOWER_UNFORMED_H
#define FISHPOWER_UNFORMED_H

#include <stddef.h>

#include "portable.h"

typedef struct {
    const int32_t *starts, *columns;
    const double *weights;
    ptrdiff_t rows, first_row, first_column; /* the last two are places in H */
} fp_table;

enum { FP_AHEAD = 24 }; /* cells between a prefetch and its use */

/* The number of lanes is fixed in each copy, so that a level's values stay in one register. */
#define FP_DEFINE_PRODUCTS(LANES)                                                                            \
    FP_DISPATCH static void fp_gather_##LANES(const fp_table *table, ptrdiff_t first, ptrdiff_t last,        \
                                              const double *FP_RESTRICT x, double *FP_RESTRICT sums) {       \
        const int32_t *starts = table->starts, *columns = table->columns;                                    \
        const double *weights = table->weights, *base = x + LANES * table->first_column;                     \
        for (ptrdiff_t row = first; row < last; row++, sums += LANES) {                                      \
            const int32_t *ahead = columns + (starts[row + 1] <= starts[last] - FP_AHEAD ? FP_AHEAD : 0);    \
            double total[LANES] = {0};                                                                       \
            for (ptrdiff_t p = starts[row]; p < starts[row + 1]; p++) {                                      \
                const double weight = weights[p], *source = base + LANES * (ptrdiff_t)columns[p];            \
                fp_prefetch(base + LANES * (ptrdiff_t)ahead[p]);                                             \
                FP_LANES for (int k = 0; k < LANES; k++) total[k] += weight * source[k];                     \
            }                                                                                                \
            FP_LANES for (int k = 0; k < LANES; k++) sums[k] += total[k];                                    \
        }                                                                                                    \
    }                                                                                                        \
    FP_DISPATCH static void fp_scatter_##LANES(const fp_table *table, ptrdiff_t first, ptrdiff_t last,       \
                                               const double *FP_RESTRICT means, double *FP_RESTRICT out) {   \
        const int32_t *starts = table->starts, *columns = table->columns;                                    \
        const double *weights = table->weights;                                                              \
        out += LANES * table->first_column;                                                                  \
        for (ptrdiff_t row = first; row < last; row++, means += LANES) {                                     \
            double mean[LANES];                                                                              \
            FP_LANES for (int k = 0; k < LANES; k++) mean[k] = means[k];                                     \
            ptrdiff_t p = starts[row];                                                                       \
            for (; p + 4 <= starts[row + 1]; p += 4) { /* four places first, as in fp_add_at */              \
                const ptrdiff_t at[4] = {columns[p], columns[p + 1], columns[p + 2], columns[p + 3]};        \
                for (int cell = 0; cell < 4; cell++) {                                                       \
                    const double weight = weights[p + cell];                                                 \
                    double *target = out + LANES * at[cell];                                                 \
                    FP_LANES for (int k = 0; k < LANES; k++) target[k] += weight * mean[k];                  \
                }                                                                                            \
            }                                                                                                \
            for (; p < starts[row + 1]; p++) {                                                               \
                const double weight = weights[p];                                                            \
                double *target = out + LANES * (ptrdiff_t)columns[p];                                        \
                FP_LANES for (int k = 0; k < LANES; k++) target[k] += weight * mean[k];                      \
            }                                                                                                \
        }                                                                                                    \
    }

FP_DEFINE_PRODUCTS(1)
FP_DEFINE_PRODUCTS(4)
FP_DEFINE_PRODUCTS(8)

#define FP_BY_LANES(name, lanes) ((lanes) == 1 ? name##_1 : (lanes) == 4 ? name##_4 : name##_8)
#define fp_gather(lanes, ...) FP_BY_LANES(fp_gather, lanes)(__VA_ARGS__)
#define fp_scatter(lanes, ...) FP_BY_LANES(fp_scatter, lanes)(__VA_ARGS__)

#endif
