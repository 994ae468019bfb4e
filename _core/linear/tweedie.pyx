"""The series in Tweedie's density: S = the sum over j >= 1 of x^j / (j! Gamma(j alpha)).

Its terms rise and fall like a bell in j, so they are summed outward from the top. Where the bell is wide,
every few terms stand for those between: the error of that trapezoid rule is far below rounding.
"""

from libc.math cimport exp, floor, isfinite, lgamma, log, sqrt

include "common.pxi"

cdef enum:
    TABLED = 2048

# Terms this far below the greatest, in the logarithm, no longer change the sum.
cdef double NEGLIGIBLE = 37.0


cdef inline double log_term(double j, double log_x, double alpha, const double[::1] table) noexcept nogil:
    return j * log_x - (table[<Py_ssize_t>j] if j < TABLED else lgamma(j + 1) + lgamma(j * alpha))


cdef void one_series(double log_x, double alpha, const double[::1] table, double[:, ::1] out,
                     Py_ssize_t row) noexcept nogil:
    cdef double top = max(1.0, floor(exp((log_x - alpha * log(alpha)) / (1 + alpha)) + 0.5))
    cdef double stride = max(1.0, floor(0.6 * sqrt(top / (1 + alpha))))
    cdef double total = 0, first = 0, second = 0, peak, term, away, scale
    cdef int side
    if not (isfinite(log_x) and top < 1e14):
        out[0, row] = out[1, row] = out[2, row] = log(-1.0)
        return
    peak = log_term(top, log_x, alpha, table)
    for side in range(2):
        away = -stride if side else 0.0
        while top + away >= 1:
            term = log_term(top + away, log_x, alpha, table)
            if term > peak:
                scale, peak = exp(peak - term), term
                total, first, second = total * scale, first * scale, second * scale
            elif not term > peak - NEGLIGIBLE:
                break
            term = exp(term - peak)
            total, first, second = total + term, first + term * away, second + term * away * away
            away += -stride if side else stride
    first /= total
    out[0, row] = peak + log(stride * total)
    out[1, row], out[2, row] = top + first, second / total - first * first


def series(const double[::1] log_x, double alpha, int threads):
    """Return ln S and its first two derivatives in ln x, as (3, n). NaN if x is too large."""
    cdef Py_ssize_t n = log_x.shape[0], row, j
    cdef double[::1] table = np.zeros(TABLED)
    cdef double[:, ::1] out = np.empty((3, n))
    with nogil:
        for j in range(1, TABLED):
            table[j] = lgamma(j + 1.0) + lgamma(j * alpha)
        for row in prange(n, num_threads=team(threads, 16.0 * n), schedule="dynamic", chunksize=1024):
            one_series(log_x[row], alpha, table, out, row)
    return out.base
