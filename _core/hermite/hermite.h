/* Normal quantiles and the recursion of h_n = He_n / sqrt(n!), vectorised across points:

       h_0 = 1,  h_1 = y,  h_(n+1) = (y h_n - sqrt(n) h_(n-1)) / sqrt(n + 1).

   Points are taken a block at a time with the degree in the outer loop, so the state of the recursion stays in
   registers or the nearest cache, and no table of points by degrees exists. */
#ifndef FISHPOWER_HERMITE_H
#define FISHPOWER_HERMITE_H

#include <math.h>

#include "vectors.h"

#define FP_MOST_DEGREE 200
#define FP_SUM_BLOCK 32
#define FP_BLOCK 64

/* h_(n+1) = fp_rise[n] y h_n - fp_fall[n] h_(n-1) */
static double fp_rise[FP_MOST_DEGREE + 3], fp_fall[FP_MOST_DEGREE + 3];

static void fp_hermite_prepare(void) {
    for (int n = 0; n < FP_MOST_DEGREE + 3; n++) {
        fp_rise[n] = 1.0 / sqrt(n + 1.0);
        fp_fall[n] = sqrt(n / (n + 1.0));
    }
}

/* Coefficients of Wichura's algorithm AS 241, lowest power first. Its third range, for shares under 1.4e-11,
   is beyond any sample that fits in memory. */
static const double fp_centre_top[8] = {
    3.3871328727963666080e+0, 1.3314166789178437745e+2, 1.9715909503065514427e+3, 1.3731693765509461125e+4,
    4.5921953931549871457e+4, 6.7265770927008700853e+4, 3.3430575583588128105e+4, 2.5090809287301226727e+3};
static const double fp_centre_bottom[8] = {
    1.0, 4.2313330701600911252e+1, 6.8718700749205790830e+2, 5.3941960214247511077e+3,
    2.1213794301586595867e+4, 3.9307895800092710610e+4, 2.8729085735721942674e+4, 5.2264952788528545610e+3};
static const double fp_tail_top[8] = {
    1.42343711074968357734e+0, 4.63033784615654529590e+0, 5.76949722146069140550e+0, 3.64784832476320460504e+0,
    1.27045825245236838258e+0, 2.41780725177450611770e-1, 2.27238449892691845833e-2, 7.74545014278341407640e-4};
static const double fp_tail_bottom[8] = {
    1.0, 2.05319162663775882187e+0, 1.67638483018380384940e+0, 6.89767334985100004550e-1,
    1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4, 1.05075007164441684324e-9};

#define FP_SEPTIC(c, x) \
    (c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * (c[6] + x * c[7])))))))

/* The quantiles of at most FP_BLOCK shares below / total that all lie in the tail of this sign. */
FP_DISPATCH static void fp_tail_quantiles(const double *FP_RESTRICT below, ptrdiff_t n, double total,
                                          double sign, double *FP_RESTRICT y) {
    double totals[FP_BLOCK], beyond[FP_BLOCK];
    /* Counting from the near end keeps the upper tail as precise as the lower. */
    const double end = sign > 0 ? total : 0.0;
    if (n < 1) return;
    for (ptrdiff_t i = 0; i < n; i++) {
        totals[i] = total;
        beyond[i] = fabs(end - below[i]);
    }
    fp_log_ratio(totals, beyond, y, n);
    /* Apart, because sqrt may set errno, which would keep the whole loop scalar. */
    for (ptrdiff_t i = 0; i < n; i++) y[i] = sqrt(y[i]);
    for (ptrdiff_t i = 0; i < n; i++) {
        double r = y[i] - 1.6;
        y[i] = sign * FP_SEPTIC(fp_tail_top, r) / FP_SEPTIC(fp_tail_bottom, r);
    }
}

/* g = exp(-y^2 / 2) / sqrt(2 pi), for |y| < 37. The exponent is k ln 2 + r with |r| < 0.35, where fourteen
   terms of the series reach full precision. libm's exp would stop vectorisation. */
FP_DISPATCH static void fp_density(const double *FP_RESTRICT y, ptrdiff_t n, double *FP_RESTRICT g) {
    static const double low[8] = {1.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040};
    /* Adding this rounds to a whole number, and leaves that number plus the bias in the lowest bits. */
    const double rounder = 6755399441055744.0 + 1023.0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double x = -0.5 * y[i] * y[i], shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder, scale;
        double r = (x - k * 6.93147180369123816490e-1) - k * 1.90821492927058770002e-10, r4 = (r * r) * (r * r);
        double high = 1.0 / 40320 + r * (1.0 / 362880 + r * (1.0 / 3628800 + r * (1.0 / 39916800
                      + r * (1.0 / 479001600 + r * (1.0 / 6227020800.0)))));
        uint64_t bits;
        memcpy(&bits, &shifted, 8);
        bits <<= 52;
        memcpy(&scale, &bits, 8);
        g[i] = 0.3989422804014327 * scale * (FP_SEPTIC(low, r) + r4 * r4 * high);
    }
}

