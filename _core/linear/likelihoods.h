/* The families' deviances and log-likelihoods on a stretch of rows, in loops that become vector instructions. */
#ifndef FISHPOWER_LIKELIHOODS_H
#define FISHPOWER_LIKELIHOODS_H

#include <math.h>

#include "by_level.h"
#include "glm.h"

#define FP_TWO_PI 6.283185307179586

/* A value and its first two derivatives. */
typedef struct {
    double value, slope, second;
} fp_curve;

/* ln(x!) less Stirling's formula, for x > 0. Its derivatives are multiplied by x and x^2.
   The series needs an argument of 15, so a smaller one is raised by 15 and the factors between are divided out. */
static FP_INLINE fp_curve fp_stirling_error(double x) {
    const double small = x < 15 ? x : 15, z = x < 15 ? x + 15 : x, r = 1 / z, s = r * r, share = x * r;
    const fp_curve series = {
        r * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s * (1.0 / 1188))))),
        -share * r * (1.0 / 12 - s * (3.0 / 360 - s * (5.0 / 1260 - s * (7.0 / 1680 - s * (9.0 / 1188))))),
        share * share * r * (2.0 / 12 - s * (12.0 / 360 - s * (30.0 / 1260 - s * (56.0 / 1680 - s * (90.0 / 1188)))))};
    double product = 1, first = 0, second = 0, power = 1;
    FP_UNROLLED for (int i = 1; i <= 15; i++) {
        second = second * (small + i) + 2 * first;
        first = first * (small + i) + product;
        product *= small + i;
        power *= small + 15;
    }
    const double log_share = fp_log(share), inverse = 1 / product, log_slope = small * first * inverse;
    const fp_curve between = {
        fp_log(power * inverse) - (x + 0.5) * log_share - 15, (share - 1) / 2 - x * log_share - log_slope,
        (share - 1) * (x - (share + 1) / 2) + log_slope * log_slope - x * x * second * inverse};
    const fp_curve error = {series.value + (x < 15 ? between.value : 0), series.slope + (x < 15 ? between.slope : 0),
                            series.second + (x < 15 ? between.second : 0)};
    return error;
}

/* ln(above / below) to full precision, given their difference. It is 0 where above is. */
static FP_INLINE double fp_close_log_ratio(double above, double below, double difference) {
    const double size = difference < 0 ? -difference : difference, smaller = above < below ? above : below;
    const double logarithm = fp_log_one_plus(size / (above > 0 ? smaller : HUGE_VAL));
    return difference < 0 ? -logarithm : logarithm;
}

static FP_INLINE double fp_not_negative(double x) { return x < 0 ? 0 : x; }

/* Half of each family's deviance at weight 1, written so that nothing cancels where the fit is close. */
static FP_INLINE double fp_half_logit(double eta, double y, double unused) {
    const double against = (1 - 2 * y) * eta, size = against < 0 ? -against : against;
    return fp_log_one_plus(fp_held_exp(-size)) + fp_not_negative(against);
}

static FP_INLINE double fp_half_poisson(double eta, double y, double unused) {
    const double gap = y > 0 ? eta - fp_log(y) : eta;
    double scale, rest = fp_split_exp(gap, &scale);
    return y > 0 ? fp_not_negative(y * (scale * rest + (scale - 1) - gap)) : scale * (1 + rest);
}

static FP_INLINE double fp_half_gamma(double eta, double y, double unused) {
    const double gap = eta - fp_log(y);
    return fp_not_negative(gap + fp_held_exp_less_one(-gap));
}

static FP_INLINE double fp_half_tweedie(double eta, double y, double power) {
    const double log_y = fp_log(y), gap = eta - log_y, level = fp_held_exp((2 - power) * (y > 0 ? log_y : eta));
    const double caught = fp_held_exp_less_one((2 - power) * gap) * (1 / (2 - power)) +
                          fp_held_exp_less_one((1 - power) * gap) * (1 / (power - 1));
    return level * (y > 0 ? fp_not_negative(caught) : 1 / (2 - power));
}

/* With its derivatives in ln theta. Neither term of the value grows with the count. */
static FP_INLINE fp_curve fp_half_count(double eta, double y, double theta) {
    const double mean = fp_held_exp(eta), excess = y - mean, ratio = excess / (mean + theta);
    const double of_count = y * fp_close_log_ratio(y * (mean + theta), mean * (y + theta), theta * excess);
    const double of_theta = theta * fp_close_log_ratio(y + theta, mean + theta, excess);
    const double score = theta * ratio, slope = score - of_theta;
    const fp_curve half = {fp_not_negative(of_count - of_theta), slope, slope - score * score / (y + theta)};
    return half;
}

