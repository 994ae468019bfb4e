/* A family's work on a stretch of rows, in loops that the compiler turns into vector instructions. */
#ifndef FISHPOWER_GLM_H
#define FISHPOWER_GLM_H

#include "vectors.h"

/* Exponents are held within this, so that every weight and its square stay positive and finite. */
#define FP_REACH 300.0
/* A gamma row far below its mean has next to no curvature, and would ask for an endless step. */
#define FP_LEAST_CURVATURE 1e-5

/* exp(x) = 2^k exp(r) with |r| < 0.35, where thirteen terms of the series reach full precision.
   Returns exp(r) - 1, and leaves 2^k in scale. */
static FP_INLINE double fp_split_exp(double x, double *scale) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves a whole number in the low bits */
    x = x > FP_REACH ? FP_REACH : x;
    x = x < -FP_REACH ? -FP_REACH : x;
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    double r = x - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10, z = r * r;
    double even = 1.0 / 2 + z * (1.0 / 24 + z * (1.0 / 720 + z * (1.0 / 40320 + z * (1.0 / 3628800 + z * (1.0 / 479001600)))));
    double odd = 1.0 / 6 + z * (1.0 / 120 + z * (1.0 / 5040 + z * (1.0 / 362880 + z * (1.0 / 39916800 + z * (1.0 / 6227020800.0)))));
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(scale, &bits, 8);
    return r + z * (even + r * odd);
}

static FP_INLINE double fp_held_exp(double x) {
    double scale, rest = fp_split_exp(x, &scale);
    return scale * (1.0 + rest);
}

static FP_INLINE double fp_held_exp_less_one(double x) {
    double scale, rest = fp_split_exp(x, &scale);
    return scale * rest + (scale - 1.0);
}

/* ln(1 + x) for x >= 0. The second term gives back what the sum rounded away. */
static FP_INLINE double fp_log_one_plus(double x) {
    double sum = 1.0 + x;
    return fp_log(sum) + (x - (sum - 1.0)) / sum;
}

/* At weight 1: half the deviance up to a constant, minus its slope, its curvature, and the expected one. */
typedef struct {
    double loss, score, curvature, expected;
} fp_row;

/* In terms of the rarer outcome, so that 1 - p never cancels. */
static FP_INLINE fp_row fp_logit(double eta, double y, double unused) {
    double sign = 2 * y - 1, towards = sign * eta, size = towards < 0 ? -towards : towards;
    double odds = fp_held_exp(-size), likelier = 1 / (1 + odds), rarer = odds * likelier;
    fp_row row = {fp_log(1 + odds) + 0.5 * (size - towards), sign * (towards > 0 ? rarer : likelier),
                  rarer * likelier, rarer * likelier};
    return row;
}

static FP_INLINE fp_row fp_poisson(double eta, double y, double unused) {
    double mean = fp_held_exp(eta);
    fp_row row = {mean - y * eta, y - mean, mean, mean};
    return row;
}

static FP_INLINE fp_row fp_gamma(double eta, double y, double unused) {
    double ratio = y * fp_held_exp(-eta);
    fp_row row = {ratio + eta, ratio - 1, ratio > FP_LEAST_CURVATURE ? ratio : FP_LEAST_CURVATURE, 1};
    return row;
}

static FP_INLINE fp_row fp_tweedie(double eta, double y, double power) {
    double observed = y * fp_held_exp((1 - power) * eta), usual = fp_held_exp((2 - power) * eta);
    fp_row row = {usual * (1 / (2 - power)) + observed * (1 / (power - 1)), observed - usual,
                  (2 - power) * usual + (power - 1) * observed, usual};
    return row;
}

static FP_INLINE fp_row fp_negative_binomial(double eta, double y, double theta) {
    double mean = fp_held_exp(eta), share = theta / (mean + theta);
    fp_row row = {(y + theta) * fp_log_one_plus(mean / theta) - y * eta, (y - mean) * share,
                  mean * share * share * (1 + y / theta), mean * share};
    return row;
}

/* Each fills the rows' scores and weights. Their loss, their Pearson's chi-square and its greatest are gathered
   place by place, over all the stretches of a part, so that no loop has to reduce a vector. Where weight is NULL
   they give the scores alone. */
#define FP_DEFINE_ROWS(family)                                                                              \
    FP_DISPATCH static void family##_rows(                                                                  \
        const double *FP_RESTRICT eta, const double *FP_RESTRICT y, const double *FP_RESTRICT prior,        \
        double shape, int expected, double *FP_RESTRICT score, double *FP_RESTRICT weight,                  \
        double *FP_RESTRICT loss, double *FP_RESTRICT pearson, double *FP_RESTRICT worst, ptrdiff_t n) {    \
        const double takes_expected = expected;                                                             \
        if (!weight) {                                                                                      \
            for (ptrdiff_t i = 0; i < n; i++) score[i] = prior[i] * family(eta[i], y[i], shape).score;      \
            return;                                                                                         \
        }                                                                                                   \
        for (ptrdiff_t i = 0; i < n; i++) {                                                                 \
            const fp_row row = family(eta[i], y[i], shape);                                                 \
            const double term = prior[i] * row.score * (row.score / row.expected);                          \
            score[i] = prior[i] * row.score;                                                                \
            weight[i] = prior[i] * (takes_expected != 0 ? row.expected : row.curvature);                    \
            loss[i] += prior[i] * row.loss;                                                                 \
            pearson[i] += term;                                                                             \
            worst[i] = term > worst[i] ? term : worst[i];                                                   \
        }                                                                                                   \
    }
FP_DEFINE_ROWS(fp_logit)
FP_DEFINE_ROWS(fp_poisson)
FP_DEFINE_ROWS(fp_gamma)
FP_DEFINE_ROWS(fp_tweedie)
FP_DEFINE_ROWS(fp_negative_binomial)

/* The greatest magnitude, or NaN if there is one: as integers, the bits of magnitudes are in the same order. */
FP_DISPATCH static double fp_greatest(const double *x, ptrdiff_t n, double so_far) {
    int64_t largest, bits;
    memcpy(&largest, &so_far, 8);
    for (ptrdiff_t i = 0; i < n; i++) {
        memcpy(&bits, x + i, 8);
        bits &= INT64_MAX;
        largest = bits > largest ? bits : largest;
    }
    memcpy(&so_far, &largest, 8);
    return so_far;
}

FP_DISPATCH static void fp_add_scaled(double *FP_RESTRICT out, const double *FP_RESTRICT x, double scale,
                                      ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] += scale * x[i];
}

/* exp(x), with 0 for minus infinity: a library takes a slow path for each of those. */
FP_DISPATCH static void fp_rates(const double *FP_RESTRICT x, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] < -1e300 ? 0 : fp_held_exp(x[i]);
}

#endif
