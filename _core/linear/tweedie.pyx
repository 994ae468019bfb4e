"""Tweedie's log-likelihood: a Poisson number of gamma amounts, whose shape is alpha.

The density of a catch holds the series S = the sum over j >= 1 of x^j / (j! Gamma(j alpha)). Its terms rise
and fall like a bell in j, so they are summed outward from the top. Where the bell is wide, every few terms
stand for those between: the error of that trapezoid rule is far below rounding.

A row enters the series only through u = ln x. The zeros of S lie at negative x, so ln S is smooth within pi
of the real u, whatever alpha is. Where the rows are many it is therefore summed at a few Chebyshev nodes on
each short piece of their range, and the polynomials through those give the rows' values to rounding.
"""

from libc.math cimport M_PI, NAN, exp, floor, isfinite, log, log1p, sqrt

from numpy.polynomial import chebyshev

include "likelihoods.pxi"

cdef extern from "likelihoods.h" nogil:
    enum:
        NODES "FP_NODES"
        FUNCTIONS "FP_FUNCTIONS"
    void fp_add_tweedie_exponents(const double* eta, const double* y, const double* prior, double power,
                                  fp_curves* sums, Py_ssize_t n)
    void fp_logs(const double* x, double* out, Py_ssize_t n)
    Py_ssize_t fp_positive_range(const double* x, Py_ssize_t n, double* low, double* high)
    void fp_add_polynomials(const double* coefficients, int32_t pieces, const double* place,
                            const double* z, double* sums, Py_ssize_t n)

cdef enum:
    TABLED = 2048
    MAX_NODES = 131072

# ln S, and its derivatives in u and in alpha.
cdef enum:
    VALUE, BY_U, BY_U_U, BY_ALPHA, BY_U_ALPHA, BY_ALPHA_ALPHA

# A part's totals begin with those functions' sums times 1, z and z^2.
cdef enum:
    EXPONENT = 3 * FUNCTIONS
    LOG_CATCH = EXPONENT + 3
    TOTALS = LOG_CATCH + 13

# Terms this far below the greatest, in the logarithm, no longer change the sum.
cdef double NEGLIGIBLE = 37.0
# The width of a piece, in u.
cdef double WIDTH = 0.5

NODE_PLACES = chebyshev.chebpts1(NODES)
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODE_PLACES, NODES - 1))
TO_POWERS = np.column_stack([np.pad(chebyshev.cheb2poly(unit), (0, NODES))[:NODES] for unit in np.eye(NODES)])

# A row has z = ln(y weight) + z_origin, and u = alpha z + ln(weight) + u_origin.
cdef struct Series:
    double power
    double alpha
    double z_origin
    double u_origin
    fp_curve divisors[TABLED]
    const double* coefficients  # NULL where each row's series is summed by itself
    int32_t pieces
    double lowest  # the u at which the first piece starts


cdef fp_curve log_divisor(double j, double alpha) noexcept nogil:
    """Return the error of Stirling's formula for ln(j! Gamma(j alpha)), and the whole's slopes in alpha."""
    cdef double x = j * alpha
    cdef fp_curve divisor = fp_stirling_error(x)
    divisor.value += fp_stirling_error(j).value
    divisor.slope = (divisor.slope + x * log(x) - 0.5) / alpha
    divisor.second = (divisor.second + x + 0.5) / (alpha * alpha)
    return divisor


cdef inline fp_curve divisor_at(const Series* series, double j) noexcept nogil:
    return series.divisors[<Py_ssize_t>j] if j < TABLED else log_divisor(j, series.alpha)


cdef inline double log_term(double j, double alpha, double centre, double log_centre) noexcept nogil:
    """Return a term's logarithm by Stirling's formula, less what all the terms share.

    Without that share nothing large cancels, so the bell keeps its digits however far out its centre lies.
    """
    cdef double log_ratio = log1p((j - centre) / centre) if centre > 1 else log(j) - log_centre
    return (1 + alpha) * (j - centre - j * log_ratio)


