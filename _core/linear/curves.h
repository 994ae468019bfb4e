/* The columns of a curve's basis, for a stretch of rows. */
#ifndef FISHPOWER_CURVES_H
#define FISHPOWER_CURVES_H

#include "vectors.h"

enum { FP_CURVE_ROWS = 128 }; /* the most rows in one call */
enum { FP_ABREAST = 4 };      /* columns that are worked out together, as one vector */

/* Column j of out, which starts at j * stride, gets a cubic in the distance from the piece's first knot. Piece 0
   lies below the knots, and takes its distance from the lowest. So does NaN.

   cubics is (groups of FP_ABREAST columns, pieces, 4 powers, FP_ABREAST). */
FP_DISPATCH static void fp_cubics(const double *FP_RESTRICT x, ptrdiff_t n, const double *FP_RESTRICT knots,
                                  ptrdiff_t n_knots, double scale, const double *FP_RESTRICT cubics,
                                  ptrdiff_t columns, double *FP_RESTRICT out, ptrdiff_t stride) {
    FP_ON_A_LINE double distance[FP_CURVE_ROWS], abreast[FP_CURVE_ROWS * FP_ABREAST];
    FP_ON_A_LINE int64_t place[FP_CURVE_ROWS];
    for (ptrdiff_t i = 0; i < n; i++) distance[i] = (x[i] - knots[0]) * scale, place[i] = 0;
    for (ptrdiff_t k = 0; k < n_knots; k++) {
        const double knot = knots[k];
        for (ptrdiff_t i = 0; i < n; i++) {
            place[i] += x[i] >= knot ? 4 * FP_ABREAST : 0;
            distance[i] = x[i] >= knot ? (x[i] - knot) * scale : distance[i];
        }
    }
    fp_prefetch_run(x + n, n * sizeof(double));
    for (ptrdiff_t j = 0; j < columns; j += FP_ABREAST, cubics += (n_knots + 1) * 4 * FP_ABREAST) {
        const ptrdiff_t count = columns - j < FP_ABREAST ? columns - j : FP_ABREAST;
        for (ptrdiff_t k = 0; k < count; k++) fp_prefetch_run(out + (j + k) * stride, n * sizeof(double));
        for (ptrdiff_t i = 0; i < n; i++) {
            const double *c = cubics + place[i], t = distance[i];
            FP_LANES for (int k = 0; k < FP_ABREAST; k++) abreast[i * FP_ABREAST + k] =
                c[k] + t * (c[FP_ABREAST + k] + t * (c[2 * FP_ABREAST + k] + t * c[3 * FP_ABREAST + k]));
        }
        for (ptrdiff_t k = 0; k < count; k++)
            for (ptrdiff_t i = 0; i < n; i++) out[(j + k) * stride + i] = abreast[i * FP_ABREAST + k];
    }
}

/* Column j of out gets Legendre's polynomial of degree j + 1 in (x - low) * scale - 1. */
FP_DISPATCH static void fp_legendre(const double *FP_RESTRICT x, ptrdiff_t n, double low, double scale,
                                    ptrdiff_t columns, double *out, ptrdiff_t stride) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (x[i] - low) * scale - 1;
    for (ptrdiff_t j = 1; j < columns; j++) {
        const double rising = (2.0 * j + 1) / (j + 1), falling = (double)j / (j + 1);
        double *column = out + j * stride;
        for (ptrdiff_t i = 0; i < n; i++)
            column[i] = rising * out[i] * column[i - stride] - falling * (j > 1 ? column[i - 2 * stride] : 1);
    }
}

#endif