static FP_INLINE double fp_half_negative_binomial(double eta, double y, double theta) {
    return fp_half_count(eta, y, theta).value;
}

#define FP_DEFINE_DEVIANCES(family)                                                                        \
    FP_DISPATCH static void fp_##family##_deviances(const double *FP_RESTRICT eta, const double *FP_RESTRICT y, \
                                                    double shape, double *FP_RESTRICT out, ptrdiff_t n) {  \
        for (ptrdiff_t i = 0; i < n; i++) out[i] = 2 * fp_half_##family(eta[i], y[i], shape);              \
    }
FP_DEFINE_DEVIANCES(logit)
FP_DEFINE_DEVIANCES(poisson)
FP_DEFINE_DEVIANCES(gamma)
FP_DEFINE_DEVIANCES(tweedie)
FP_DEFINE_DEVIANCES(negative_binomial)

/* The rest gather three sums place by place, over all the stretches of a part, so that no loop has to reduce a
   vector. */
typedef struct {
    double value[FP_STRETCH], slope[FP_STRETCH], second[FP_STRETCH];
} fp_curves;

static FP_INLINE void fp_gather(fp_curves *sums, ptrdiff_t i, double weight, fp_curve row) {
    sums->value[i] += weight * row.value;
    sums->slope[i] += weight * row.slope;
    sums->second[i] += weight * row.second;
}

/* Half the negative binomial's deviance, by ln theta. */
FP_DISPATCH static void fp_add_half_counts(const double *FP_RESTRICT eta, const double *FP_RESTRICT y,
                                           const double *FP_RESTRICT prior, double theta,
                                           fp_curves *FP_RESTRICT sums, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) fp_gather(sums, i, prior[i], fp_half_count(eta[i], y[i], theta));
}

/* Each count's place in a tally, which is size unless it is a whole number below that. Returns whether any is. */
FP_DISPATCH static int fp_tally_places(const double *FP_RESTRICT y, int32_t size, int32_t *FP_RESTRICT places,
                                       ptrdiff_t n) {
    int any = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double below = y[i] < size ? y[i] : size, inside = below >= 0 ? below : size;
        const double whole = (int32_t)inside;
        places[i] = (int32_t)(whole == inside ? whole : size);
        any |= places[i] == size;
    }
    return any;
}

/* The log probability of counts above 0 at a mean of the count itself, by ln theta, which may be infinite.
   The usual sum of gamma functions loses most of its digits on counts of millions (Loader, 2000). */
FP_DISPATCH static void fp_add_counts_at_their_mean(const double *FP_RESTRICT y, const double *FP_RESTRICT prior,
                                                    double theta, fp_curves *FP_RESTRICT sums, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++)
        sums->value[i] -= prior[i] * (fp_stirling_error(y[i]).value + fp_log(FP_TWO_PI * y[i]) / 2);
    if (theta == HUGE_VAL) return;
    const fp_curve alone = fp_stirling_error(theta);
    for (ptrdiff_t i = 0; i < n; i++) {
        const fp_curve both = fp_stirling_error(y[i] + theta);
        const double share = theta / (y[i] + theta), rest = y[i] / (y[i] + theta);
        const double slope = share * both.slope - alone.slope;
        const fp_curve row = {both.value - alone.value - fp_log_one_plus(y[i] / theta) / 2, slope + rest / 2,
                              slope + share * share * both.second - alone.second - share * rest / 2};
        fp_gather(sums, i, prior[i], row);
    }
}

/* a ln a - a - ln Gamma(a), for a gamma's shape a = prior / dispersion, by ln(dispersion). */
FP_DISPATCH static void fp_add_gammas_at_their_mean(const double *FP_RESTRICT prior, double dispersion,
                                                    fp_curves *FP_RESTRICT sums, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const double shape = prior[i] / dispersion;
        const fp_curve error = fp_stirling_error(shape);
        const fp_curve row = {fp_log(shape / FP_TWO_PI) / 2 - error.value, error.slope - 0.5,
                              -error.slope - error.second};
        fp_gather(sums, i, 1, row);
    }
}

