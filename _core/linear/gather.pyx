"""Cells of two factors with no whole table: gather the rows by level, then add up one level at a time."""

from libc.string cimport memmove

include "common.pxi"

cdef extern from "gather.h" nogil:
    void fp_take_turns(int32_t* cursor, const int32_t* level, int64_t first, int32_t* turns, Py_ssize_t n)
    void fp_place(const int32_t* turns, const int32_t* column, int32_t first, const double* weights,
                  int32_t* columns, double* placed, Py_ssize_t n)

cdef enum:
    CHUNK = 512


cdef void count_levels(const int32_t[::1] level, Py_ssize_t first_level, Py_ssize_t start, Py_ssize_t stop,
                       int32_t[::1] counts) noexcept nogil:
    if start < stop:
        fp_take_turns(&counts[0], &level[start], first_level, NULL, stop - start)


cdef void place_rows(const int32_t[::1] level, Py_ssize_t first_level, const int32_t[::1] column,
                     int32_t first_column, const double[::1] weights, Py_ssize_t start, Py_ssize_t stop,
                     int32_t[::1] cursor, int32_t[::1] columns, double[::1] placed) noexcept nogil:
    cdef int32_t turns[CHUNK]
    cdef Py_ssize_t length
    while start < stop:
        length = min(<Py_ssize_t>CHUNK, stop - start)
        fp_take_turns(&cursor[0], &level[start], first_level, turns, length)
        if weights.shape[0]:
            fp_place(turns, &column[start], first_column, &weights[start], &columns[0], &placed[0], length)
        else:
            fp_place(turns, &column[start], first_column, NULL, &columns[0], NULL, length)
        start += length


