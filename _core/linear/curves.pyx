"""The basis of a spline or a polynomial, and the distinct values whose quantiles place the knots."""

from libc.string cimport memcpy

include "common.pxi"

cdef extern from "curves.h" nogil:
    enum:
        FP_CURVE_ROWS, FP_ABREAST
    void fp_cubics(const double* x, Py_ssize_t n, const double* knots, Py_ssize_t n_knots, double scale,
                   const double* cubics, Py_ssize_t columns, double* out, Py_ssize_t stride)
    void fp_legendre(const double* x, Py_ssize_t n, double low, double scale, Py_ssize_t columns, double* out,
                     Py_ssize_t stride)

cdef enum:
    BITS_AT_ONCE = 4


def cubics(const double[::1] x, const double[::1] knots, double scale, const double[:, :, ::1] coefficients,
           int threads):
    """Return piecewise cubics at x, as (columns, rows).

    The coefficients are (columns, knots + 1, 4), of the powers of scale times the distance from the last knot
    that is not above x. The first piece lies below all the knots, and takes its distance from the lowest.
    """
    cdef Py_ssize_t n = x.shape[0], columns = coefficients.shape[0], step = FP_CURVE_ROWS, start
    if not columns or not knots.shape[0] or coefficients.shape[1] != knots.shape[0] + 1:
        raise ValueError("each column needs a cubic on either side of every knot")
    if coefficients.shape[2] != 4:
        raise ValueError("a cubic has four coefficients")
    padded = np.pad(coefficients, [(0, -columns & (FP_ABREAST - 1)), (0, 0), (0, 0)])
    cdef double[::1] grouped = padded.reshape(-1, FP_ABREAST, padded[0].size).swapaxes(1, 2).flatten()
    cdef double[:, ::1] out = fresh((columns, n), float)
    for start in prange(0, n, step, nogil=True, num_threads=team(threads, n), schedule="static"):
        fp_cubics(&x[start], min(step, n - start), &knots[0], knots.shape[0], scale, &grouped[0],
                  columns, &out[0, start], n)
    return out.base


def legendre(const double[::1] x, double low, double scale, Py_ssize_t degree, int threads):
    """Return Legendre's polynomials of the degrees from 1 at (x - low) * scale - 1, as (degree, rows)."""
    cdef Py_ssize_t n = x.shape[0], step = FP_CURVE_ROWS, start
    if degree < 1:
        raise ValueError("the degree must be 1 or more")
    cdef double[:, ::1] out = fresh((degree, n), float)
    for start in prange(0, n, step, nogil=True, num_threads=team(threads, n), schedule="static"):
        fp_legendre(&x[start], min(step, n - start), low, scale, degree, &out[0, start], n)
    return out.base


cdef inline double truncated(double value, int lost_bits) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, 8)
    bits = bits >> lost_bits << lost_bits
    memcpy(&value, &bits, 8)
    return value


cdef Py_ssize_t keep_distinct(double* values, int64_t* ends, Py_ssize_t n, bint has_ends,
                              int lost_bits) noexcept nogil:
    cdef Py_ssize_t row, last = 0
    cdef double value, before = truncated(values[0], lost_bits)
    for row in range(n):
        value = truncated(values[row], lost_bits)
        last += value != before
        values[last], before = value, value
        ends[last] = ends[row] if has_ends else row + 1
    return last + 1


def thin(double[::1] values, int64_t[::1] ends, int lost_bits, Py_ssize_t most):
    """Merge equal values, which ascend, after dropping as many last bits as it takes to leave `most`.

    ends are the rows up to and including each value, or None for one row each. Both arrays are overwritten.
    Return what is left of them, and the bits lost, which are at least lost_bits.
    """
    cdef Py_ssize_t n = values.shape[0]
    cdef bint has_ends = ends is not None
    if not has_ends:
        ends = fresh((n,), np.int64)
    if ends.shape[0] != n or not 0 <= lost_bits < 64:
        raise ValueError("each value needs its end, and has only 64 bits to lose")
    with nogil:
        while n:
            n = keep_distinct(&values[0], &ends[0], n, has_ends, lost_bits)
            if n <= most or lost_bits + BITS_AT_ONCE >= 64:
                break
            has_ends = True
            lost_bits += BITS_AT_ONCE
    kept_values, kept_ends = np.asarray(values[:n]), np.asarray(ends[:n])
    if 2 * n < values.shape[0]:  # a view would keep the memory for every row alive
        kept_values, kept_ends = kept_values.copy(), kept_ends.copy()
    return kept_values, kept_ends, lost_bits


def merge(const double[::1] values, const int64_t[::1] ends, const double[::1] other_values,
          const int64_t[::1] other_ends):
    """Return two ascending lists of values as one, with the rows of both up to and including each."""
    cdef Py_ssize_t n = values.shape[0], other_n = other_values.shape[0], p = 0, q = 0
    cdef int64_t mine = 0, theirs = 0
    if ends.shape[0] != n or other_ends.shape[0] != other_n:
        raise ValueError("each value needs its end")
    cdef double[::1] out_values = fresh((n + other_n,), float)
    cdef int64_t[::1] out_ends = fresh((n + other_n,), np.int64)
    with nogil:
        while p + q < n + other_n:
            if q == other_n or (p < n and values[p] <= other_values[q]):
                out_values[p + q], mine = values[p], ends[p]
                p += 1
            else:
                out_values[p + q], theirs = other_values[q], other_ends[q]
                q += 1
            out_ends[p + q - 1] = mine + theirs
    return out_values.base, out_ends.base
