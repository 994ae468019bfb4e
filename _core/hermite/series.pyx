"""One variable in normalised Hermite polynomials: its coefficients, its normal cuts, the value of a series.

Each costs one pass over the points, and about four operations a point and degree. The work is cut into pieces
of a fixed length that are added in order, so a result is the same to the last bit on any number of threads.
"""

include "hermite.pxi"

cdef enum:
    PIECE = 16384
    CHUNK = 1024

MOST_DEGREE = FP_MOST_DEGREE


cdef void add_piece(const double* ascending, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t total, int degree,
                    double* c) noexcept nogil:
    """Add the steps that follow the values start to stop - 1. Equal neighbours make no step."""
    cdef double levels[CHUNK + 1]
    cdef double below[CHUNK]
    cdef double y[CHUNK]
    cdef double g[CHUNK]
    cdef Py_ssize_t i = start, steps
    while i < stop:
        levels[0], steps = ascending[i], 0
        while i < stop and steps < CHUNK:
            i += 1
            levels[steps + 1], below[steps] = ascending[i], i
            steps += ascending[i] != ascending[i - 1]
        fp_cuts(below, steps, total, y, g)
        fp_add_coefficients(levels, y, g, steps, degree, c)


def coefficients(const double[::1] ascending, int degree, int threads):
    """Return c_0 to c_degree for one or more finite values in ascending order."""
    cdef Py_ssize_t n = ascending.shape[0], piece
    if n < 1 or not 0 <= degree <= FP_MOST_DEGREE:
        raise ValueError("no values, or a degree out of range")
    partial = np.zeros(((n - 1 + PIECE - 1) // PIECE, degree + 1))
    cdef double[:, ::1] sums = partial
    for piece in prange(sums.shape[0], nogil=True, num_threads=team(threads, n), schedule="dynamic"):
        add_piece(&ascending[0], piece * PIECE, min((piece + 1) * PIECE, n - 1), n, degree, &sums[piece, 0])
    result = partial.sum(axis=0)
    result[0] = np.mean(ascending)
    return result


def cuts(const double[::1] below, double total, int threads):
    """Return the normal quantiles of below / total, and their densities. below ascends within (0, total)."""
    cdef Py_ssize_t n = below.shape[0], piece, start
    quantiles, densities = np.empty(n), np.empty(n)
    cdef double[::1] y = quantiles, g = densities
    for piece in prange((n + PIECE - 1) // PIECE, nogil=True, num_threads=team(threads, n),
                        schedule="dynamic"):
        start = piece * PIECE
        fp_cuts(&below[start], min(PIECE, n - start), total, &y[start], &g[start])
    return quantiles, densities


def series(const double[::1] c, const double[::1] y, double rho, int threads):
    """Return sum c_n rho^n h_n(y): the series at rho = 1, else its expectation given a correlated y."""
    cdef Py_ssize_t n = y.shape[0], piece, start
    if not 1 <= c.shape[0] <= FP_MOST_DEGREE + 1:
        raise ValueError("a degree out of range")
    cdef int degree = c.shape[0] - 1
    cdef double[::1] damped = np.multiply(c, np.power(rho, np.arange(degree + 1)))
    result = np.empty(n)
    cdef double[::1] out = result
    # Each thread takes one stretch, so that no two wait on the same fresh page of the result.
    for piece in prange((n + PIECE - 1) // PIECE, nogil=True, num_threads=team(threads, n),
                        schedule="static"):
        start = piece * PIECE
        fp_series(&damped[0], degree, &y[start], min(PIECE, n - start), &out[start])
    return result
