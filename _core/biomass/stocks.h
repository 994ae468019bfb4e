/* The stock-recruit model for eight stocks at once, each in one lane of a vector.

   The recursion and the factorisation in guide.h run through the years in order, so one stock alone would
   leave the vector units idle. Eight proposals side by side cost about as much as one.

   With c = (1 - h) / 4h, E = B - C, phi = E / B and a lag of k years:

       R_t = R0 E_t-k / (c B0 + (1 - c) E_t-k),   A_t = delay E_t-2 + loss R_t-1
       F_t = growth E_t-1 - phi_t-1 A_t + R_t

   Every array by year has k + 1 spare rows at each end. Those before the first year hold the equilibrium. */
#ifndef FISHPOWER_STOCKS_H
#define FISHPOWER_STOCKS_H

#include "elementary.h"

#define SR_LANES 8
/* Lanes never depend on each other. gcc would unroll so short a loop before it tried to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define SR_EACH(l) _Pragma("GCC ivdep") _Pragma("GCC unroll 1") for (int l = 0; l < SR_LANES; l++)
#else
#define SR_EACH(l) for (int l = 0; l < SR_LANES; l++)
#endif

typedef double sr_row[SR_LANES];

/* theta is log B0, logit((h - 0.2) / 0.8), log vW and logit d. The log variances of a few indices may join it. */
enum { SR_SIZE, SR_STEEPNESS, SR_PROCESS, SR_START, SR_THETAS, SR_MOST_JOINED = 3 };
#define SR_ALL (SR_THETAS + SR_MOST_JOINED)

typedef struct {
    ptrdiff_t year, series;
    ptrdiff_t slot; /* of its variance in theta, or 0 */
    double y, taken; /* the log index, and the catch taken before it */
    double known, w; /* its known variance, and its precision */
} sr_point;

typedef struct {
    ptrdiff_t years, lag, indices, n_points;
    double s, rho, omega, growth, delay, loss;
    double unfished;             /* B0 / R0 */
    ptrdiff_t n_joined;
    double prior[SR_ALL][2];     /* mean and SD; a and b; shape and scale; a and b; shapes and scales */
    double fixed[SR_THETAS];     /* h, vW and d where they are known, and otherwise 0 */
    double *catches;
    double *q_mean, *q_precision; /* of each index's normal prior on log q; a precision of 0 makes it flat */
    sr_point *points;            /* in order of year */
    sr_row *weights;             /* each point's precision in each lane */
} sr_model;

typedef struct {
    sr_row theta[SR_ALL];
    sr_row B0, h, c, vW, d;
    sr_row spared;               /* 1 - the harvest rate that holds the stock at d B0 */
    sr_row log_density;          /* of theta's prior, with the normal laws' terms in theta alone */
} sr_stocks;

typedef struct {
    sr_row *z;                   /* log B by year, then log q by index */
    sr_row *B, *E, *phi, *R, *F, *mean; /* mean is log F */
    sr_row SW, log_posterior;
} sr_paths;

/* Return the logistic function of x, and add the log density of x under a beta prior for that. */
DD_INLINE double sr_share(double x, double a, double b, double *log_density) {
    double share = 1.0 / (1.0 + dd_exp(-x));
    *log_density += dd_pick(fabs(x) < 250.0, (a + b) * dd_log(share) - b * x, -DD_FAR);
    return share;
}

DD_INLINE void sr_weigh(const sr_model *m, sr_stocks *k) {
    sr_row variance[SR_ALL];
    for (ptrdiff_t a = SR_THETAS; a < SR_THETAS + m->n_joined; a++) SR_EACH(l) {
        variance[a][l] = dd_exp(k->theta[a][l]);
        k->log_density[l] -= m->prior[a][0] * k->theta[a][l] + m->prior[a][1] / variance[a][l];
    }
    for (ptrdiff_t i = 0; i < m->n_points; i++) {
        const sr_point at = m->points[i];
        if (at.slot) SR_EACH(l) {
            m->weights[i][l] = 1.0 / (variance[at.slot][l] + at.known);
            k->log_density[l] += 0.5 * dd_log(m->weights[i][l]);
        } else SR_EACH(l) m->weights[i][l] = at.w;
    }
}

