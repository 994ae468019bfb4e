"""Cells of two factors where most levels keep to a few neighbouring columns, as inshore vessels do to strata.

A whole table would be nearly empty. So each level has bytes for a window of columns only, around one that it
is seen to have. The few rows that stray from their windows are gathered by level instead.
"""

from libc.string cimport memset

include "common.pxi"
include "byte_counts.pxi"

cdef extern from "gather.h" nogil:
    enum:
        WINDOW "FP_WINDOW"
    bint fp_window_places(const int32_t* window_starts, const int32_t* level, int64_t first_level,
                          const int32_t* column, int32_t first_column, uint32_t outside, uint32_t* places,
                          Py_ssize_t n)

cdef enum:
    UNSEEN = -WINDOW  # the start of a window that holds no column
    SAMPLED = 128  # rows in a row, out of every CHUNK
    FEW_STRAYS = 256

COLUMNS = WINDOW


def place(const int32_t[::1] level, Py_ssize_t first_level, Py_ssize_t levels, const int32_t[::1] column,
          Py_ssize_t first_column):
    """Return the first column of each level's window, from a sample of rows; or None if too many stray."""
    cdef int32_t[::1] window_starts = np.full(levels, UNSEEN, np.int32)
    cdef Py_ssize_t n = level.shape[0], start = 0, row, compared = 0, strays = 0
    cdef int32_t* window
    with nogil:
        while start < n and 16 * (strays - FEW_STRAYS) < compared:
            for row in range(start, min(start + SAMPLED, n)):
                window = &window_starts[level[row] - first_level]
                if window[0] == UNSEEN:
                    window[0] = <int32_t>(column[row] - first_column - WINDOW // 2)
                else:
                    compared += 1
                    strays += <uint64_t>(column[row] - first_column - window[0]) >= <uint64_t>WINDOW
            start += CHUNK
    return window_starts.base if start >= n and 16 * strays <= compared else None


cdef Py_ssize_t count_rows(const int32_t[::1] window_starts, const int32_t[::1] level, Py_ssize_t first_level,
                           const int32_t[::1] column, int32_t first_column, Py_ssize_t start, Py_ssize_t stop,
                           uint8_t[::1] table, int64_t[::1] carries, int32_t[::1] strays) noexcept nogil:
    """Return the number of strays, whose rows are listed; or -1 if there is no room for them."""
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef uint8_t is_stray[CHUNK + 64]
    cdef uint32_t outside = <uint32_t>(window_starts.shape[0] * WINDOW)
    cdef Py_ssize_t length, word, n_carries = 0, n_strays = 0
    cdef uint64_t mask
    memset(&table[0], 0, table.shape[0])
    memset(places, 0, sizeof(places))
    while start < stop:
        length = min(<Py_ssize_t>CHUNK, stop - start)
        if fp_window_places(&window_starts[0], &level[start], first_level, &column[start], first_column,
                            outside, places, length):
            if n_strays + length > strays.shape[0]:
                return -1
            fp_mark_between(places, outside, outside + 1, is_stray, length)
            memset(is_stray + length, 0, 64)
            for word in range((length + 63) >> 6):
                mask = fp_nonzero_bytes(is_stray + 64 * word)
                while mask:
                    strays[n_strays] = <int32_t>(start + 64 * word + fp_lowest_bit(mask))
                    mask &= mask - 1
                    n_strays += 1
        n_carries = count_places(table, places, length, carries, n_carries)
        start += length
    carries[n_carries] = -1
    return n_strays


def count(const int32_t[::1] window_starts, const int32_t[::1] level, Py_ssize_t first_level,
          const int32_t[::1] column, int32_t first_column, int parts):
    """Return each part's bytes and carries, and the rows that stray; or None if over a quarter of them do."""
    cdef Py_ssize_t n = level.shape[0], part
    # The window after the last level's takes the strays.
    cdef uint8_t[:, ::1] tables = fresh((parts, (window_starts.shape[0] + 1) * WINDOW), np.uint8)
    cdef int64_t[:, ::1] carries = np.empty((parts, n // parts // 255 + 2), np.int64)
    cdef int32_t[:, ::1] strays = np.empty((parts, n // parts // 4 + CHUNK), np.int32)
    cdef int64_t[::1] n_strays = np.empty(parts, np.int64)
    for part in prange(parts, nogil=True, num_threads=parts):
        n_strays[part] = count_rows(window_starts, level, first_level, column, first_column,
                                    cut(n, part, parts), cut(n, part + 1, parts), tables[part], carries[part],
                                    strays[part])
    if np.min(n_strays) < 0:
        return None
    listed = [strays.base[part, :n_strays[part]] for part in range(parts)]
    return tables.base, carries.base, np.concatenate(listed)


cdef void list_level(const uint8_t[:, ::1] tables, Py_ssize_t row, int32_t window_start,
                     const int32_t* stray_columns, const double* stray_weights, Py_ssize_t n_strays,
                     int32_t* columns, double* weights) noexcept nogil:
    """A level's strays lie below its window or above it, and never within."""
    cdef Py_ssize_t below = 0, at, k, part
    cdef uint64_t mask = occupied(tables, row * WINDOW, WINDOW)
    cdef int total
    while below < n_strays and stray_columns[below] < window_start:
        columns[below], weights[below] = stray_columns[below], stray_weights[below]
        below += 1
    at = below
    while mask:
        k = fp_lowest_bit(mask)
        mask &= mask - 1
        total = tables[0, row * WINDOW + k]
        for part in range(1, tables.shape[0]):
            total += tables[part, row * WINDOW + k]
        columns[at], weights[at] = <int32_t>(window_start + k), total
        at += 1
    for k in range(below, n_strays):
        columns[at + k - below], weights[at + k - below] = stray_columns[k], stray_weights[k]


def listed(const int32_t[::1] window_starts, const uint8_t[:, ::1] tables, const int64_t[:, ::1] carries,
           const int32_t[::1] stray_starts, const int32_t[::1] stray_columns,
           const double[::1] stray_weights):
    """Return the cells (starts, columns, weights) of what `count` found, with those of its strays."""
    cdef Py_ssize_t levels = window_starts.shape[0], row, part, k, column
    cdef int parts = <int>tables.shape[0]
    cdef int32_t[::1] starts = np.zeros(levels + 1, np.int32)
    cdef const int32_t* other_columns = &stray_columns[0] if stray_columns.shape[0] else NULL
    cdef const double* other_weights = &stray_weights[0] if stray_weights.shape[0] else NULL
    for row in prange(levels, nogil=True, num_threads=parts, schedule="static"):
        starts[row + 1] = fp_count_bits(occupied(tables, row * WINDOW, WINDOW))
    for row in range(levels):
        starts[row + 1] += starts[row] + stray_starts[row + 1] - stray_starts[row]

    cdef int32_t[::1] columns = fresh((starts[levels],), np.int32)
    cdef double[::1] weights = fresh((starts[levels],), float)
    with nogil:
        for row in prange(levels, num_threads=parts, schedule="static"):
            list_level(tables, row, window_starts[row], other_columns + stray_starts[row],
                       other_weights + stray_starts[row], stray_starts[row + 1] - stray_starts[row],
                       &columns[0] + starts[row], &weights[0] + starts[row])
        for part in range(parts):
            k = 0
            while carries[part, k] >= 0:
                row = carries[part, k] // WINDOW
                if row < levels:
                    column = window_starts[row] + carries[part, k] % WINDOW
                    weights[first_at_least(columns, starts[row], starts[row + 1], column)] += 255
                k += 1
    return starts.base, columns.base, weights.base
