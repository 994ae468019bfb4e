/* The guide: a normal approximation to z = (log B, log q), given theta and the indices' variances.

   It never depends on the chain's own z. The model is linearised about a path that warm-up learns as a function
   of theta, and one Gauss-Newton step gives the mean and the precision L D L'. A transition ties years up to
   k + 1 apart, so that matrix is a band with a border of one row for each q, and it costs about
   years * (k + indices)^2 / 2 steps. The gradient rides along as the border's first row. Then

       z = origin + L'^-1 (pull + spread * xi),   pull = D^-1 L^-1 gradient,   spread = D^-1/2

   where xi is nearly standard normal whatever theta is. The sampler is exact for any such map. */
#ifndef FISHPOWER_GUIDE_H
#define FISHPOWER_GUIDE_H

#include "stocks.h"

/* For the linearisation only, B stays this far above the catch, and F above this share of B. */
#define SR_HEADROOM 1.05
#define SR_LEAST_EXPECTED 0.2

typedef struct {
    double *shape;      /* for each year, log(B / B0) at f = 0 and its slopes on f */
    double log_size;    /* f is theta, but with min(exp(log_size) / B0, e) in place of log B0 */
    double *floors;     /* log(SR_HEADROOM * catch) */
    ptrdiff_t *begun;   /* for each year, the rows of the border that are not still all zero */
    sr_paths origin;    /* its log q are 0: the model is linear in them */
    sr_row *band;       /* [t * (k + 2) + i] is the entry (t + i, t) */
    sr_row *border;     /* [t * (indices + 1) + r], where r = 0 is the gradient and r = j + 1 is log q_j */
    sr_row *corner;     /* [r * (indices + 1) + r'] for r' <= r */
    sr_row *slopes, *pull, *spread;
    sr_row log_volume;  /* the sum of log spread, or NaN where the factorisation failed */
} sr_guide;

/* 1 / sqrt(value) to six digits, which is enough: libm's sqrt would stop vectorisation. */
DD_INLINE double sr_inverse_root(double value) {
    double root = dd_real(0x5fe6eb50c7b537a9ULL - (dd_bits(value) >> 1));
    root *= 1.5 - 0.5 * value * root * root;
    return root * (1.5 - 0.5 * value * root * root);
}

DD_INLINE double sr_larger(double a, double b) { return dd_pick(a > b, a, b); }

FP_DISPATCH static void sr_learned_origin(const sr_model *m, const sr_stocks *k, sr_guide *g) {
    sr_row pressure, *x = g->origin.z;
    const double log_size = g->log_size;
    SR_EACH(l) pressure[l] = dd_exp(-sr_larger(k->theta[SR_SIZE][l] - log_size, -1.0));
    for (ptrdiff_t t = 0; t < m->years; t++) {
        const double *b = g->shape + t * (SR_THETAS + 1);
        SR_EACH(l) x[t][l] = k->theta[SR_SIZE][l] + b[0] + b[1] * pressure[l] + b[2] * k->theta[1][l]
                             + b[3] * k->theta[2][l] + b[4] * k->theta[3][l];
    }
}