/* y = G^-1(below / total) and its density g, for ascending counts strictly between 0 and total. */
FP_DISPATCH static void fp_cuts(const double *FP_RESTRICT below, ptrdiff_t n, double total,
                                double *FP_RESTRICT y, double *FP_RESTRICT g) {
    const double half = 0.5 * total, each = 1.0 / total;
    ptrdiff_t first = 0, last = n;
    while (first < n && below[first] < 0.075 * total) first++;
    while (last > first && below[last - 1] > 0.925 * total) last--;
    for (ptrdiff_t i = 0; i < first; i += FP_BLOCK)
        fp_tail_quantiles(below + i, first - i < FP_BLOCK ? first - i : FP_BLOCK, total, -1.0, y + i);
    for (ptrdiff_t i = first; i < last; i++) {
        double q = (below[i] - half) * each, r = 0.180625 - q * q;
        y[i] = q * FP_SEPTIC(fp_centre_top, r) / FP_SEPTIC(fp_centre_bottom, r);
    }
    for (ptrdiff_t i = last; i < n; i += FP_BLOCK)
        fp_tail_quantiles(below + i, n - i < FP_BLOCK ? n - i : FP_BLOCK, total, 1.0, y + i);
    fp_density(y, n, g);
}

/* c[k] += k^(-1/2) sum_j (z[j + 1] - z[j]) h_(k-1)(y[j]) g[j] for k = 1 .. degree: the coefficients of a step
   function with n cuts and n + 1 levels.

   The recursion carries step * g * h, which is bounded at every degree. Each place in the block has its own
   running sums, so nothing is reordered, and every processor adds in the same order. */
FP_DISPATCH static void fp_add_coefficients(const double *FP_RESTRICT z, const double *FP_RESTRICT y,
                                            const double *FP_RESTRICT g, ptrdiff_t n, int degree,
                                            double *FP_RESTRICT c) {
    double sums[FP_MOST_DEGREE + 1][FP_SUM_BLOCK];
    memset(sums, 0, (size_t)(degree + 1) * sizeof sums[0]);
    for (ptrdiff_t start = 0; start < n; start += FP_SUM_BLOCK) {
        double at[FP_SUM_BLOCK] = {0}, even[FP_SUM_BLOCK] = {0}, odd[FP_SUM_BLOCK] = {0};
        ptrdiff_t count = n - start < FP_SUM_BLOCK ? n - start : FP_SUM_BLOCK;
        for (ptrdiff_t i = 0; i < count; i++) {
            at[i] = y[start + i];
            even[i] = (z[start + i + 1] - z[start + i]) * g[start + i];
        }
        for (ptrdiff_t k = 0; k < degree; k += 2) {
            const double rise = fp_rise[k], fall = fp_fall[k];
            const double next_rise = fp_rise[k + 1], next_fall = fp_fall[k + 1];
            for (int i = 0; i < FP_SUM_BLOCK; i++) {
                sums[k][i] += even[i];
                odd[i] = rise * at[i] * even[i] - fall * odd[i];
                sums[k + 1][i] += odd[i];
                even[i] = next_rise * at[i] * odd[i] - next_fall * even[i];
            }
        }
    }
    for (ptrdiff_t k = 0; k < degree; k++) {
        const double *s = sums[k];
        double total = 0;
        for (int i = 0; i < FP_SUM_BLOCK; i += 4) total += (s[i] + s[i + 1]) + (s[i + 2] + s[i + 3]);
        c[k + 1] += total * fp_rise[k];
    }
}

/* out = sum of c[k] h_k(y) over k = 0 .. degree, by Clenshaw's recursion from the top degree down. */
FP_DISPATCH static void fp_series(const double *FP_RESTRICT c, int degree, const double *FP_RESTRICT y,
                                  ptrdiff_t n, double *FP_RESTRICT out) {
    /* Degrees go in pairs; the top one of an even degree starts the recursion instead. */
    const double top = degree % 2 ? 0.0 : c[degree];
    for (ptrdiff_t start = 0; start < n; start += FP_BLOCK) {
        double padded[FP_BLOCK], even[FP_BLOCK], odd[FP_BLOCK];
        const double *at = y + start;
        ptrdiff_t count = n - start < FP_BLOCK ? n - start : FP_BLOCK;
        if (count < FP_BLOCK) {
            memset(padded, 0, sizeof padded);
            at = memcpy(padded, at, (size_t)count * sizeof(double));
        }
        for (int i = 0; i < FP_BLOCK; i++) {
            even[i] = top;
            odd[i] = 0.0 * at[i]; /* a missing point stays missing, at degree 0 too */
            even[i] += odd[i];
        }
        for (ptrdiff_t k = degree % 2 ? degree : degree - 1; k > 0; k -= 2) {
            const double upper = c[k], rise = fp_rise[k], fall = fp_fall[k + 1];
            const double lower = c[k - 1], next_rise = fp_rise[k - 1], next_fall = fp_fall[k];
            for (int i = 0; i < FP_BLOCK; i++) {
                odd[i] = (upper - fall * odd[i]) + rise * at[i] * even[i];
                even[i] = (lower - next_fall * even[i]) + next_rise * at[i] * odd[i];
            }
        }
        for (ptrdiff_t i = 0; i < count; i++) out[start + i] = even[i];
    }
}

#endif
