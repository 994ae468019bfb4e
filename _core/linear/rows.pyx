"""Passes over the rows that need no table of cells: ranges of codes, logarithms, sums by level."""

from libc.stdlib cimport free, malloc
from libc.string cimport memset

include "common.pxi"
include "by_level.pxi"

HAS_OPENMP = bool(FP_HAS_OPENMP)

# glibc returns spare memory to the system once there is twice as much as the largest block it has seen freed,
# and every pass would then fault its working arrays in anew. This block is never touched.
np.empty(30 << 20, np.uint8)

ctypedef fused integer:
    int32_t
    int64_t

cdef enum:
    SAMPLE = 31
    RUN_CHUNK = 1024


def empty(Py_ssize_t n, dtype):
    """Return np.empty(n, dtype), in memory that is quicker to fill."""
    return fresh((n,), dtype)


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
    result = fresh((n,), float)
    cdef double[::1] out = result
    for piece in prange((n + length - 1) // length, nogil=True, num_threads=team(threads, n),
                        schedule="static"):
        start = piece * length
        found |= fp_log_ratio(&top[start], &bottom[start], &out[start], min(length, n - start))
    return None if found & FP_IRREGULAR else (result, bool(found & FP_HAS_ZERO))


cdef void add_rows(fp_factors factors, const double** numbers, const double[::1] shift,
                   const double[::1] weights, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                   double[:, ::1] sums, double[:, ::1] gram) noexcept nogil:
    # The rows of scratch are 1, each weighted number and the weight, which go into the sums;
    # and after those, where there are weights, each number unweighted.
    cdef Py_ssize_t q = shift.shape[0], width = sums.shape[1], length, i, a
    cdef Py_ssize_t plain = width if weights.shape[0] else 1
    memset(&sums[0, 0], 0, sums.shape[0] * width * sizeof(double))
    memset(&scratch[0, 0], 0, scratch.shape[0] * STRIDE * sizeof(double))
    for i in range(STRETCH):
        scratch[0, i] = 1
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        for a in range(q):
            fp_subtract(numbers[a] + start, shift[a], &scratch[plain + a, 0], length)
            if weights.shape[0]:
                fp_multiply(&scratch[plain + a, 0], &weights[start], &scratch[1 + a, 0], length)
            fp_prefetch_run(numbers[a] + start + length, 8 * length)
        if weights.shape[0]:
            fp_multiply(&scratch[0, 0], &weights[start], &scratch[q + 1, 0], length)
            fp_prefetch_run(&weights[start] + length, 8 * length)
        for a in range(q if length < STRETCH else 0):
            memset(&scratch[1 + a, length], 0, (STRETCH - length) * sizeof(double))
        fp_add_products(&gram[0, 0], &scratch[0, 0] + STRIDE, &scratch[0, 0] + plain * STRIDE, q, STRIDE)
        fp_add_by_level(&sums[0, 0], width, factors, &scratch[0, 0], STRIDE, start, length)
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


cdef void add_parts(const double* sums, Py_ssize_t parts, Py_ssize_t size, Py_ssize_t start, Py_ssize_t stop,
                    double* out) noexcept nogil:
    cdef Py_ssize_t part, k
    for part in range(parts):
        for k in range(start, stop):
            out[k] += sums[part * size + k]


def run_starts(const int32_t[::1] codes, Py_ssize_t max_runs):
    """Return where each run of equal codes starts, or None if there are more than `max_runs`."""
    cdef Py_ssize_t n = codes.shape[0], found = 1, start = 0, stop, row
    cdef int64_t[::1] starts = np.zeros(max(max_runs, 0) + RUN_CHUNK + 1, np.int64)
    cdef int64_t low, high
    with nogil:
        while start + 1 < n and found <= max_runs:
            stop = min(n, start + RUN_CHUNK)
            fp_range32(&codes[start], stop - start, &low, &high)
            for row in range(start + 1, stop if low < high else 0):
                starts[found] = row
                found += codes[row] != codes[row - 1]
            start = stop - 1
    return starts.base[:found] if found <= max_runs else None


def level_sums(list codes, const int64_t[::1] origin, Py_ssize_t n_levels, list numbers,
               const double[::1] weights, const int64_t[::1] breaks, int threads):
    """Return by level the count, the weight and the weighted sums of numbers - shift; the shift; the weighted
    Gram matrix of numbers - shift; the first row of each part of the work; and the weight by part and level.

    Code c of factor f is level origin[f] + c. Empty weights are all 1. A part starts at each of breaks.
    """
    cdef Py_ssize_t n = len(codes[0]), q = len(numbers), part, k
    cdef Py_ssize_t parts = count_parts(n, 16 * n_levels, 16), last = q + 1 if weights.shape[0] else 0
    cdef Py_ssize_t width = max(q, last) // 2 * 2 + 2
    if width == 6:  # eight are one vector, and one line of the cache
        width = 8
    cdef int64_t[::1] cuts = np.union1d(np.arange(parts + 1) * n // parts, np.clip(breaks, 0, n))
    parts = cuts.shape[0] - 1
    cdef const int32_t[::1] code_view
    cdef const double[::1] number_view
    cdef double[:, :, ::1] sums = fresh((parts, n_levels, width), float)
    # Spare rows keep the threads off each other's cache lines.
    cdef double[:, :, ::1] grams = np.zeros((parts, q * (q + 1) // 2 + 2, 8))
    cdef double[:, :, ::1] scratch = fresh((parts, width + q, STRIDE), float)
    cdef double[:, ::1] folded = np.zeros((n_levels, width))
    cdef double[::1] shift = np.empty(q)
    cdef fp_factors factors
    factors.count, factors.origin = len(codes), &origin[0]
    factors.codes = <const int32_t**>malloc(len(codes) * sizeof(void*))
    cdef const double** columns = <const double**>malloc((q + 1) * sizeof(void*))
    try:
        if factors.codes == NULL or columns == NULL:
            raise MemoryError
        for k in range(factors.count):
            code_view = codes[k]
            factors.codes[k] = &code_view[0]
        for k in range(q):
            number_view = numbers[k]
            columns[k] = &number_view[0]
            shift[k] = typical(columns[k], n)
        for part in prange(parts, nogil=True, num_threads=min(team(threads, n), parts), schedule="dynamic"):
            add_rows(factors, columns, shift, weights, cuts[part], cuts[part + 1], scratch[part], sums[part],
                     grams[part])
    finally:
        free(factors.codes)
        free(columns)
    threads = team(threads, parts * n_levels / 2)
    for part in prange(threads, nogil=True, num_threads=threads):
        add_parts(&sums[0, 0, 0], parts, n_levels * width, cut(n_levels * width, part, threads),
                  cut(n_levels * width, part + 1, threads), &folded[0, 0])
    table = folded.base
    gram = np.empty((q, q))
    lower = np.tri(q, dtype=bool)
    gram[lower] = gram.T[lower] = grams.base[:, :-2].sum(axis=(0, 2))
    return (table[:, 0].astype(np.int64), table[:, last].copy(), table[:, 1:q + 1].copy(), shift.base,
            gram, cuts.base[:parts], sums.base[:, :, last])