cdef void sum_series(const Series* series, double u, double* out) noexcept nogil:
    """Fill out with ln S and its derivatives, which are moments of the terms. NaN if x is too large."""
    cdef double alpha = series.alpha
    cdef double log_centre = (u - alpha * log(alpha)) / (1 + alpha)
    cdef double centre = exp(log_centre)
    cdef double top = max(1.0, floor(centre + 0.5))
    cdef double stride = max(1.0, floor(0.6 * sqrt(top / (1 + alpha))))
    cdef double peak, term, away, fall, scale
    cdef fp_curve at_top, divisor
    cdef int side, k
    for k in range(FUNCTIONS):
        out[k] = 0
    if not (isfinite(u) and top < 1e14):
        out[VALUE] = NAN
        return
    at_top = divisor_at(series, top)
    peak = log_term(top, alpha, centre, log_centre) - at_top.value
    for side in range(2):
        away = -stride if side else 0.0
        while top + away >= 1:
            divisor = divisor_at(series, top + away)
            term = log_term(top + away, alpha, centre, log_centre) - divisor.value
            if term > peak:
                scale = exp(peak - term)
                peak = term
                for k in range(FUNCTIONS):
                    out[k] *= scale
            elif not term > peak - NEGLIGIBLE:
                break
            term = exp(term - peak)
            fall = at_top.slope - divisor.slope
            out[VALUE] += term
            out[BY_U] += term * away
            out[BY_U_U] += term * away * away
            out[BY_ALPHA] += term * fall
            out[BY_U_ALPHA] += term * away * fall
            out[BY_ALPHA_ALPHA] += term * (fall * fall - divisor.second)
            away += -stride if side else stride
    for k in range(BY_U, FUNCTIONS):
        out[k] /= out[VALUE]
    out[VALUE] = (1 + alpha) * centre + peak + log(stride * out[VALUE] * sqrt(alpha) / (2 * M_PI))
    out[BY_U_U] -= out[BY_U] * out[BY_U]
    out[BY_U_ALPHA] -= out[BY_U] * out[BY_ALPHA]
    out[BY_ALPHA_ALPHA] -= out[BY_ALPHA] * out[BY_ALPHA]
    out[BY_U] += top
    out[BY_ALPHA] -= at_top.slope


cdef inline double u_of(const Series* series, double log_y, double log_weight) noexcept nogil:
    return series.alpha * (log_y + log_weight + series.z_origin) + log_weight + series.u_origin


cdef object interpolate(Series* series, const Rows* rows, int threads):
    """Give the series its polynomials, if their nodes are fewer than the catches. Return what holds them."""
    cdef double least, most, lightest = 1, heaviest = 1
    cdef Py_ssize_t node, n_caught = fp_positive_range(rows.y, rows.n, &least, &most)
    if rows.prior != NULL:
        fp_positive_range(rows.prior, rows.n, &lightest, &heaviest)
    cdef double first = floor(u_of(series, log(least), log(lightest)) / WIDTH)
    cdef double pieces = floor(u_of(series, log(most), log(heaviest)) / WIDTH) - first + 1
    series.coefficients = NULL
    if not 0 < pieces * NODES < min(n_caught, MAX_NODES):
        return None
    series.pieces = <int32_t>pieces
    series.lowest = first * WIDTH
    places = np.add.outer(first + np.arange(series.pieces), (NODE_PLACES + 1) / 2)
    cdef const double[::1] nodes = WIDTH * places.ravel()
    cdef double[:, ::1] values = np.empty((nodes.shape[0], FUNCTIONS))
    # Outside the loop's clause, where the checked build's test of `nodes` would not compile.
    threads = team(threads, 64.0 * nodes.shape[0])
    for node in prange(nodes.shape[0], nogil=True, num_threads=threads):
        sum_series(series, nodes[node], &values[node, 0])
    # In two steps, because the product of the two matrices would magnify the values' rounding.
    of_chebyshev = np.einsum("kn,pnf->pkf", TO_CHEBYSHEV, values.base.reshape(-1, NODES, FUNCTIONS))
    cdef const double[:, :, ::1] coefficients = np.einsum("kn,pnf->pkf", TO_POWERS, of_chebyshev, order="C")
    series.coefficients = &coefficients[0, 0, 0]
    return coefficients


