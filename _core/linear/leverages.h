/* How a row's curvature W and its score change, and the look-up of a row's cell in a sparse table. */
#ifndef FISHPOWER_LEVERAGES_H
#define FISHPOWER_LEVERAGES_H

#include "glm.h"

/* At weight 1. The shape is ln theta, or Tweedie's power. */
typedef struct {
    double curvature_by_eta, curvature_by_shape, score_by_shape;
} fp_changes;

static FP_INLINE fp_changes fp_logit_changes(double eta, double y, double unused) {
    double odds = fp_held_exp(eta < 0 ? eta : -eta), likelier = 1 / (1 + odds);
    double size = odds * likelier * likelier * (1 - odds) * likelier;
    fp_changes row = {eta < 0 ? size : -size, 0, 0};
    return row;
}

/* The Poisson and the gamma are its ends. */
static FP_INLINE fp_changes fp_tweedie_changes(double eta, double y, double power) {
    double observed = y * fp_held_exp((1 - power) * eta), usual = fp_held_exp((2 - power) * eta);
    double of_usual = (2 - power) * usual, of_observed = (power - 1) * observed, score = observed - usual;
    fp_changes row = {(2 - power) * of_usual - (power - 1) * of_observed, score - eta * (of_usual + of_observed),
                      -eta * score};
    return row;
}

static FP_INLINE fp_changes fp_negative_binomial_changes(double eta, double y, double theta) {
    double mean = fp_held_exp(eta), inverse = 1 / (mean + theta), share = theta * inverse, rest = mean * inverse;
    double curvature = share * rest * (y + theta);
    fp_changes row = {curvature * (share - rest), share * rest * (2 * rest * (y + theta) - y),
                      (y - mean) * share * rest};
    return row;
}

/* Each fills h dW/d eta and d score/d shape, and adds h dW/d shape to by_shape, place by place. */
#define FP_DEFINE_CHANGES(family)                                                                            \
    FP_DISPATCH static void family##_rows(                                                                   \
        const double *FP_RESTRICT eta, const double *FP_RESTRICT y, const double *FP_RESTRICT prior,         \
        const double *FP_RESTRICT leverage, double shape, double *FP_RESTRICT by_eta,                        \
        double *FP_RESTRICT score_by_shape, double *FP_RESTRICT by_shape, ptrdiff_t n) {                     \
        for (ptrdiff_t i = 0; i < n; i++) {                                                                  \
            const fp_changes row = family(eta[i], y[i], shape);                                              \
            by_eta[i] = prior[i] * leverage[i] * row.curvature_by_eta;                                       \
            by_shape[i] += prior[i] * leverage[i] * row.curvature_by_shape;                                  \
            score_by_shape[i] = prior[i] * row.score_by_shape;                                               \
        }                                                                                                    \
    }
FP_DEFINE_CHANGES(fp_logit_changes)
FP_DEFINE_CHANGES(fp_tweedie_changes)
FP_DEFINE_CHANGES(fp_negative_binomial_changes)

/* A table in compressed sparse rows, with the codes by which the logbook's rows fall in it.

   index, unless NULL, has `words` entries for each row of the table, one for every 32 columns. The low half of an
   entry marks the columns that have a cell, and the high half is the place of the first of those cells. */
typedef struct {
    const int32_t *starts, *columns, *row_codes, *column_codes;
    const double *values;
    const uint64_t *index;
    int64_t first_row, first_column, words;
} fp_table;

static void fp_index_cells(const fp_table *table, ptrdiff_t height, uint64_t *FP_RESTRICT index) {
    for (ptrdiff_t row = 0; row < height; row++, index += table->words)
        for (int64_t cell = table->starts[row + 1] - 1; cell >= table->starts[row]; cell--) {
            const int32_t column = table->columns[cell];
            index[column >> 5] = (uint64_t)cell << 32 | (uint32_t)index[column >> 5] | 1u << (column & 31);
        }
}

/* Add twice the value in each row's cell. A cell that the table lacks has no weight, and adds nothing. */
FP_DISPATCH static void fp_add_cells(double *FP_RESTRICT out, const fp_table *table, ptrdiff_t start, ptrdiff_t n) {
    const fp_table t = *table;
    for (ptrdiff_t i = 0; i < n; i++) {
        const int64_t row = t.row_codes[start + i] - t.first_row;
        const int64_t column = t.column_codes[start + i] - t.first_column;
        if (t.index) {
            const uint64_t entry = t.index[row * t.words + (column >> 5)], bit = (uint64_t)1 << (column & 31);
            if (entry & bit) out[i] += 2 * t.values[(entry >> 32) + fp_count_bits(entry & (bit - 1))];
            continue;
        }
        /* Bisection with no branch on the data, which no processor could foresee. */
        int64_t cell = t.starts[row], count = t.starts[row + 1] - cell;
        for (; count > 1; count -= count >> 1) cell += t.columns[cell + (count >> 1)] <= column ? count >> 1 : 0;
        if (count && t.columns[cell] == column) out[i] += 2 * t.values[cell];
    }
}

#endif
