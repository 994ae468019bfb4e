"""Products with the reduced matrix H of several factors, straight from their cells."""

from libc.string cimport memset

include "common.pxi"

cdef extern from "unformed.h" nogil:
    ctypedef struct fp_table:
        const int32_t* starts
        const int32_t* columns
        const double* weights
        Py_ssize_t rows, first_row, first_column
    void fp_gather(Py_ssize_t lanes, const fp_table* table, Py_ssize_t first, Py_ssize_t last,
                   const double* x, double* sums)
    void fp_scatter(Py_ssize_t lanes, const fp_table* table, Py_ssize_t first, Py_ssize_t last,
                    const double* means, double* out)

MOST_VECTORS = 8


cdef void add_part(const fp_table* tables, Py_ssize_t absorbed, Py_ssize_t count, const double* scale,
                   Py_ssize_t part, Py_ssize_t parts, Py_ssize_t lanes, const double* x,
                   double* means, double* out) noexcept nogil:
    # One table at a time, so that the levels which it reaches stay in the cache.
    cdef Py_ssize_t first = cut(tables[0].rows, part, parts), last = cut(tables[0].rows, part + 1, parts)
    cdef Py_ssize_t t, level, lane
    memset(means + first * lanes, 0, (last - first) * lanes * sizeof(double))
    for t in range(absorbed):
        fp_gather(lanes, &tables[t], first, last, x, means + first * lanes)
    for level in range(first, last):
        for lane in range(lanes):
            means[level * lanes + lane] *= -scale[level]
    for t in range(absorbed - 1, -1, -1):
        fp_scatter(lanes, &tables[t], first, last, means + first * lanes, out)
    for t in range(absorbed, count):
        first, last = cut(tables[t].rows, part, parts), cut(tables[t].rows, part + 1, parts)
        fp_gather(lanes, &tables[t], first, last, x, out + (tables[t].first_row + first) * lanes)
        fp_scatter(lanes, &tables[t], first, last, x + (tables[t].first_row + first) * lanes, out)


def times(list absorbed, list joint, const double[::1] scale, const double[::1] diagonal,
          const double[:, ::1] x, int threads):
    """Return x H, for up to MOST_VECTORS rows of x. H = diag(diagonal) + J + J' - B' diag(scale) B.

    Each table is (starts, columns, weights, first row, first column), and has a cell. The absorbed ones,
    of which there is one or more, make up B, and the joint ones J.
    """
    cdef Py_ssize_t k = x.shape[0], width = x.shape[1], lanes = 1 if k == 1 else 4 if k <= 4 else 8
    cdef Py_ssize_t level_tables = len(absorbed), count = level_tables + len(joint), cells = 0
    cdef Py_ssize_t t, part, parts, level, lane, size = width * lanes
    cdef uint8_t[::1] buffer = np.empty(count * sizeof(fp_table), np.uint8)
    cdef fp_table* tables = <fp_table*>&buffer[0]
    cdef const int32_t[::1] starts, columns
    cdef const double[::1] weights
    cdef double total
    for t, table in enumerate(absorbed + joint):
        starts, columns, weights, tables[t].first_row, tables[t].first_column = table
        tables[t].starts, tables[t].columns, tables[t].weights = &starts[0], &columns[0], &weights[0]
        tables[t].rows = starts.shape[0] - 1
        cells += columns.shape[0]
    parts = max(count_parts(cells, 40 * width, 8), count_parts(cells, width, 2))
    cdef double[::1] across = fresh((size,), float), partial = fresh((parts * size,), float)
    cdef double[::1] means = fresh((scale.shape[0] * lanes,), float)
    cdef double[:, ::1] out = np.empty((k, width))
    threads = min(threads, parts)
    with nogil:
        for level in prange(width, num_threads=threads, schedule="static"):
            for lane in range(lanes):
                across[level * lanes + lane] = x[lane, level] if lane < k else 0
        for part in prange(parts, num_threads=threads, schedule="dynamic"):
            memset(&partial[part * size], 0, size * sizeof(double))
            add_part(tables, level_tables, count, &scale[0], part, parts, lanes, &across[0], &means[0],
                     &partial[part * size])
        for level in prange(width, num_threads=threads, schedule="static"):
            for lane in range(k):
                total = diagonal[level] * x[lane, level]
                for part in range(parts):
                    total = total + partial[part * size + level * lanes + lane]
                out[lane, level] = total
    return out.base


def advance(double[:, ::1] x, double[:, ::1] residual, const double[:, ::1] direction,
            const double[:, ::1] image, const double[::1] lengths):
    """Take one step of conjugate gradients in each row, in place."""
    cdef Py_ssize_t row, k
    cdef double length
    with nogil:
        for row in range(x.shape[0]):
            length = lengths[row]
            for k in range(x.shape[1]):
                x[row, k] += length * direction[row, k]
                residual[row, k] -= length * image[row, k]


def squares(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
            Py_ssize_t width, const double[::1] scale):
    """Return the diagonal of B' diag(scale) B."""
    cdef double[::1] out = np.zeros(width)
    cdef Py_ssize_t level, p
    with nogil:
        for level in range(starts.shape[0] - 1):
            for p in range(starts[level], starts[level + 1]):
                out[columns[p]] += scale[level] * weights[p] * weights[p]
    return out.base


def vote(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
         const int32_t[::1] labels, Py_ssize_t count):
    """Give each level the label with most weight among its columns. The label `count` stands for none."""
    cdef int32_t[::1] out = np.empty(starts.shape[0] - 1, np.int32)
    cdef double[::1] votes = np.zeros(count + 1)
    cdef Py_ssize_t level, p
    cdef int32_t label, best
    cdef double largest
    with nogil:
        for level in range(out.shape[0]):
            for p in range(starts[level], starts[level + 1]):
                votes[labels[columns[p]]] += weights[p]
            best, largest, votes[count] = <int32_t>count, 0, 0
            for p in range(starts[level], starts[level + 1]):
                label = labels[columns[p]]
                if votes[label] > largest:
                    best, largest = label, votes[label]
                votes[label] = 0
            out[level] = best
    return out.base