cdef void add_series(const Series* series, const double* y, const double* prior, bint is_weighted,
                     Py_ssize_t n, double* totals) noexcept nogil:
    """Add the share of a stretch's catches to totals."""
    cdef double caught[STRETCH]
    cdef double log_y[STRETCH]
    cdef double log_weight[STRETCH]
    cdef double u[STRETCH]
    cdef double z[STRETCH]
    cdef double values[FUNCTIONS]
    cdef Py_ssize_t i, k, count = 0
    for i in range(n):
        caught[count] = y[i]
        z[count] = prior[i]
        count += y[i] > 0
    fp_logs(caught, log_y, count)
    if is_weighted:
        fp_logs(z, log_weight, count)
    else:
        memset(log_weight, 0, sizeof(log_weight))
    totals[LOG_CATCH] += fp_sum(log_y, count)
    for i in range(count):
        z[i] = log_y[i] + log_weight[i] + series.z_origin
        u[i] = u_of(series, log_y[i], log_weight[i])
    if series.coefficients != NULL:
        for i in range(count):
            u[i] = (u[i] - series.lowest) * (1 / WIDTH)
        fp_add_polynomials(series.coefficients, series.pieces, u, z, totals, count)
        return
    for i in range(count):
        sum_series(series, u[i], values)
        for k in range(FUNCTIONS):
            totals[k] += values[k]
            totals[FUNCTIONS + k] += values[k] * z[i]
            totals[2 * FUNCTIONS + k] += values[k] * z[i] * z[i]


cdef void add_rows(const Series* series, const Rows* rows, Py_ssize_t start, Py_ssize_t stop,
                   double* totals) noexcept nogil:
    cdef fp_curves exponents
    cdef const double* prior
    cdef Py_ssize_t length
    clear(&exponents)
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        prior = weights_from(rows, start)
        fp_add_tweedie_exponents(rows.eta + start, rows.y + start, prior, series.power, &exponents, length)
        add_series(series, rows.y + start, prior, rows.prior != NULL, length, totals)
        start += length
    add_up(&exponents, 1, totals + EXPONENT)


cdef object by_chain_rule(const Series* series, const double[::1] totals, double dispersion):
    cdef const double* plain = &totals[0]
    cdef const double* by_z = &totals[FUNCTIONS]
    cdef const double* by_z_squared = &totals[2 * FUNCTIONS]
    cdef double low = 1 / (series.power - 1), high = 1 / (2 - series.power)
    # In the power, alpha has these two derivatives. Those of u are the same times z, plus a constant.
    cdef double rate = -low * low, bend = 2 * low * low * low
    cdef double u_rate = high - series.alpha * low, u_bend = high * high + series.alpha * low * low + bend
    cdef double slope = rate * (by_z[BY_U] + plain[BY_ALPHA]) + u_rate * plain[BY_U]
    cdef double slope_by_u = rate * (by_z[BY_U_U] + plain[BY_U_ALPHA]) + u_rate * plain[BY_U_U]
    cdef double second = rate * rate * (by_z_squared[BY_U_U] + 2 * by_z[BY_U_ALPHA] + plain[BY_ALPHA_ALPHA])
    second += u_rate * (2 * slope_by_u - u_rate * plain[BY_U_U])
    second += bend * (by_z[BY_U] + plain[BY_ALPHA]) + u_bend * plain[BY_U]
    exponent, exponent_slope, exponent_second = np.asarray(totals[EXPONENT:LOG_CATCH]) / dispersion
    return np.array([
        plain[VALUE] - totals[LOG_CATCH] - exponent,
        exponent - low * plain[BY_U],
        low * low * plain[BY_U_U] - exponent,
        slope - exponent_slope,
        second - exponent_second,
        exponent_slope - rate * plain[BY_U] - low * slope_by_u,
    ])


def log_likelihood(const double[::1] y, const double[::1] eta, const double[::1] prior, double power,
                   double dispersion, int threads):
    """Return the sum of log densities, which is NaN if the dispersion is too small, and five derivatives.

    They are the first and second in ln(dispersion), the first and second in the power, and the mixed one.
    eta is the linear predictor. prior holds the rows' weights, and is empty where all are 1.
    """
    cdef Rows rows = checked_rows(y, eta, prior)
    cdef Py_ssize_t j, part, parts = count_parts(16.0 * rows.n, 0, MAX_PARTS)
    cdef double[:, ::1] totals = np.zeros((parts, TOTALS))
    cdef Series series
    if not 1 < power < 2:
        raise ValueError("Tweedie's power lies between 1 and 2")
    series.power = power
    series.alpha = (2 - power) / (power - 1)
    series.z_origin = -log(dispersion) - log(power - 1)
    series.u_origin = -log(dispersion) - log(2 - power)
    for j in range(1, TABLED):
        series.divisors[j] = log_divisor(j, series.alpha)
    _held = interpolate(&series, &rows, threads)
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        add_rows(&series, &rows, cut(rows.n, part, parts), cut(rows.n, part + 1, parts), &totals[part, 0])
    return by_chain_rule(&series, np.add.reduce(totals.base), dispersion)
