"""One pass over trips that span strata: each vessel's best power, and the normal equations of a step.

Trips are sorted by vessel. The columns of x are the strata and then the years; each trip's strata ascend.
Off the log scale a catch has the variance fitted^k / weight, and the deviance stands for the sum of squares.
"""

from libc.math cimport exp, log, log1p, sqrt

include "common.pxi"

# A Poisson trip with no catch may be fitted at zero, where 1 / fitted has no value. In the Gauss-Newton
# matrix its variance stops at this share of its vessel's usual one; the gradient and the deviance are exact.
cdef double MIN_VARIANCE = 1e-4


def vessel_cells(const int32_t[::1] first_trip, const int32_t[::1] first_row, const int32_t[::1] strata,
                 const int32_t[::1] years, Py_ssize_t width):
    """Return (starts, columns): the strata and years in which each vessel has a trip, in no order."""
    cdef Py_ssize_t n_vessels = first_trip.shape[0] - 1, vessel, k, count = 0
    cdef int32_t[::1] starts = np.zeros(n_vessels + 1, np.int32)
    cdef int32_t[::1] columns = np.empty(strata.shape[0] + years.shape[0], np.int32)
    cdef int32_t[::1] last_seen = np.full(width, -1, np.int32)
    with nogil:
        for vessel in range(n_vessels):
            # Always written and only sometimes kept: a branch here could not be predicted.
            for k in range(first_row[first_trip[vessel]], first_row[first_trip[vessel + 1]]):
                columns[count] = strata[k]
                count += last_seen[strata[k]] != vessel
                last_seen[strata[k]] = <int32_t>vessel
            for k in range(first_trip[vessel], first_trip[vessel + 1]):
                columns[count] = years[k]
                count += last_seen[years[k]] != vessel
                last_seen[years[k]] = <int32_t>vessel
            starts[vessel + 1] = <int32_t>count
    return starts.base, columns.base[:count].copy()


cdef struct Trips:
    const int32_t* first_row
    const int32_t* strata
    const double* times
    const int32_t* years
    const double* y
    const double* weights
    const double* x
    double* totals  # sum_j A_j T_j
    double* fitted  # on the scale of y
    Py_ssize_t width
    bint log_scale
    int variance_power  # k: 0, 1 or 2
    bint curvature


cdef inline double deviance(double y, double fitted, int variance_power) noexcept nogil:
    """Return the Poisson or the gamma deviance of one trip, in a form that keeps its digits near a fit."""
    if y == 0:
        return 2 * fitted
    cdef double excess = (y - fitted) / fitted
    cdef double log_ratio = log1p(excess) if excess > -0.5 else log(y / fitted)
    return 2 * (y * log_ratio - (y - fitted) if variance_power == 1 else excess - log_ratio)


cdef double best_power(const Trips* t, Py_ssize_t start, Py_ssize_t stop, double* typical) noexcept nogil:
    """Fill totals and fitted for one vessel's trips, and return its power."""
    cdef Py_ssize_t trip, k
    cdef double total, shape, weight, top = 0, bottom = 0, squares = 0, weights = 0, power
    for trip in range(start, stop):
        total = 0
        for k in range(t.first_row[trip], t.first_row[trip + 1]):
            total += t.x[t.strata[k]] * t.times[k]
        shape, weight = total * t.x[t.years[trip]], t.weights[trip]
        if t.log_scale:
            shape = log(shape)
            top += weight * (t.y[trip] - shape)
        elif t.variance_power == 2:
            top += weight * t.y[trip] / shape
            bottom += weight
        elif t.variance_power == 1:
            top += weight * t.y[trip]
            bottom += weight * shape
        else:
            top += weight * t.y[trip] * shape
            bottom += weight * shape * shape
        squares += weight * total * total
        weights += weight
        t.totals[trip], t.fitted[trip] = total, shape
    typical[0] = sqrt(squares / weights)
    power = top / (weights if t.log_scale else bottom)
    for trip in range(start, stop):
        t.fitted[trip] = t.fitted[trip] + power if t.log_scale else t.fitted[trip] * power
    return exp(power) if t.log_scale else power


