/* Chances of a catch under the logit link, for a stretch of rows. */
#ifndef FISHPOWER_PRESENCE_H
#define FISHPOWER_PRESENCE_H

#include "by_level.h"
#include "glm.h"

enum { FP_SHIFTS = 8 }; /* that are worked on together, as one vector */

/* exp(-eta), and 1 for a row that counts. One whose eta is not finite gets 0 for both. */
FP_DISPATCH static void fp_counted_odds(const double *FP_RESTRICT eta, double *FP_RESTRICT odds,
                                        double *FP_RESTRICT counts, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const int is_finite = eta[i] - eta[i] == 0;
        odds[i] = is_finite ? fp_held_exp(-eta[i]) : 0;
        counts[i] = is_finite ? 1 : 0;
    }
}

/* Fill chances and slopes, (rows, FP_SHIFTS), with 1 / (1 + odds against[shift]) and its slope in the shift. */
FP_DISPATCH static void fp_shifted_chances(const double *FP_RESTRICT odds, const double *FP_RESTRICT counts,
                                           const double *FP_RESTRICT against, double *FP_RESTRICT chances,
                                           double *FP_RESTRICT slopes, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        FP_LANES for (int k = 0; k < FP_SHIFTS; k++) {
            const double shifted = odds[i] * against[k], chance = counts[i] / (1 + shifted);
            chances[i * FP_SHIFTS + k] = chance;
            slopes[i * FP_SHIFTS + k] = chance * (chance * shifted);
        }
    }
}

/* total += the sum of rows, (n, FP_SHIFTS), each times its x less centre, or times 1 where x is NULL. */
FP_DISPATCH static void fp_add_all(double *FP_RESTRICT total, const double *FP_RESTRICT rows,
                                   const double *FP_RESTRICT x, double centre, ptrdiff_t n) {
    FP_ON_A_LINE double even[FP_SHIFTS] = {0}, odd[FP_SHIFTS] = {0}; /* so that no addition waits for the last */
    for (ptrdiff_t i = 0; i + 2 <= n; i += 2) {
        fp_add_eight(even, rows + i * FP_SHIFTS, x ? x[i] - centre : 1);
        fp_add_eight(odd, rows + (i + 1) * FP_SHIFTS, x ? x[i + 1] - centre : 1);
    }
    if (n % 2) fp_add_eight(even, rows + (n - 1) * FP_SHIFTS, x ? x[n - 1] - centre : 1);
    fp_add_eight(even, odd, 1);
    fp_add_eight(total, even, 1);
}

/* sums[level, :] += rows[i, :] for each level of row start + i. */
FP_DISPATCH static void fp_add_shifts(double *sums, fp_factors factors, const double *FP_RESTRICT rows,
                                      ptrdiff_t start, ptrdiff_t n) {
    for (ptrdiff_t f = 0; f < factors.count; f++)
        fp_add_to_two(fp_base(sums, factors.origin[f], FP_SHIFTS), factors.codes[f] + start, 0, NULL, rows,
                      FP_SHIFTS, n);
}

/* A row's weight is a = 1 / (1 + inflation), and its curvature w = p (1 - p). terms gets six rows, each a stretch
   apart: 1, a, y - p, a (y - p), a w and a^2 w. */
FP_DISPATCH static void fp_weighted_presences(const double *FP_RESTRICT eta, const double *FP_RESTRICT y,
                                              const double *FP_RESTRICT inflation, double *FP_RESTRICT terms,
                                              double *FP_RESTRICT curvature, ptrdiff_t n) {
    const ptrdiff_t stride = FP_STRETCH;
    for (ptrdiff_t i = 0; i < n; i++) {
        const fp_row row = fp_logit(eta[i], y[i], 0);
        const double weight = 1 / (1 + inflation[i]);
        curvature[i] = row.curvature;
        terms[i] = 1;
        terms[stride + i] = weight;
        terms[2 * stride + i] = row.score;
        terms[3 * stride + i] = weight * row.score;
        terms[4 * stride + i] = weight * row.curvature;
        terms[5 * stride + i] = weight * weight * row.curvature;
    }
}

/* Share each weight between the two points of a grid on either side of its value. below is within the grid. */
FP_DISPATCH static void fp_share_on_grid(const double *FP_RESTRICT values, const double *FP_RESTRICT weights,
                                         double first, double step, int32_t points, int32_t *FP_RESTRICT below,
                                         double *FP_RESTRICT lower, double *FP_RESTRICT upper, ptrdiff_t n) {
    const double last = points - 2, per_step = 1 / step;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double position = (values[i] - first) * per_step, not_negative = position > 0 ? position : 0;
        below[i] = (int32_t)(not_negative < last ? not_negative : last);
        upper[i] = weights[i] * (position - below[i]);
        lower[i] = weights[i] - upper[i];
    }
}

#endif
