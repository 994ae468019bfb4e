"""Passes over the rows that need no table of cells: ranges of codes, logarithms, sums by level."""

from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

include "common.pxi"

cdef extern from "rows.h" nogil:
    void fp_add_by_level(double* sums, int64_t origin, Py_ssize_t width, const int32_t* codes,
                         const double* values, Py_ssize_t stride, Py_ssize_t n)

HAS_OPENMP = bool(FP_HAS_OPENMP)

ctypedef fused integer:
    int32_t
    int64_t

cdef enum:
    CHUNK = 256
    STRIDE = 264  # rows of scratch a whole page apart would compete for the same places in the cache
    SAMPLE = 31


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
    """Return ln(top / bottom) and whether some top is 0, or None unless the rest are positive and normal."""
    cdef Py_ssize_t n = top.shape[0], piece, start, length = 16384
    cdef int found = 0
    result = np.empty(n)
    cdef double[::1] out = result
    for piece in prange((n + length - 1) // length, nogil=True, num_threads=team(threads, n),
                        schedule="static"):
        start = piece * length
        found |= fp_log_ratio(&top[start], &bottom[start], &out[start], min(length, n - start))
    return None if found & FP_IRREGULAR else (result, bool(found & FP_HAS_ZERO))


cdef struct Columns:
    Py_ssize_t n_factors, n_numbers
    const int32_t** codes
    const double** numbers


cdef inline bint is_constant(const int32_t* codes, Py_ssize_t length) noexcept nogil:
    cdef int64_t low = 0, high = 1
    if codes[0] == codes[length - 1]:
        fp_range32(codes, length, &low, &high)
    return low == high


cdef void add_rows(Columns columns, const int64_t[::1] origin, const double[::1] shift,
                   const double[::1] weights, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                   double[:, ::1] sums, double[:, ::1] gram) noexcept nogil:
    # The rows of scratch are 1, each weighted number and the weight, which go into the sums in pairs;
    # and after those, where there are weights, each number unweighted.
    cdef Py_ssize_t q = columns.n_numbers, pairs = sums.shape[1] // 2, length, i, a, b, factor
    cdef Py_ssize_t plain = 2 * pairs if weights.shape[0] else 1
    cdef const int32_t* codes
    for i in range(CHUNK):
        scratch[0, i] = 1
    while start < stop:
        length = min(<Py_ssize_t>CHUNK, stop - start)
        for a in range(q):
            fp_subtract(columns.numbers[a] + start, shift[a], &scratch[plain + a, 0], length)
            if weights.shape[0]:
                fp_multiply(&scratch[plain + a, 0], &weights[start], &scratch[1 + a, 0], length)
            for b in range(a + 1):
                gram[a, b] += fp_dot(&scratch[1 + a, 0], &scratch[plain + b, 0], length)
                gram[b, a] = gram[a, b]
        if weights.shape[0]:
            memcpy(&scratch[q + 1, 0], &weights[start], length * sizeof(double))
        for factor in range(columns.n_factors):
            codes = columns.codes[factor] + start
            # Sorted rows stay long at one level, where each addition would wait for the last.
            if is_constant(codes, length):
                for a in range(2 * pairs):
                    sums[origin[factor] + codes[0], a] += fp_dot(&scratch[a, 0], &scratch[0, 0], length)
            else:
                fp_add_by_level(&sums[0, 0], origin[factor], 2 * pairs, codes, &scratch[0, 0], STRIDE, length)
        start += length


cdef double typical(const double* values, Py_ssize_t n) noexcept nogil:
    """Return the median of a sample. It is one of the values, so a constant less it is exactly zero."""
    cdef double sample[SAMPLE]
    cdef Py_ssize_t size = min(n, <Py_ssize_t>SAMPLE), k, at
    cdef double value
    for k in range(size):
        value, at = values[cut(n, k, size)], k
        while at > 0 and sample[at - 1] > value:
            sample[at] = sample[at - 1]
            at -= 1
        sample[at] = value
    return sample[size // 2]


def level_sums(list codes, const int64_t[::1] origin, Py_ssize_t n_levels, list numbers,
               const double[::1] weights, int threads):
    """Return by level the count, the weight and the weighted sums of numbers - shift; the shift; and the
    weighted Gram matrix of numbers - shift.

    Code c of factor f is level origin[f] + c. Empty weights are all 1.
    """
    cdef Py_ssize_t n = len(codes[0]), q = len(numbers), part, k, level, a
    cdef Py_ssize_t parts = count_parts(n, 16 * n_levels, 16), last = q + 1 if weights.shape[0] else 0
    cdef Py_ssize_t pairs = max(q, last) // 2 + 1
    cdef const int32_t[::1] code_view
    cdef const double[::1] number_view
    cdef double[:, :, ::1] sums = np.zeros((parts, n_levels, 2 * pairs))
    # Spare rows keep the threads off each other's cache lines.
    cdef double[:, :, ::1] grams = np.zeros((parts, q + 8, q))
    cdef double[:, :, ::1] scratch = np.zeros((parts, 2 * pairs + q, STRIDE))
    cdef double[::1] shift = np.empty(q), level_weights = np.empty(n_levels)
    cdef int64_t[::1] counts = np.empty(n_levels, np.int64)
    cdef double[:, ::1] totals = np.empty((n_levels, q))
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
            shift[k] = typical(columns.numbers[k], n)
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            add_rows(columns, origin, shift, weights, cut(n, part, parts), cut(n, part + 1, parts),
                     scratch[part], sums[part], grams[part])
    finally:
        free(columns.codes)
        free(columns.numbers)
    with nogil:
        fold(&sums[0, 0, 0], parts, 2 * pairs * n_levels)
        fold(&grams[0, 0, 0], parts, (q + 8) * q)
        for level in range(n_levels):
            counts[level] = <int64_t>sums[0, level, 0]
            level_weights[level] = sums[0, level, last]
            for a in range(1, q + 1):
                totals[level, a - 1] = sums[0, level, a]
    return counts.base, level_weights.base, totals.base, shift.base, grams.base[0, :q]