/* The rest of the gamma's log density, by ln(dispersion). */
FP_DISPATCH static void fp_add_gammas_off_their_mean(const double *FP_RESTRICT eta, const double *FP_RESTRICT y,
                                                     const double *FP_RESTRICT prior, double dispersion,
                                                     fp_curves *FP_RESTRICT sums, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const double half = prior[i] * (1 / dispersion) * fp_half_gamma(eta[i], y[i], 2);
        const fp_curve row = {-half - fp_log(y[i]), half, -half};
        fp_gather(sums, i, 1, row);
    }
}

/* y mu^(1 - power) / (power - 1) + mu^(2 - power) / (2 - power), by the power. */
FP_DISPATCH static void fp_add_tweedie_exponents(const double *FP_RESTRICT eta, const double *FP_RESTRICT y,
                                                 const double *FP_RESTRICT prior, double power,
                                                 fp_curves *FP_RESTRICT sums, ptrdiff_t n) {
    const double low = 1 / (power - 1), high = 1 / (2 - power);
    for (ptrdiff_t i = 0; i < n; i++) {
        const double observed = low * y[i] * fp_held_exp((1 - power) * eta[i]), fall = eta[i] + low;
        const double usual = high * fp_held_exp((2 - power) * eta[i]), rise = high - eta[i];
        const fp_curve row = {observed + usual, usual * rise - observed * fall,
                              observed * (fall * fall + low * low) + usual * (rise * rise + high * high)};
        fp_gather(sums, i, prior[i], row);
    }
}

FP_DISPATCH static void fp_logs(const double *FP_RESTRICT x, double *FP_RESTRICT out, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = fp_log(x[i]);
}

/* The least and the greatest of the values above 0, and their number. None is negative, so as integers their
   bits are in the same order. */
FP_DISPATCH static ptrdiff_t fp_positive_range(const double *x, ptrdiff_t n, double *low, double *high) {
    int64_t least = INT64_MAX, most = 0, count = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        int64_t bits;
        memcpy(&bits, x + i, 8);
        const int64_t below = (bits - 1) & INT64_MAX; /* a zero becomes the greatest */
        least = below < least ? below : least;
        most = bits > most ? bits : most;
        count += bits > 0;
    }
    least += count > 0;
    memcpy(low, &least, 8);
    memcpy(high, &most, 8);
    return count;
}

enum { FP_NODES = 10, FP_FUNCTIONS = 8 };

/* Several functions are polynomials on each of some pieces, whose coefficients are (piece, power, function).
   Row i lies at place[i], counted in pieces. sums, (3, function), gains their values times 1, z and z^2.
   The rows go four at a time, so that a step of Horner's rule need not wait for the one before. */
FP_DISPATCH static void fp_add_polynomials(const double *FP_RESTRICT coefficients, int32_t pieces,
                                           const double *FP_RESTRICT place, const double *FP_RESTRICT z,
                                           double *FP_RESTRICT sums, ptrdiff_t n) {
    double t[FP_STRETCH + 4], times[3][FP_STRETCH + 4], gained[3 * FP_FUNCTIONS] = {0};
    int32_t piece[FP_STRETCH + 4];
    const double last = pieces - 1;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double above = place[i] > 0 ? place[i] : 0;
        piece[i] = (int32_t)(above < last ? above : last);
        t[i] = 2 * (place[i] - piece[i]) - 1;
        times[0][i] = 1;
        times[1][i] = z[i];
        times[2][i] = z[i] * z[i];
    }
    for (ptrdiff_t i = n; i % 4; i++) { /* the last row again, counted no times */
        piece[i] = piece[n - 1];
        t[i] = times[0][i] = times[1][i] = times[2][i] = 0;
    }
    for (ptrdiff_t i = 0; i < n; i += 4) {
        const double *of_row[4];
        for (int row = 0; row < 4; row++) of_row[row] = coefficients + (ptrdiff_t)piece[i + row] * FP_NODES * FP_FUNCTIONS;
        FP_LANES for (int f = 0; f < FP_FUNCTIONS; f++) {
            double value[4] = {0};
            FP_UNROLLED for (int k = FP_NODES - 1; k >= 0; k--) {
                FP_UNROLLED for (int row = 0; row < 4; row++)
                    value[row] = value[row] * t[i + row] + of_row[row][k * FP_FUNCTIONS + f];
            }
            FP_UNROLLED for (int k = 0; k < 3; k++) {
                const double *by = times[k] + i;
                gained[k * FP_FUNCTIONS + f] += (by[0] * value[0] + by[1] * value[1]) + (by[2] * value[2] + by[3] * value[3]);
            }
        }
    }
    for (int k = 0; k < 3 * FP_FUNCTIONS; k++) sums[k] += gained[k];
}

#endif
