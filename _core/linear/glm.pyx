"""The work by row of a generalised linear model.

A design is (places, numbers): places[f, i] is the parameter of row i's level of factor f, and numbers[k, i]
its centred covariate k. The slopes are the last parameters.
"""

from libc.math cimport exp, fabs, log1p

include "common.pxi"

cdef enum:
    CHUNK = 512

# Exponents are held within this, so that every weight and its square stay positive and finite.
cdef double REACH = 300.0
# A gamma row far below its mean has next to no curvature, and would ask for an endless step.
cdef double LEAST_CURVATURE = 1e-5


cdef inline double held_exp(double x) noexcept nogil:
    return exp(min(max(x, -REACH), REACH))


cdef void predict(const int32_t[:, ::1] places, const double[:, ::1] numbers, const double[::1] coefficients,
                  Py_ssize_t start, Py_ssize_t length, double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double slope
    for i in range(length):
        out[i] = coefficients[places[0, start + i]]
    for k in range(1, places.shape[0]):
        for i in range(length):
            out[i] += coefficients[places[k, start + i]]
    for k in range(numbers.shape[0]):
        slope = coefficients[coefficients.shape[0] - numbers.shape[0] + k]
        for i in range(length):
            out[i] += slope * numbers[k, start + i]


cdef void work_rows(const int32_t[:, ::1] places, const double[:, ::1] numbers,
                    const double[::1] coefficients, const double[::1] y, const double[::1] prior, bint logit,
                    double power, const double[::1] before, Py_ssize_t start, Py_ssize_t stop,
                    double[:, ::1] out, double[::1] totals) noexcept nogil:
    cdef Py_ssize_t i, length
    cdef double loss = 0, pearson = 0, change = 0
    cdef double eta, weight, odds, likelier, score, expected, curvature, observed, own_loss
    while start < stop:
        length = min(<Py_ssize_t>CHUNK, stop - start)
        predict(places, numbers, coefficients, start, length, &out[0, start])
        for i in range(start, start + length):
            eta = out[0, i]
            if logit:
                # In terms of the rarer outcome, so that 1 - p never cancels.
                odds = held_exp(-fabs(eta))
                likelier = 1 / (1 + odds)
                expected = curvature = odds * likelier * likelier
                if (eta > 0) == (y[i] > 0):
                    score, own_loss = odds * likelier, log1p(odds)
                else:
                    score, own_loss = likelier, log1p(odds) + fabs(eta)
                score *= 2 * y[i] - 1
            elif power == 1:
                expected = curvature = held_exp(eta)
                score, own_loss = y[i] - expected, expected - y[i] * eta
            else:
                observed = y[i] * held_exp((1 - power) * eta)
                if power == 2:
                    expected, own_loss = 1.0, observed + eta
                else:
                    expected = held_exp((2 - power) * eta)
                    own_loss = expected / (2 - power) + observed / (power - 1)
                score = observed - expected
                curvature = max((2 - power) * expected + (power - 1) * observed, LEAST_CURVATURE * expected)
            weight = prior[i] if prior.shape[0] else 1.0
            out[1, i] = weight * curvature
            out[2, i] = score / curvature
            loss += weight * own_loss
            pearson += weight * score * (out[2, i] if expected == curvature else score / expected)
            change = max(change, fabs(eta - before[i]))
        start += length
    totals[0], totals[1], totals[2] = 2 * loss, pearson, change


def work(const int32_t[:, ::1] places, const double[:, ::1] numbers, const double[::1] coefficients,
         const double[::1] y, const double[::1] prior, bint logit, double power, const double[::1] before,
         double[:, ::1] out, int threads):
    """Fill out with each row's predictor, Newton weight and working residual. prior may be empty.

    Return the deviance up to a constant, Pearson's chi-square, and the predictor's greatest move from before.
    The link is the logit, or else the logarithm with variance mu^power.
    """
    cdef Py_ssize_t n = y.shape[0], part, parts = count_parts(4.0 * n, 0, 16)
    cdef double[:, ::1] totals = np.empty((parts, 3))
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        work_rows(places, numbers, coefficients, y, prior, logit, power, before, cut(n, part, parts),
                  cut(n, part + 1, parts), out, totals[part])
    deviance, pearson, _ = np.add.reduce(totals.base).tolist()
    return deviance, pearson, float(totals.base[:, 2].max())


cdef void shift_rows(const int32_t[:, ::1] places, const double[:, ::1] numbers, const double[::1] eta,
                     const double[::1] against, Py_ssize_t start, Py_ssize_t stop, double[::1] slope,
                     double[:, ::1] sums) noexcept nogil:
    cdef Py_ssize_t nodes = against.shape[0], last = sums.shape[0] - 1, i, k, node
    cdef double odds, chance, one = 1
    cdef int32_t place
    cdef double* total = &sums[last, 0]
    for i in range(start, stop):
        odds = held_exp(-eta[i])
        for node in range(nodes):
            chance = 1 / (1 + odds * against[node])
            total[node] += chance
            slope[node] = chance * chance * (odds * against[node])
        for k in range(places.shape[0]):
            fp_add_to_rows(&sums[0, 0], nodes, &places[k, i], &one, 1, 1.0, &slope[0], nodes)
        for k in range(numbers.shape[0]):
            place = <int32_t>(last - numbers.shape[0] + k)
            fp_add_to_rows(&sums[0, 0], nodes, &place, &numbers[k, i], 1, 1.0, &slope[0], nodes)


def shifted_chances(const int32_t[:, ::1] places, const double[:, ::1] numbers, Py_ssize_t size,
                    const double[::1] eta, const double[::1] shifts, int threads):
    """Return the sum over rows of expit(eta + shift) for each shift, and its gradient, (size, shifts)."""
    cdef Py_ssize_t n = eta.shape[0], nodes = shifts.shape[0], part
    cdef Py_ssize_t parts = count_parts(<double>n * nodes, 16.0 * size * nodes, 8)
    cdef const double[::1] against = np.exp(-np.clip(shifts, -REACH, REACH))
    cdef double[:, :, ::1] sums = np.zeros((parts, size + 1, nodes))
    cdef double[:, ::1] slope = np.empty((parts, nodes + 16))
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        shift_rows(places, numbers, eta, against, cut(n, part, parts), cut(n, part + 1, parts), slope[part],
                   sums[part])
    added = np.add.reduce(sums.base)
    return added[size], added[:size]