/* Sum the precision and the gradient about the origin. What falls before the first year is never read. */
FP_DISPATCH static void sr_linearise(const sr_model *model, const sr_stocks *k, sr_guide *guide) {
    const sr_model m = *model;
    const sr_guide g = *guide;
    const sr_paths p = g.origin;
    const ptrdiff_t lag = m.lag, wide = lag + 2, rows = m.indices + 1;
    for (ptrdiff_t t = 0; t < m.years; t++) {
        const double lowest = g.floors[t];
        SR_EACH(l) p.z[t][l] = sr_larger(p.z[t][l], lowest);
    }
    sr_unfold(model, k, &guide->origin);
    memset(g.band - (lag + 1) * wide, 0, (m.years + 2 * lag + 2) * wide * sizeof(sr_row));
    memset(g.border - (lag + 1) * rows, 0, (m.years + 2 * lag + 2) * rows * sizeof(sr_row));
    memset(g.corner, 0, rows * rows * sizeof(sr_row));

    /* dR_t / dE_t-k is bend (R_t / E_t-k)^2. It takes the place of mean, which the guide does not keep. */
    sr_row weight, bend, error, *gain = p.mean, *slope = g.slopes;
    SR_EACH(l) weight[l] = 1.0 / k->vW[l], bend[l] = k->c[l] * m.unfished;
    for (ptrdiff_t t = -1; t < m.years; t++) SR_EACH(l) {
        double ratio = p.R[t][l] / p.E[t - lag][l];
        gain[t][l] = bend[l] * ratio * ratio * p.B[t - lag][l];
    }
    const ptrdiff_t n = lag < 3 ? lag + 2 : 5, back[5] = {0, 1, 2, lag < 3 ? 3 : lag, lag + 1};
    for (ptrdiff_t t = 0; t < m.years; t++) {
        SR_EACH(l) slope[0][l] = 1.0, slope[lag][l] = 0.0, slope[lag + 1][l] = 0.0;
        sr_row inverse;
        SR_EACH(l) {
            double F = sr_larger(p.F[t][l], SR_LEAST_EXPECTED * p.B[t][l]), phi = p.phi[t - 1][l];
            inverse[l] = 1.0 / F;
            error[l] = dd_log(F) - p.z[t][l];
            slope[1][l] = (sr_carried(&m, &p, t, l) * (1.0 - phi) - m.growth * p.B[t - 1][l]) * inverse[l];
            slope[2][l] = m.delay * phi * p.B[t - 2][l] * inverse[l];
        }
        SR_EACH(l) slope[lag][l] -= gain[t][l] * inverse[l];
        SR_EACH(l) slope[lag + 1][l] += m.loss * p.phi[t - 1][l] * gain[t - 1][l] * inverse[l];
        for (ptrdiff_t a = 0; a < n; a++) {
            const ptrdiff_t year = t - back[a];
            sr_row weighted, *column = g.band + year * wide + back[a];
            SR_EACH(l) {
                weighted[l] = weight[l] * slope[back[a]][l];
                g.border[year * rows][l] += weighted[l] * error[l];
            }
            for (ptrdiff_t b = 0; b <= a; b++) SR_EACH(l) column[-back[b]][l] += weighted[l] * slope[back[b]][l];
        }
    }
    for (ptrdiff_t i = 0; i < m.n_points; i++) {
        const sr_point at = m.points[i];
        const ptrdiff_t t = at.year, r = at.series + 1;
        sr_row tilt;
        if (at.taken > 0.0) SR_EACH(l) {
            tilt[l] = p.B[t][l] / (p.B[t][l] - at.taken);
            error[l] = at.y - dd_log(p.B[t][l] - at.taken);
        } else SR_EACH(l) tilt[l] = 1.0, error[l] = at.y - p.z[t][l];
        SR_EACH(l) {
            double w = m.weights[i][l];
            g.band[t * wide][l] += w * tilt[l] * tilt[l];
            g.border[t * rows][l] += w * tilt[l] * error[l];
            g.border[t * rows + r][l] += w * tilt[l];
            g.corner[r * rows][l] += w * error[l];
            g.corner[r * rows + r][l] += w;
        }
    }
    for (ptrdiff_t r = 1; r < rows; r++) {
        const double mean = m.q_mean[r - 1], precision = m.q_precision[r - 1];
        SR_EACH(l) g.corner[r * rows][l] += precision * mean, g.corner[r * rows + r][l] += precision;
    }
}

/* Factorise in place, leaving L below the diagonal. */
FP_DISPATCH static void sr_factorise(const sr_model *m, sr_guide *guide) {
    const sr_guide g = *guide;
    const ptrdiff_t years = m->years, wide = m->lag + 2, rows = m->indices + 1;
    sr_row inverse, ratio, product, log_volume = {0};
    for (ptrdiff_t t = 0; t < years; t++) {
        sr_row *column = g.band + t * wide, *edge = g.border + t * rows;
        SR_EACH(l) inverse[l] = 1.0 / column[0][l], g.spread[t][l] = column[0][l];
        for (ptrdiff_t i = 1; i < wide; i++) {
            SR_EACH(l) ratio[l] = column[i][l] * inverse[l];
            for (ptrdiff_t j = i; j < wide; j++) SR_EACH(l) column[i * wide + j - i][l] -= ratio[l] * column[j][l];
            for (ptrdiff_t r = 0; r < g.begun[t]; r++) SR_EACH(l) edge[i * rows + r][l] -= ratio[l] * edge[r][l];
            SR_EACH(l) column[i][l] = ratio[l];
        }
        for (ptrdiff_t r = g.begun[t] - 1; r > 0; r--) {
            SR_EACH(l) ratio[l] = edge[r][l] * inverse[l];
            for (ptrdiff_t j = 0; j <= r; j++) SR_EACH(l) g.corner[r * rows + j][l] -= ratio[l] * edge[j][l];
            SR_EACH(l) edge[r][l] = ratio[l];
        }
        SR_EACH(l) g.pull[t][l] = edge[0][l] * inverse[l];
    }
    for (ptrdiff_t j = 1; j < rows; j++) {
        sr_row *pivot_row = g.corner + j * rows;
        SR_EACH(l) {
            inverse[l] = 1.0 / pivot_row[j][l];
            g.spread[years + j - 1][l] = pivot_row[j][l];
            g.pull[years + j - 1][l] = pivot_row[0][l] * inverse[l];
        }
        for (ptrdiff_t r = rows - 1; r > j; r--) {
            sr_row *other = g.corner + r * rows;
            SR_EACH(l) ratio[l] = other[j][l] * inverse[l], other[0][l] -= ratio[l] * pivot_row[0][l];
            for (ptrdiff_t i = j + 1; i <= r; i++) SR_EACH(l) other[i][l] -= ratio[l] * g.corner[i * rows + j][l];
            SR_EACH(l) other[j][l] = ratio[l];
        }
    }
    /* One logarithm serves eight spreads, whose product can neither overflow nor vanish. */
    for (ptrdiff_t first = 0, n = years + rows - 1; first < n; first += 8) {
        SR_EACH(l) product[l] = 1.0;
        for (ptrdiff_t i = first; i < n && i < first + 8; i++) SR_EACH(l) {
            double pivot = g.spread[i][l];
            g.spread[i][l] = dd_pick((pivot > 1e-60) & (pivot < 1e60), sr_inverse_root(pivot), NAN);
            product[l] *= g.spread[i][l];
        }
        SR_EACH(l) log_volume[l] += dd_pick(product[l] > 0.0, dd_log(product[l]), NAN);
    }
    SR_EACH(l) guide->log_volume[l] = log_volume[l];
}

