/* A family's work on a stretch of rows, in loops that the compiler turns into vector instructions. */
#ifndef FISHPOWER_GLM_H
#define FISHPOWER_GLM_H

#include "vectors.h"

/* Exponents are held within this, so that every weight and its square stay positive and finite. */
#define FP_REACH 300.0
/* A gamma row far below its mean has next to no curvature, and would ask for an endless step. */
#define FP_LEAST_CURVATURE 1e-5

/* exp(x) = 2^k exp(r) with |r| < 0.35, where thirteen terms of the series reach full precision. */
static inline double fp_held_exp(double x) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves a whole number in the low bits */
    x = x > FP_REACH ? FP_REACH : x;
    x = x < -FP_REACH ? -FP_REACH : x;
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder, scale;
    double r = x - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10, z = r * r;
    double even = 1.0 / 2 + z * (1.0 / 24 + z * (1.0 / 720 + z * (1.0 / 40320 + z * (1.0 / 3628800 + z * (1.0 / 479001600)))));
    double odd = 1.0 / 6 + z * (1.0 / 120 + z * (1.0 / 5040 + z * (1.0 / 362880 + z * (1.0 / 39916800 + z * (1.0 / 6227020800.0)))));
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, 8);
    return scale * (1.0 + (r + z * (even + r * odd)));
}

/* ln(1 + x) for x >= 0. The second term gives back what the sum rounded away. */
static inline double fp_log_one_plus(double x) {
    double sum = 1.0 + x;
    return fp_log(sum) + (x - (sum - 1.0)) / sum;
}

/* Each takes the predictor eta and the response y. It gives, at weight 1, half the deviance up to a constant
   (loss), minus its slope (score), its curvature, and the expected curvature. */
#define FP_ROW_ARGUMENTS                                                                           \
    const double *FP_RESTRICT eta, const double *FP_RESTRICT y, double *FP_RESTRICT score,         \
        double *FP_RESTRICT curvature, double *FP_RESTRICT expected, double *FP_RESTRICT loss, ptrdiff_t n

/* In terms of the rarer outcome, so that 1 - p never cancels. */
FP_DISPATCH static void fp_logit_rows(FP_ROW_ARGUMENTS) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double sign = 2 * y[i] - 1, towards = sign * eta[i], size = towards < 0 ? -towards : towards;
        double odds = fp_held_exp(-size), likelier = 1 / (1 + odds), rarer = odds * likelier;
        score[i] = sign * (towards > 0 ? rarer : likelier);
        expected[i] = curvature[i] = rarer * likelier;
        loss[i] = fp_log(1 + odds) + 0.5 * (size - towards);
    }
}

FP_DISPATCH static void fp_poisson_rows(FP_ROW_ARGUMENTS) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = fp_held_exp(eta[i]);
        score[i] = y[i] - mean;
        expected[i] = curvature[i] = mean;
        loss[i] = mean - y[i] * eta[i];
    }
}

FP_DISPATCH static void fp_gamma_rows(FP_ROW_ARGUMENTS) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double ratio = y[i] * fp_held_exp(-eta[i]);
        score[i] = ratio - 1;
        expected[i] = 1;
        curvature[i] = ratio > FP_LEAST_CURVATURE ? ratio : FP_LEAST_CURVATURE;
        loss[i] = ratio + eta[i];
    }
}

FP_DISPATCH static void fp_tweedie_rows(FP_ROW_ARGUMENTS, double power) {
    const double over_rest = 1 / (2 - power), over_excess = 1 / (power - 1);
    for (ptrdiff_t i = 0; i < n; i++) {
        double observed = y[i] * fp_held_exp((1 - power) * eta[i]), usual = fp_held_exp((2 - power) * eta[i]);
        score[i] = observed - usual;
        expected[i] = usual;
        curvature[i] = (2 - power) * usual + (power - 1) * observed;
        loss[i] = usual * over_rest + observed * over_excess;
    }
}

FP_DISPATCH static void fp_negative_binomial_rows(FP_ROW_ARGUMENTS, double theta) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = fp_held_exp(eta[i]), share = theta / (mean + theta);
        score[i] = (y[i] - mean) * share;
        expected[i] = mean * share;
        curvature[i] = mean * share * share * (1 + y[i] / theta);
        loss[i] = (y[i] + theta) * fp_log_one_plus(mean / theta) - y[i] * eta[i];
    }
}

/* out = weight score^2 / expected. */
FP_DISPATCH static void fp_pearson_rows(const double *FP_RESTRICT score, const double *FP_RESTRICT weighted,
                                        const double *FP_RESTRICT expected, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = weighted[i] * (score[i] / expected[i]);
}

/* The greatest magnitude, or NaN if there is one: as integers, the bits of magnitudes are in the same order. */
FP_DISPATCH static double fp_greatest(const double *x, ptrdiff_t n, double so_far) {
    int64_t most, bits;
    memcpy(&most, &so_far, 8);
    for (ptrdiff_t i = 0; i < n; i++) {
        memcpy(&bits, x + i, 8);
        bits &= INT64_MAX;
        most = bits > most ? bits : most;
    }
    memcpy(&so_far, &most, 8);
    return so_far;
}

FP_DISPATCH static void fp_add_scaled(double *FP_RESTRICT out, const double *FP_RESTRICT x, double scale,
                                      ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] += scale * x[i];
}

FP_DISPATCH static void fp_add_looked_up(double *FP_RESTRICT out, const double *FP_RESTRICT table, int64_t origin,
                                         const int32_t *FP_RESTRICT codes, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] += table[origin + codes[i]];
}

/* One loop for two factors halves the loads and stores of out, and is no slower than vector gathers. */
static inline void fp_add_two_looked_up(double *FP_RESTRICT out, const double *FP_RESTRICT table,
                                        const int64_t *origin, const int32_t *FP_RESTRICT one,
                                        const int32_t *FP_RESTRICT other, ptrdiff_t n) {
    const int64_t first = origin[0], second = origin[1];
    for (ptrdiff_t i = 0; i < n; i++) out[i] += table[first + one[i]] + table[second + other[i]];
}

/* exp(x), with 0 for minus infinity: a library takes a slow path for each of those. */
FP_DISPATCH static void fp_rates(const double *FP_RESTRICT x, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] < -1e300 ? 0 : fp_held_exp(x[i]);
}

/* The chance 1 / (1 + odds against[node]) at each node is added to total, and its slope is left in slope. */
FP_DISPATCH static void fp_chances(double odds, const double *FP_RESTRICT against, double *FP_RESTRICT total,
                                   double *FP_RESTRICT slope, ptrdiff_t nodes) {
    for (ptrdiff_t node = 0; node < nodes; node++) {
        double own = odds * against[node], chance = 1 / (1 + own);
        total[node] += chance;
        slope[node] = chance * chance * own;
    }
}

FP_DISPATCH static void fp_odds_against(const double *FP_RESTRICT eta, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = fp_held_exp(-eta[i]);
}

#endif