cdef double add_vessel(const Trips* t, Py_ssize_t start, Py_ssize_t stop, double* power,
                       double* vessel_weight, double* gram, double* gradient, double* reach,
                       double* cells) noexcept nogil:
    """Add one vessel's trips to the upper triangle of gram and to the rest; return their sum of squares."""
    cdef Py_ssize_t trip, k, other, end, year, stratum
    cdef double typical, weight, error, by_log, by_stratum, leverage, logs, mixed, pair, time
    cdef double score, fitted
    cdef double rss = 0, diagonal = 0
    cdef double* row
    power[0] = best_power(t, start, stop, &typical)
    for trip in range(start, stop):
        year, weight, error = t.years[trip], t.weights[trip], t.y[trip] - t.fitted[trip]
        # The fitted value's derivatives: by_log by ln P or ln D, and by_stratum * T_j by A_j.
        if t.log_scale:
            by_log, by_stratum = 1.0, 1 / t.totals[trip]
            leverage = by_stratum
        else:
            by_log, by_stratum = t.fitted[trip], power[0] * t.x[year]
            leverage = 1 / typical
        # score is minus half the deviance's derivative by the fitted value, and weight becomes its next one.
        if t.variance_power == 0:
            score = weight * error
            rss += weight * error * error
        else:
            fitted = t.fitted[trip]
            rss += weight * deviance(t.y[trip], fitted, t.variance_power)
            if t.y[trip] == 0:
                score = -weight
                weight = 0 if t.curvature else weight / max(fitted, MIN_VARIANCE * by_stratum * typical)
            else:
                leverage = 1 / t.totals[trip]
                weight /= fitted if t.variance_power == 1 else fitted * fitted
                score = weight * error
                if t.curvature:
                    weight += t.variance_power * score / fitted
        logs, mixed = weight * by_log * by_log, weight * by_log * by_stratum
        pair = weight * by_stratum * by_stratum
        if t.curvature and t.log_scale:
            pair += pair * error
        elif t.curvature:
            logs -= score * by_log
            mixed -= score * by_stratum
        diagonal += logs
        cells[year] += logs
        gram[year * t.width + year] += logs
        gradient[year] += score * by_log
        end = t.first_row[trip + 1]
        for k in range(t.first_row[trip], end):
            stratum, time = t.strata[k], t.times[k]
            row = gram + stratum * t.width
            cells[stratum] += mixed * time
            row[year] += mixed * time
            gradient[stratum] += score * by_stratum * time
            reach[stratum] = max(reach[stratum], leverage * time)
            for other in range(k, end):
                row[t.strata[other]] += pair * time * t.times[other]
    vessel_weight[0] = diagonal
    return rss


def linearise(const int32_t[::1] first_trip, const int32_t[::1] first_row, const int32_t[::1] strata,
              const double[::1] times, const int32_t[::1] years, const double[::1] y,
              const double[::1] weights, const int32_t[::1] cell_starts, const int32_t[::1] cell_columns,
              const double[::1] x, bint log_scale, int variance_power, bint curvature, int threads):
    """Return rss, powers, fitted, vessel_weights, cells, gram, gradient and reach at x.

    vessel_weights, cells and the upper triangle gram are the blocks of J' W J, or with curvature of half the
    Hessian. reach is the greatest relative change in a trip's fitted catch for a unit of each A_j.
    """
    cdef Py_ssize_t n = y.shape[0], n_vessels = first_trip.shape[0] - 1, width = x.shape[0]
    cdef Py_ssize_t parts = count_parts(strata.shape[0], <double>width * width, 4), part, vessel, k
    cdef double[::1] totals = np.empty(n), fitted = np.empty(n), cells = np.empty(cell_columns.shape[0])
    cdef double[::1] powers = np.empty(n_vessels), rss = np.empty(n_vessels)
    cdef double[::1] vessel_weights = np.empty(n_vessels)
    cdef double[:, :, ::1] gram = np.zeros((parts, width, width))
    # The padding keeps two threads off one cache line.
    cdef double[:, :, ::1] sums = np.zeros((parts, 3, width + 8))
    cdef Trips t
    t.first_row, t.strata, t.times, t.years = &first_row[0], &strata[0], &times[0], &years[0]
    t.y, t.weights, t.x, t.totals, t.fitted = &y[0], &weights[0], &x[0], &totals[0], &fitted[0]
    t.width, t.log_scale, t.variance_power, t.curvature = width, log_scale, variance_power, curvature
    threads = min(threads, <int>parts)
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        for vessel in range(cut_levels(first_trip, part, parts), cut_levels(first_trip, part + 1, parts)):
            rss[vessel] = add_vessel(&t, first_trip[vessel], first_trip[vessel + 1], &powers[vessel],
                                     &vessel_weights[vessel], &gram[part, 0, 0], &sums[part, 0, 0],
                                     &sums[part, 1, 0], &sums[part, 2, 0])
            for k in range(cell_starts[vessel], cell_starts[vessel + 1]):
                cells[k] = sums[part, 2, cell_columns[k]]
                sums[part, 2, cell_columns[k]] = 0
    return (
        float(rss.base.sum()), powers.base, fitted.base, vessel_weights.base, cells.base,
        gram.base.sum(axis=0), sums.base[:, 0, :width].sum(axis=0), sums.base[:, 1, :width].max(axis=0),
    )
