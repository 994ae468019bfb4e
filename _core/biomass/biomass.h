/* Passes over all the years of a delay-difference path, written so that they become vector instructions.

   Every row has DD_LANES spare cells before it and after it, and its length is rounded up to a multiple of
   DD_LANES, so that no pass needs a special first or last step. */
#ifndef FISHPOWER_BIOMASS_H
#define FISHPOWER_BIOMASS_H

#include "elementary.h"

#define DD_LANES 8
#define DD_EACH(t, m) for (ptrdiff_t t = 0, end = (m)->padded & -DD_LANES; t < end; t++)

typedef struct {
    ptrdiff_t years, padded;
    double growth, delay, loss; /* (1 + rho) s, rho s^2 and rho s omega */
    double *catches, *y;        /* y is the log index */
    double *live;               /* 1 in the years of the series, 0 in the padding */
} dd_model;

typedef struct {
    double *x, *B, *mean; /* log B, B and log F */
    double log_K, R, log_q;
    double SW, SV; /* sums of squares: of the process errors, and of the standardised observation errors */
} dd_path;

/* F_t = a_t + b_t R, given last year's biomass and catch and the escapement of the year before. */
DD_INLINE double dd_a(const dd_model *m, double last, double caught, double escaped) {
    return (m->growth * last - m->delay * escaped) * (1.0 - caught / last);
}

DD_INLINE double dd_b(const dd_model *m, double last, double caught) {
    return 1.0 - m->loss * (1.0 - caught / last);
}

#define dd_carried(m, B, t) dd_a(m, (B)[(t) - 1], (m)->catches[(t) - 1], (B)[(t) - 2] - (m)->catches[(t) - 2])
#define dd_recruited(m, B, t) dd_b(m, (B)[(t) - 1], (m)->catches[(t) - 1])

DD_INLINE double dd_total(const dd_model *m, const double *terms) {
    double lanes[DD_LANES] = {0};
    for (ptrdiff_t t = 0; t < m->padded; t += DD_LANES)
        for (int lane = 0; lane < DD_LANES; lane++) lanes[lane] += terms[t + lane];
    return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]));
}

DD_INLINE void dd_expect(const dd_model *model, double *FP_RESTRICT B, double log_K, double R,
                         double *FP_RESTRICT mean) {
    const dd_model copy = *model, *m = &copy;
    B[-1] = B[0]; /* the year before the first, which had no catch */
    DD_EACH(t, m) {
        double F = dd_carried(m, B, t) + dd_recruited(m, B, t) * R;
        mean[t] = m->live[t] * dd_pick((F > 0.0) & (B[t] > m->catches[t]), dd_log(F), DD_FAR);
    }
    mean[0] = B[0] > m->catches[0] ? log_K : DD_FAR;
}

/* Set the path's log F and SW from its x, B, K and R. */
FP_DISPATCH static void dd_score_process(const dd_model *m, dd_path *p, double *FP_RESTRICT terms) {
    dd_expect(m, p->B, p->log_K, p->R, p->mean);
    const double *x = p->x, *mean = p->mean;
    DD_EACH(t, m) terms[t] = (x[t] - mean[t]) * (x[t] - mean[t]);
    p->SW = dd_total(m, terms);
}

/* Set the path's SV. precision is 0 in a year with no index. */
FP_DISPATCH static void dd_score_index(const dd_model *m, dd_path *p, const double *precision,
                                       double *FP_RESTRICT terms) {
    const double *x = p->x, *y = m->y, log_q = p->log_q;
    DD_EACH(t, m) terms[t] = precision[t] * (y[t] - log_q - x[t]) * (y[t] - log_q - x[t]);
    p->SV = dd_total(m, terms);
}

/* Return the sum of weights * (a - b). */
FP_DISPATCH static double dd_weighted_gap(const dd_model *m, const double *weights, const double *a,
                                          const double *b, double *FP_RESTRICT terms) {
    DD_EACH(t, m) terms[t] = weights[t] * (a[t] - b[t]);
    return dd_total(m, terms);
}

/* x = from + shift + along * direction, and B = e^x. */
FP_DISPATCH static void dd_displace(const dd_model *m, const double *from, double shift, double along,
                                    const double *direction, double *FP_RESTRICT x, double *FP_RESTRICT B) {
    const double *live = m->live;
    DD_EACH(t, m) {
        x[t] = live[t] * (from[t] + shift + along * direction[t]);
        B[t] = dd_exp(x[t]);
    }
}

FP_DISPATCH static void dd_logs(const dd_model *m, const double *values, double *FP_RESTRICT logs) {
    const double *live = m->live;
    DD_EACH(t, m) logs[t] = live[t] * dd_log(values[t]);
}

/* Return the Gauss-Newton step for R, and leave vW times its precision in curvature. */
FP_DISPATCH static double dd_newton(const dd_model *model, const dd_path *p, double *curvature,
                                    double *FP_RESTRICT pulls, double *FP_RESTRICT squares) {
    const dd_model copy = *model, *m = &copy;
    const double *B = p->B, *x = p->x, *mean = p->mean, R = p->R;
    DD_EACH(t, m) {
        double b = dd_recruited(m, B, t), slope = b / (dd_carried(m, B, t) + b * R);
        slope = dd_pick(m->live[t] > 0.0, slope, 0.0);
        pulls[t] = slope * (x[t] - mean[t]);
        squares[t] = slope * slope;
    }
    pulls[0] = squares[0] = 0.0;
    *curvature = dd_total(m, squares);
    return dd_total(m, pulls) / *curvature;
}

/* One Metropolis-Hastings update of each year whose turn is 1. Such years must be three apart: B_t enters only
   F_t+1 and F_t+2, so they are then independent given the rest. Returns the number accepted; the path's SW and
   SV are left out of date.

   The proposal is log F + gain (y - log q - log F) + noise. A year moves if it lowers the next two squared
   process errors by more than its hurdle, 2 vW log(uniform). */
FP_DISPATCH static double dd_update_years(const dd_model *model, dd_path *p, dd_path *trial, const double *turn,
                                          const double *gain, const double *noise, const double *hurdle,
                                          double *FP_RESTRICT drop, double *FP_RESTRICT moved) {
    const dd_model copy = *model, *m = &copy;
    double *x = p->x, *B = p->B, *mean = p->mean, *new_x = trial->x, *new_B = trial->B, *new_mean = trial->mean;
    const double log_q = p->log_q;
    DD_EACH(t, m) drop[t] = mean[t] + gain[t] * (m->y[t] - log_q - mean[t]) + noise[t];
    DD_EACH(t, m) {
        new_x[t] = drop[t];
        new_B[t] = dd_pick(turn[t] > 0.0, dd_exp(drop[t]), B[t]);
    }
    dd_expect(m, new_B, p->log_K, p->R, new_mean);
    DD_EACH(t, m) drop[t] = (new_mean[t] - mean[t]) * (2.0 * x[t] - mean[t] - new_mean[t]);
    DD_EACH(t, m) {
        int64_t better = (drop[t + 1] + drop[t + 2] > hurdle[t]) & (new_B[t] > m->catches[t]);
        moved[t] = dd_pick(better, turn[t], 0.0);
    }
    DD_EACH(t, m) x[t] = dd_pick(moved[t] > 0.0, new_x[t], x[t]);
    DD_EACH(t, m) B[t] = dd_pick(moved[t] > 0.0, new_B[t], B[t]);
    DD_EACH(t, m) mean[t] = dd_pick(moved[t - 1] + moved[t - 2] > 0.0, new_mean[t], mean[t]);
    B[-1] = B[0];
    return dd_total(m, moved);
}

#endif
