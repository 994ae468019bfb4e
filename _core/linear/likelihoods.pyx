"""The families' deviances, and the log-likelihoods of counts and of the gamma.

eta is the linear predictor. prior holds the rows' weights, and is empty where all are 1.
"""

from libc.math cimport isfinite

include "likelihoods.pxi"

ctypedef void (*Deviances)(const double* eta, const double* y, double shape, double* out,
                           Py_ssize_t n) noexcept nogil

cdef extern from "likelihoods.h" nogil:
    Deviances fp_logit_deviances, fp_poisson_deviances, fp_gamma_deviances, fp_tweedie_deviances
    Deviances fp_negative_binomial_deviances
    bint fp_tally_places(const double* y, int32_t size, int32_t* places, Py_ssize_t n)
    void fp_add_half_counts(const double* eta, const double* y, const double* prior, double theta,
                            fp_curves* sums, Py_ssize_t n)
    void fp_add_counts_at_their_mean(const double* y, const double* prior, double theta, fp_curves* sums,
                                     Py_ssize_t n)
    void fp_add_gammas_at_their_mean(const double* prior, double dispersion, fp_curves* sums, Py_ssize_t n)
    void fp_add_gammas_off_their_mean(const double* eta, const double* y, const double* prior,
                                      double dispersion, fp_curves* sums, Py_ssize_t n)

cdef enum:
    # Counts below this are tallied, and each has its gamma functions found once. It is a multiple of STRETCH.
    TALLIED = 1024


def deviances(const double[::1] y, const double[::1] eta, bint logit, double power, double theta,
              int threads):
    """Return each row's deviance at weight 1.

    The link is the logit, or else the logarithm with variance mu^power, or mu + mu^2 / theta for a finite
    theta above 0.
    """
    cdef Py_ssize_t n = y.shape[0], part, start, parts = team(threads, n)
    cdef double[::1] out = fresh((n,), float)
    cdef double shape = power
    cdef Deviances family = fp_tweedie_deviances
    if eta.shape[0] != n:
        raise ValueError("each row needs a predictor")
    if logit:
        family = fp_logit_deviances
    elif theta > 0 and isfinite(theta):
        family = fp_negative_binomial_deviances
        shape = theta
    elif power == 1:
        family = fp_poisson_deviances
    elif power == 2:
        family = fp_gamma_deviances
    for part in prange(parts if n else 0, nogil=True, num_threads=parts):
        start = cut_at_stretch(n, part, parts)
        family(&eta[0] + start, &y[0] + start, shape, &out[0] + start,
               cut_at_stretch(n, part + 1, parts) - start)
    return out.base


cdef inline Py_ssize_t cut_at_stretch(Py_ssize_t n, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """A loop's last few rows may be rounded otherwise, so they must be the same on any number of threads."""
    return n if part == parts else cut(n // STRETCH, part, parts) * STRETCH


cdef void count_rows(const Rows* rows, double theta, Py_ssize_t start, Py_ssize_t stop, double* tally,
                     double* totals) noexcept nogil:
    """Tally the small counts, and add to totals all that does not follow from the tally."""
    cdef fp_curves halves, at_mean
    cdef double spare[STRETCH]
    cdef double spare_weights[STRETCH]
    cdef int32_t places[STRETCH]
    cdef const double* y
    cdef const double* prior
    cdef Py_ssize_t length, i, n_large
    clear(&halves)
    clear(&at_mean)
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        y = rows.y + start
        prior = weights_from(rows, start)
        if isfinite(theta):
            fp_add_half_counts(rows.eta + start, y, prior, theta, &halves, length)
        else:
            fp_poisson_deviances(rows.eta + start, y, 1, spare, length)
            totals[0] -= fp_dot(spare, prior, length) / 2
        if fp_tally_places(y, TALLIED, places, length):
            n_large = 0
            for i in range(length):
                spare[n_large] = y[i]
                spare_weights[n_large] = prior[i]
                n_large += places[i] == TALLIED
            fp_add_counts_at_their_mean(spare, spare_weights, theta, &at_mean, n_large)
        fp_add_at(tally, places, prior, length)
        start += length
    add_up(&halves, -1, totals)
    add_up(&at_mean, 1, totals)


def of_counts(const double[::1] y, const double[::1] eta, const double[::1] prior, double theta, int threads):
    """Return the weighted sum of log probabilities, and its first two derivatives in ln theta.

    The counts are negative binomial, or Poisson if theta is infinite.
    """
    cdef Rows rows = checked_rows(y, eta, prior)
    cdef Py_ssize_t part, start, parts = count_parts(4.0 * rows.n, 0, MAX_PARTS)
    cdef double[:, ::1] totals = np.zeros((parts, 16))
    cdef double[:, ::1] tally = np.zeros((parts, TALLIED + 16))
    cdef const double[::1] counts = np.arange(<double>TALLIED).clip(1)
    cdef fp_curves at_mean
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        count_rows(&rows, theta, cut(rows.n, part, parts), cut(rows.n, part + 1, parts), &tally[part, 0],
                   &totals[part, 0])
    fold(&tally[0, 0], parts, tally.shape[1])
    tally[0, 0] = 0  # at a mean of 0, a count of 0 is certain
    clear(&at_mean)
    for start in range(0, TALLIED, STRETCH):
        fp_add_counts_at_their_mean(&counts[start], &tally[0, start], theta, &at_mean, STRETCH)
    add_up(&at_mean, 1, &totals[0, 0])
    return np.add.reduce(totals.base)[:3]


cdef void gamma_rows(const Rows* rows, double dispersion, Py_ssize_t start, Py_ssize_t stop,
                     double* totals) noexcept nogil:
    cdef fp_curves sums
    cdef Py_ssize_t length
    clear(&sums)
    if rows.prior == NULL:
        fp_add_gammas_at_their_mean(rows.ones, dispersion, &sums, 1)
        add_up(&sums, stop - start, totals)
        clear(&sums)
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        fp_add_gammas_off_their_mean(rows.eta + start, rows.y + start, weights_from(rows, start), dispersion,
                                     &sums, length)
        if rows.prior != NULL:
            fp_add_gammas_at_their_mean(rows.prior + start, dispersion, &sums, length)
        start += length
    add_up(&sums, 1, totals)


def of_gammas(const double[::1] y, const double[::1] eta, const double[::1] prior, double dispersion,
              int threads):
    """Return the sum of log densities, and its first two derivatives in ln(dispersion)."""
    cdef Rows rows = checked_rows(y, eta, prior)
    cdef Py_ssize_t part, parts = count_parts(2.0 * rows.n, 0, MAX_PARTS)
    cdef double[:, ::1] totals = np.zeros((parts, 16))
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        gamma_rows(&rows, dispersion, cut(rows.n, part, parts), cut(rows.n, part + 1, parts),
                   &totals[part, 0])
    return np.add.reduce(totals.base)[:3]