def by_level(const int32_t[::1] level, Py_ssize_t first_level, Py_ssize_t levels, const int32_t[::1] column,
             int32_t first_column, const double[::1] weights, int threads):
    """Return (starts, columns, weights) of the rows after a stable counting sort. weights may be empty."""
    cdef Py_ssize_t n = level.shape[0], part, row
    cdef int parts = <int>max(1, min(team(threads, n), n // levels))
    cdef int32_t[:, ::1] cursor = np.zeros((parts, levels), np.int32)
    cdef int32_t[::1] starts = np.empty(levels + 1, np.int32), columns = fresh((n,), np.int32)
    cdef double[::1] placed = fresh((weights.shape[0],), float)
    cdef int32_t total = 0, here
    with nogil:
        for part in prange(parts, num_threads=parts):
            count_levels(level, first_level, cut(n, part, parts), cut(n, part + 1, parts), cursor[part])
        for row in range(levels):
            starts[row] = total
            for part in range(parts):
                here = cursor[part, row]
                cursor[part, row] = total
                total += here
        starts[levels] = total
        for part in prange(parts, num_threads=parts):
            place_rows(level, first_level, column, first_column, weights, cut(n, part, parts),
                       cut(n, part + 1, parts), cursor[part], columns, placed)
    return starts.base, columns.base, placed.base


cdef inline Py_ssize_t list_between(double[::1] row, Py_ssize_t low, Py_ssize_t high, Py_ssize_t at,
                                    int32_t[::1] columns, double[::1] weights) noexcept nogil:
    """Move the totals that are not zero out of the row, to `at` and onwards. Return where they end."""
    cdef Py_ssize_t column
    cdef uint64_t bits
    while low <= high:
        bits = fp_nonzero_values(&row[low], min(<Py_ssize_t>64, high + 1 - low))
        while bits:
            column = low + fp_lowest_bit(bits)
            bits &= bits - 1
            columns[at], weights[at] = <int32_t>column, row[column]
            row[column] = 0
            at += 1
        low += 64
    return at


cdef Py_ssize_t add_levels(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                           const int32_t[::1] renamed, Py_ssize_t first, Py_ssize_t last, double[::1] row,
                           uint64_t[::1] seen, uint64_t[::1] seen_words, int32_t[::1] counts,
                           int32_t[::1] out_columns, double[::1] out_weights) noexcept nogil:
    # A bit for each column, and a bit for each word of those, lists a level's columns in order with no sort.
    cdef Py_ssize_t level, p, column, group, word, at = starts[first], before, count
    cdef int64_t low, high
    cdef uint64_t words, bits
    for level in range(first, last):
        before, p, count = at, starts[level], starts[level + 1] - starts[level]
        if count and not renamed.shape[0]:
            fp_range32(&columns[p], count, &low, &high)
            # A level that keeps to a few columns needs no bits: they are read one by one.
            if high - low < 4 * count:
                if weights.shape[0]:
                    fp_add_at(&row[0], &columns[p], &weights[p], count)
                else:
                    fp_add_at(&row[0], &columns[p], NULL, count)
                at = list_between(row, low, high, at, out_columns, out_weights)
                counts[level + 1] = <int32_t>(at - before)
                continue
        for p in range(starts[level], starts[level + 1]):
            column = renamed[columns[p]] if renamed.shape[0] else columns[p]
            row[column] += weights[p] if weights.shape[0] else 1.0
            seen[column >> 6] |= <uint64_t>1 << (column & 63)
            seen_words[column >> 12] |= <uint64_t>1 << ((column >> 6) & 63)
        for group in range(seen_words.shape[0]):
            words = seen_words[group]
            seen_words[group] = 0
            while words:
                word = 64 * group + fp_lowest_bit(words)
                words &= words - 1
                bits = seen[word]
                seen[word] = 0
                while bits:
                    column = 64 * word + fp_lowest_bit(bits)
                    bits &= bits - 1
                    out_columns[at], out_weights[at] = <int32_t>column, row[column]
                    row[column] = 0
                    at += 1
        counts[level + 1] = <int32_t>(at - before)
    return at - starts[first]


def add_up(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
           const int32_t[::1] renamed, Py_ssize_t width, int threads):
    """Return each level's distinct columns, ascending, with their total weights.

    Empty weights count each entry once. Unless renamed is empty, column c is taken as renamed[c].
    """
    cdef Py_ssize_t levels = starts.shape[0] - 1, n = columns.shape[0], part, level, total
    cdef int parts = team(threads, n)
    cdef double[:, ::1] row = np.zeros((parts, width + 8))
    cdef uint64_t[:, ::1] seen = np.zeros((parts, (width >> 6) + 9), np.uint64)
    # Spare words keep the threads off each other's cache lines.
    cdef uint64_t[:, ::1] seen_words = np.zeros((parts, (width >> 12) + 17), np.uint64)
    cdef int32_t[::1] counts = np.zeros(levels + 1, np.int32)
    cdef int64_t[::1] found = np.empty(parts, np.int64)
    cdef int32_t[::1] out_columns = fresh((n + 1,), np.int32)
    cdef double[::1] out_weights = fresh((n + 1,), float)
    with nogil:
        for part in prange(parts, num_threads=parts):
            found[part] = add_levels(
                starts, columns, weights, renamed, cut_levels(starts, part, parts),
                cut_levels(starts, part + 1, parts), row[part], seen[part],
                seen_words[part, :(width >> 12) + 1], counts, out_columns, out_weights)
        for level in range(levels):
            counts[level + 1] += counts[level]
    total = counts[levels]
    # Where few cells are left, a view would keep the memory for every row alive.
    cdef bint moves_out = 2 * total < n
    cdef int32_t[::1] kept_columns = fresh((total + 1,), np.int32) if moves_out else out_columns
    cdef double[::1] kept_weights = fresh((total + 1,), float) if moves_out else out_weights
    for part in prange(parts, nogil=True, num_threads=parts if moves_out else 1):
        level = cut_levels(starts, part, parts)
        if moves_out or counts[level] != starts[level]:
            memmove(&kept_columns[counts[level]], &out_columns[starts[level]], found[part] * sizeof(int32_t))
            memmove(&kept_weights[counts[level]], &out_weights[starts[level]], found[part] * sizeof(double))
    return counts.base, kept_columns.base[:total], kept_weights.base[:total]


def merge(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
          const int32_t[::1] other_starts, const int32_t[::1] other_columns, const double[::1] other_weights):
    """Return the sum of two tables of cells over the same levels, each with its columns ascending."""
    cdef Py_ssize_t levels = starts.shape[0] - 1, n = columns.shape[0] + other_columns.shape[0]
    cdef Py_ssize_t level, p, q, at = 0
    cdef bint mine, theirs
    cdef int32_t[::1] out_starts = np.zeros(levels + 1, np.int32), out_columns = np.empty(n, np.int32)
    cdef double[::1] out_weights = np.empty(n)
    with nogil:
        for level in range(levels):
            p, q = starts[level], other_starts[level]
            while p < starts[level + 1] and q < other_starts[level + 1]:
                mine, theirs = columns[p] <= other_columns[q], other_columns[q] <= columns[p]
                out_columns[at] = min(columns[p], other_columns[q])
                out_weights[at] = (weights[p] if mine else 0) + (other_weights[q] if theirs else 0)
                p, q, at = p + mine, q + theirs, at + 1
            while p < starts[level + 1]:
                out_columns[at], out_weights[at] = columns[p], weights[p]
                p, at = p + 1, at + 1
            while q < other_starts[level + 1]:
                out_columns[at], out_weights[at] = other_columns[q], other_weights[q]
                q, at = q + 1, at + 1
            out_starts[level + 1] = <int32_t>at
    kept_columns, kept_weights = out_columns.base[:at], out_weights.base[:at]
    if 4 * at < 3 * n:  # a view would keep the memory for both tables alive
        kept_columns, kept_weights = kept_columns.copy(), kept_weights.copy()
    return out_starts.base, kept_columns, kept_weights
