"""Passes over the rows that need no table of cells: ranges of codes, logarithms, sums by level."""

from libc.stdlib cimport free, malloc

include "common.pxi"

HAS_OPENMP = bool(FP_HAS_OPENMP)

ctypedef fused integer:
    int32_t
    int64_t

cdef enum:
    CHUNK = 512


def integer_range(const integer[::1] values, int threads):
    """Return the least and the greatest of one or more values."""
    cdef Py_ssize_t n = values.shape[0], part, start, stop
    cdef int parts = team(threads, n / 4)
    cdef int64_t[:, ::1] ends = np.empty((parts, 2), np.int64)
    for part in prange(parts, nogil=True, num_threads=parts):
        start, stop = cut(n, part, parts), cut(n, part + 1, parts)
        if integer is int32_t:
            fp_range32(&values[start], stop - start, &ends[part, 0], &ends[part, 1])
        else:
            fp_range64(&values[start], stop - start, &ends[part, 0], &ends[part, 1])
    for part in range(1, parts):
        ends[0, 0] = min(ends[0, 0], ends[part, 0])
        ends[0, 1] = max(ends[0, 1], ends[part, 1])
    return ends[0, 0], ends[0, 1]


def log_ratio(const double[::1] top, const double[::1] bottom, int threads):
    """Return ln(top / bottom), or None unless every value is positive and every ratio a normal number."""
    cdef Py_ssize_t n = top.shape[0], piece, start, length = 16384
    cdef int irregular = 0
    result = np.empty(n)
    cdef double[::1] out = result
    for piece in prange((n + length - 1) // length, nogil=True, num_threads=team(threads, n),
                        schedule="static"):
        start = piece * length
        irregular |= fp_log_ratio(&top[start], &bottom[start], &out[start], min(length, n - start))
    return None if irregular else result


cdef struct Columns:
    Py_ssize_t n_factors, n_numbers
    const int32_t** codes
    const double** numbers


cdef inline void add_unweighted(Columns columns, Py_ssize_t n_factors, const int64_t* origin,
                                Py_ssize_t start, Py_ssize_t length, const double* y,
                                double[:, ::1] sums) noexcept nogil:
    # All factors in one loop: rows in date order wait on their year's sum, and the others fill the wait.
    cdef Py_ssize_t i, factor, level
    cdef double value
    for i in range(length):
        value = y[i]
        for factor in range(n_factors):
            level = origin[factor] + columns.codes[factor][start + i]
            (&sums[level, 0])[0] += 1.0
            (&sums[level, 0])[1] += value


cdef void add_rows(Columns columns, const int64_t[::1] origin, const double[::1] shift,
                   const double[::1] weights, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] centred,
                   double[:, ::1] weighted, double[:, ::1] sums, double[:, ::1] gram) noexcept nogil:
    cdef Py_ssize_t q = columns.n_numbers, length, i, a, b, factor, level
    cdef bint has_weights = weights.shape[0] > 0
    cdef double centre
    while start < stop:
        length = min(<Py_ssize_t>CHUNK, stop - start)
        for a in range(q):
            centre = shift[a]
            for i in range(length):
                centred[a, i] = columns.numbers[a][start + i] - centre
            if has_weights:
                for i in range(length):
                    weighted[a, i] = centred[a, i] * weights[start + i]
            for b in range(a + 1):
                gram[a, b] += fp_dot(&weighted[a, 0], &centred[b, 0], length)
        if has_weights or q > 1:
            for i in range(length):
                for factor in range(columns.n_factors):
                    level = origin[factor] + columns.codes[factor][start + i]
                    sums[level, 0] += 1.0
                    for a in range(q):
                        sums[level, a + 1] += weighted[a, i]
                    if has_weights:
                        sums[level, q + 1] += weights[start + i]
        elif columns.n_factors == 2:  # a constant lets the compiler unroll the usual models
            add_unweighted(columns, 2, &origin[0], start, length, &centred[0, 0], sums)
        elif columns.n_factors == 3:
            add_unweighted(columns, 3, &origin[0], start, length, &centred[0, 0], sums)
        else:
            add_unweighted(columns, columns.n_factors, &origin[0], start, length, &centred[0, 0], sums)
        start += length


def level_sums(list codes, const int64_t[::1] origin, Py_ssize_t n_levels, list numbers,
               const double[::1] shift, const double[::1] weights, int threads):
    """Return sums by level, and the lower triangle of the weighted Gram matrix of numbers - shift.

    Code c of factor f is row origin[f] + c of the sums. Its columns are the count, the weighted sum of each
    shifted number and, unless weights is empty, the weight.
    """
    cdef Py_ssize_t n = len(codes[0]), q = len(numbers), part, k
    cdef Py_ssize_t parts = count_parts(n, 8 * n_levels, 16)
    cdef const int32_t[::1] code_view
    cdef const double[::1] number_view
    cdef double[:, :, ::1] sums = np.zeros((parts, n_levels, q + 1 + (weights.shape[0] > 0)))
    cdef double[:, :, ::1] gram = np.zeros((parts, q, q))
    cdef double[:, :, ::1] centred = np.empty((parts, q, CHUNK))
    cdef double[:, :, ::1] weighted = np.empty((parts, q, CHUNK)) if weights.shape[0] else centred
    cdef Columns columns
    columns.n_factors, columns.n_numbers = len(codes), q
    columns.codes = <const int32_t**>malloc(len(codes) * sizeof(void*))
    columns.numbers = <const double**>malloc(q * sizeof(void*))
    try:
        if columns.codes == NULL or columns.numbers == NULL:
            raise MemoryError
        for k in range(columns.n_factors):
            code_view = codes[k]
            columns.codes[k] = &code_view[0]
        for k in range(q):
            number_view = numbers[k]
            columns.numbers[k] = &number_view[0]
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            add_rows(columns, origin, shift, weights, cut(n, part, parts), cut(n, part + 1, parts),
                     centred[part], weighted[part], sums[part], gram[part])
    finally:
        free(columns.codes)
        free(columns.numbers)
    return np.add.reduce(sums.base), np.add.reduce(gram.base)