/* Fill in all that follows from theta. */
FP_DISPATCH static void sr_describe(const sr_model *model, sr_stocks *k) {
    const sr_model m = *model;
    SR_EACH(l) {
        double gap = (k->theta[SR_SIZE][l] - m.prior[SR_SIZE][0]) / m.prior[SR_SIZE][1];
        k->B0[l] = dd_exp(k->theta[SR_SIZE][l]);
        k->log_density[l] = -0.5 * gap * gap;
        k->h[l] = m.fixed[SR_STEEPNESS], k->vW[l] = m.fixed[SR_PROCESS], k->d[l] = m.fixed[SR_START];
        k->spared[l] = 1.0;
    }
    if (!m.fixed[SR_STEEPNESS]) SR_EACH(l) {
        const double *beta = m.prior[SR_STEEPNESS];
        k->h[l] = 0.2 + 0.8 * sr_share(k->theta[SR_STEEPNESS][l], beta[0], beta[1], &k->log_density[l]);
    }
    if (!m.fixed[SR_START]) SR_EACH(l) {
        const double *beta = m.prior[SR_START];
        k->d[l] = sr_share(k->theta[SR_START][l], beta[0], beta[1], &k->log_density[l]);
    }
    const double power = m.prior[SR_PROCESS][0] + 0.5 * m.years, scale = m.prior[SR_PROCESS][1];
    if (!m.fixed[SR_PROCESS]) SR_EACH(l) {
        k->vW[l] = dd_exp(k->theta[SR_PROCESS][l]);
        k->log_density[l] -= power * k->theta[SR_PROCESS][l] + scale / k->vW[l];
    }
    sr_weigh(&m, k);
    SR_EACH(l) k->c[l] = (1.0 - k->h[l]) / (4.0 * k->h[l]);
    if (m.fixed[SR_START] == 1.0) return;

    /* The equilibrium over B0, (p(u) / p(0) - c / (1 - u)) / (1 - c), rises with 1 - u. Bisect for d. */
    SR_EACH(l) k->spared[l] = 0.5;
    for (double step = 0.25; step > 1e-13; step *= 0.5) SR_EACH(l) {
        double spared = k->spared[l], S = m.s * spared, c = k->c[l];
        double wanted = m.unfished * (1.0 - S) * (1.0 - m.rho * S) * (k->d[l] * (1.0 - c) * spared + c);
        k->spared[l] += dd_pick((1.0 - m.rho * m.omega * S) * spared < wanted, step, -step);
    }
    /* At h = 1, recruits alone may weigh more than d B0. */
    SR_EACH(l) k->log_density[l] += dd_pick(k->spared[l] > 1e-12, 0.0, -DD_FAR);
}

DD_INLINE double sr_recruits(const sr_model *m, const sr_stocks *k, int l, double spawners) {
    return k->B0[l] * spawners / (m->unfished * (k->c[l] * k->B0[l] + (1.0 - k->c[l]) * spawners));
}

DD_INLINE double sr_carried(const sr_model *m, const sr_paths *p, ptrdiff_t t, int l) {
    return m->delay * p->E[t - 2][l] + m->loss * p->R[t - 1][l];
}

DD_INLINE double sr_expected(const sr_model *m, const sr_paths *p, ptrdiff_t t, int l) {
    return m->growth * p->E[t - 1][l] - p->phi[t - 1][l] * sr_carried(m, p, t, l) + p->R[t][l];
}

/* Set B, E, phi, R and F from z. */
FP_DISPATCH static void sr_unfold(const sr_model *model, const sr_stocks *k, const sr_paths *paths) {
    const sr_model m = *model;
    const sr_paths p = *paths;
    for (ptrdiff_t t = -m.lag - 1; t < 0; t++) SR_EACH(l) {
        p.B[t][l] = k->d[l] * k->B0[l];
        p.phi[t][l] = k->spared[l];
        p.E[t][l] = p.B[t][l] * k->spared[l];
    }
    for (ptrdiff_t t = 0; t < m.years; t++) {
        const double caught = m.catches[t];
        SR_EACH(l) {
            double B = dd_exp(p.z[t][l]);
            p.B[t][l] = B, p.E[t][l] = B - caught, p.phi[t][l] = (B - caught) / B;
        }
    }
    for (ptrdiff_t t = -1; t < m.years; t++) SR_EACH(l) p.R[t][l] = sr_recruits(&m, k, l, p.E[t - m.lag][l]);
    for (ptrdiff_t t = 0; t < m.years; t++) SR_EACH(l) p.F[t][l] = sr_expected(&m, &p, t, l);
}

/* Set the log posterior, given the variances outside theta, and all that leads to it from z. */
FP_DISPATCH static void sr_score(const sr_model *model, const sr_stocks *k, sr_paths *paths) {
    sr_unfold(model, k, paths);
    const sr_model m = *model;
    const sr_paths p = *paths;
    sr_row SW = {0}, SV = {0};
    for (ptrdiff_t t = 0; t < m.years; t++) SR_EACH(l) {
        double F = p.F[t][l], mean = dd_pick((F > 0.0) & (p.E[t][l] > 0.0), dd_log(F), DD_FAR);
        p.mean[t][l] = mean;
        SW[l] += (p.z[t][l] - mean) * (p.z[t][l] - mean);
    }
    for (ptrdiff_t i = 0; i < m.n_points; i++) {
        const sr_point at = m.points[i];
        const double *log_q = p.z[m.years + at.series];
        if (at.taken > 0.0) SR_EACH(l) {
            double r = at.y - log_q[l] - dd_log(p.B[at.year][l] - at.taken);
            SV[l] += m.weights[i][l] * r * r;
        } else SR_EACH(l) {
            double r = at.y - log_q[l] - p.z[at.year][l];
            SV[l] += m.weights[i][l] * r * r;
        }
    }
    for (ptrdiff_t j = 0; j < m.indices; j++) {
        const double mean = m.q_mean[j], precision = m.q_precision[j], *log_q = p.z[m.years + j];
        if (precision > 0.0) SR_EACH(l) SV[l] += precision * (log_q[l] - mean) * (log_q[l] - mean);
    }
    SR_EACH(l) {
        paths->SW[l] = SW[l];
        paths->log_posterior[l] = k->log_density[l] - 0.5 * (SW[l] / k->vW[l] + SV[l]);
    }
}

#endif