/* Set z = L'^-1 (centre * pull + spread * xi) + centre * origin, where centre is 1 or 0. */
FP_DISPATCH static void sr_place(const sr_model *m, const sr_guide *guide, double centre, const double *xi,
                                 sr_row *z) {
    const sr_guide g = *guide;
    const ptrdiff_t years = m->years, wide = m->lag + 2, rows = m->indices + 1;
    sr_row *log_q = z + years - 1;
    for (ptrdiff_t i = 0; i < years + rows - 1; i++) {
        const double deviate = xi[i];
        SR_EACH(l) z[i][l] = centre * g.pull[i][l] + g.spread[i][l] * deviate;
    }
    for (ptrdiff_t j = rows - 1; j > 0; j--)
        for (ptrdiff_t r = j + 1; r < rows; r++) SR_EACH(l) log_q[j][l] -= g.corner[r * rows + j][l] * log_q[r][l];
    for (ptrdiff_t r = 1; r < rows; r++)
        for (ptrdiff_t t = years - 1; t >= 0 && r < g.begun[t]; t--)
            SR_EACH(l) z[t][l] -= g.border[t * rows + r][l] * log_q[r][l];
    for (ptrdiff_t t = years - 1; t > 0; t--)
        for (ptrdiff_t i = 1; i < wide && i <= t; i++) SR_EACH(l) z[t - i][l] -= g.band[(t - i) * wide + i][l] * z[t][l];
    for (ptrdiff_t t = 0; t < years; t++) SR_EACH(l) z[t][l] += centre * g.origin.z[t][l];
}

/* The reverse of sr_place, for the first lane. */
static void sr_standardise(const sr_model *m, const sr_guide *g, const double *z, double *xi) {
    const ptrdiff_t years = m->years, wide = m->lag + 2, rows = m->indices + 1;
    const double *log_q = z + years - 1;
    for (ptrdiff_t t = 0; t < years; t++) xi[t] = z[t] - g->origin.z[t][0];
    for (ptrdiff_t t = 0; t < years; t++) {
        double later = 0.0, levels = 0.0;
        for (ptrdiff_t i = 1; i < wide && t + i < years; i++) later += g->band[t * wide + i][0] * xi[t + i];
        for (ptrdiff_t r = 1; r < g->begun[t]; r++) levels += g->border[t * rows + r][0] * log_q[r];
        xi[t] = (xi[t] + later + levels - g->pull[t][0]) / g->spread[t][0];
    }
    for (ptrdiff_t j = 1, i = years; j < rows; j++, i++) {
        double total = log_q[j];
        for (ptrdiff_t r = j + 1; r < rows; r++) total += g->corner[r * rows + j][0] * log_q[r];
        xi[i] = (total - g->pull[i][0]) / g->spread[i][0];
    }
}

/* Set each lane of out to its own point on the ellipse through z, about the guide's mean in the lane `from`. */
FP_DISPATCH static void sr_turn(ptrdiff_t n, const double *z, sr_row *mean, sr_row *across, int from,
                                const double *cosine, const double *sine, sr_row *out) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const double centre = mean[i][from], along = z[i] - centre, aside = across[i][from];
        SR_EACH(l) out[i][l] = centre + cosine[l] * along + sine[l] * aside;
    }
}

#endif
