"""Products with a table of cells B, held as (starts, columns, weights).

B has a row for each level of one factor, usually the absorbed one, and a column for each of another.
"""

include "common.pxi"

cdef extern from "vectors.h" nogil:
    void fp_add_to_rows_by_eight(double* rows, Py_ssize_t stride, const int32_t* index, const double* weight,
                                 Py_ssize_t count, double scale, const double* row, Py_ssize_t n)


def times(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
          const double[:, ::1] x, int threads):
    """Return B x."""
    cdef Py_ssize_t levels = starts.shape[0] - 1, k = x.shape[1], level, p
    cdef double[:, ::1] out = np.zeros((levels, k))
    threads = team(threads, columns.shape[0] * k / 2)
    for level in prange(levels, nogil=True, num_threads=threads, schedule="static"):
        p = starts[level]
        if p == starts[level + 1]:
            continue
        if k == 1:
            out[level, 0] = fp_sparse_dot(&x[0, 0], &columns[p], &weights[p], starts[level + 1] - p)
        elif k:
            fp_sum_of_rows(&out[level, 0], k, &x[0, 0], &columns[p], &weights[p], starts[level + 1] - p)
    return out.base


cdef void spread_levels(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                        const double[:, ::1] x, Py_ssize_t first, Py_ssize_t last,
                        double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t k = x.shape[1], level, p
    for level in range(first, last):
        p = starts[level]
        if p == starts[level + 1]:
            continue
        if k == 1:
            fp_sparse_add(&out[0, 0], &columns[p], &weights[p], starts[level + 1] - p, x[level, 0])
        elif k:
            fp_add_to_rows(&out[0, 0], k, &columns[p], &weights[p], starts[level + 1] - p, 1.0,
                           &x[level, 0], k)


def transposed_times(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                     Py_ssize_t width, const double[:, ::1] x, int threads):
    """Return B' x."""
    cdef Py_ssize_t part, parts = count_parts(columns.shape[0], 16 * width, 8)
    cdef double[:, :, ::1] out = np.zeros((parts, width, x.shape[1]))
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        spread_levels(starts, columns, weights, x, cut_levels(starts, part, parts),
                      cut_levels(starts, part + 1, parts), out[part])
    return out.base[0] if parts == 1 else np.add.reduce(out.base)


cdef void cross_levels(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                       const int32_t[::1] other_starts, const int32_t[::1] other_columns,
                       const double[::1] other_weights, const double[::1] scale, Py_ssize_t first,
                       Py_ssize_t last, double[::1] row, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t level, p, q, start, stop, low, span
    cdef double factor
    for level in range(first, last):
        p, start, stop = starts[level], other_starts[level], other_starts[level + 1]
        if start == stop or p == starts[level + 1]:
            continue
        # Whole vectors of eight: the rows of out are padded for it.
        low = other_columns[start] & ~7
        span = (other_columns[stop - 1] | 7) + 1 - low
        if span <= 8 * (stop - start):
            for q in range(span):
                row[q] = 0
            for q in range(start, stop):
                row[other_columns[q] - low] = other_weights[q]
            fp_add_to_rows_by_eight(&out[0, low], out.shape[1], &columns[p], &weights[p],
                                    starts[level + 1] - p, scale[level], &row[0], span)
        else:
            for p in range(starts[level], starts[level + 1]):
                factor = scale[level] * weights[p]
                for q in range(start, stop):
                    out[columns[p], other_columns[q]] += factor * other_weights[q]


def cross(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights, Py_ssize_t width,
          const int32_t[::1] other_starts, const int32_t[::1] other_columns, const double[::1] other_weights,
          Py_ssize_t other_width, const double[::1] scale, int threads):
    """Return B' diag(scale) C as a dense matrix, for two tables over the same levels."""
    cdef Py_ssize_t padded = (other_width + 7) & ~7, part
    cdef Py_ssize_t parts = count_parts(columns.shape[0], width * padded / 2, 4)
    cdef double[:, :, ::1] out = fresh((parts, width, padded), float)
    cdef double[:, ::1] row = fresh((parts, padded + 16), float)
    out.base.fill(0)
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        cross_levels(starts, columns, weights, other_starts, other_columns, other_weights, scale,
                     cut_levels(starts, part, parts), cut_levels(starts, part + 1, parts), row[part],
                     out[part])
    return np.add.reduce(out.base[:, :, :other_width])


cdef void centre_levels(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                        const double[::1] scale, const double[:, ::1] x, Py_ssize_t first, Py_ssize_t last,
                        double[::1] out) noexcept nogil:
    cdef Py_ssize_t level, p, count
    cdef double mean
    for level in range(first, last):
        p, count = starts[level], starts[level + 1] - starts[level]
        if count:
            mean = scale[level] * fp_sparse_dot(&x[0, 0], &columns[p], &weights[p], count)
            fp_sparse_add(&out[0], &columns[p], &weights[p], count, mean)


def through_levels(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                   const double[::1] scale, const double[:, ::1] x, int threads):
    """Return B' diag(scale) B x for one column x, reading each level once."""
    cdef Py_ssize_t part, parts = count_parts(columns.shape[0], 32 * x.shape[0], 8)
    cdef double[:, ::1] out = np.zeros((parts, x.shape[0]))
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        centre_levels(starts, columns, weights, scale, x, cut_levels(starts, part, parts),
                      cut_levels(starts, part + 1, parts), out[part])
    return out.base[0] if parts == 1 else np.add.reduce(out.base)
