"""Cells of two factors through a whole table, for pairs whose table fits the budget.

Cells are returned level by level as (starts, columns, weights), columns ascending: compressed sparse rows.
"""

from libc.string cimport memset

include "common.pxi"
include "byte_counts.pxi"

cdef enum:
    PICKED = 128
    JOINED_LEVELS = 128


cdef inline Py_ssize_t find_places(const int32_t[::1] level, const int32_t[::1] column, Py_ssize_t origin,
                                   Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
                                   uint32_t* places) noexcept nogil:
    """Fill places for the next chunk of rows and those just after it. Return the chunk's length."""
    cdef Py_ssize_t known = min(<Py_ssize_t>(CHUNK + LOOK_AHEAD), stop - start), i
    fp_places(&level[start], &column[start], <uint32_t>origin, <uint32_t>width, places, known)
    for i in range(known, CHUNK + LOOK_AHEAD):
        places[i] = 0
    return min(<Py_ssize_t>CHUNK, known)


cdef void count_rows(const int32_t[::1] level, const int32_t[::1] column, Py_ssize_t origin, Py_ssize_t width,
                     Py_ssize_t start, Py_ssize_t stop, uint8_t[::1] table,
                     int64_t[::1] carries) noexcept nogil:
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef Py_ssize_t length, n_carries = 0
    memset(&table[0], 0, table.shape[0])
    while start < stop:
        length = find_places(level, column, origin, width, start, stop, places)
        n_carries = count_places(table, places, length, carries, n_carries)
        start += length
    carries[n_carries] = -1


cdef int32_t count_cells(const uint8_t[:, ::1] tables, Py_ssize_t row, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t word
    cdef int32_t found = 0
    for word in range((width + 63) >> 6):
        found += fp_count_bits(occupied(tables, row * width + 64 * word, width - 64 * word))
    return found


cdef void list_cells(const uint8_t[:, ::1] tables, Py_ssize_t row, Py_ssize_t width, Py_ssize_t at,
                     int32_t[::1] columns, double[::1] weights) noexcept nogil:
    cdef Py_ssize_t word, column, part
    cdef uint64_t mask
    cdef int total
    for word in range((width + 63) >> 6):
        mask = occupied(tables, row * width + 64 * word, width - 64 * word)
        while mask:
            column = 64 * word + fp_lowest_bit(mask)
            mask &= mask - 1
            total = 0
            for part in range(tables.shape[0]):
                total += tables[part, row * width + column]
            columns[at], weights[at] = <int32_t>column, total
            at += 1


def count(const int32_t[::1] level, Py_ssize_t first_level, Py_ssize_t levels, const int32_t[::1] column,
          Py_ssize_t first_column, Py_ssize_t width, int parts):
    """Return the cells with their numbers of rows. Each part is a thread with its own table of bytes."""
    cdef Py_ssize_t n = level.shape[0], origin = -first_level * width - first_column, part, row, k, cell
    cdef uint8_t[:, ::1] tables = fresh((parts, levels * width + 64), np.uint8)
    cdef int64_t[:, ::1] carries = np.empty((parts, n // parts // 255 + 2), np.int64)
    cdef int32_t[::1] starts = np.zeros(levels + 1, np.int32)
    for part in prange(parts, nogil=True, num_threads=parts):
        count_rows(level, column, origin, width, cut(n, part, parts), cut(n, part + 1, parts), tables[part],
                   carries[part])
    for row in prange(levels, nogil=True, num_threads=parts, schedule="static"):
        starts[row + 1] = count_cells(tables, row, width)
    for row in range(levels):
        starts[row + 1] += starts[row]

    cdef int32_t[::1] columns = fresh((starts[levels],), np.int32)
    cdef double[::1] weights = fresh((starts[levels],), float)
    with nogil:
        for row in prange(levels, num_threads=parts, schedule="static"):
            list_cells(tables, row, width, starts[row], columns, weights)
        for part in range(parts):
            k = 0
            while carries[part, k] >= 0:
                cell = carries[part, k]
                row = cell // width
                weights[first_at_least(columns, starts[row], starts[row + 1], cell % width)] += 255
                k += 1
    return starts.base, columns.base, weights.base


cdef void weigh_rows(const int32_t[::1] level, const int32_t[::1] column, const double[::1] weights,
                     Py_ssize_t origin, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
                     double[::1] table) noexcept nogil:
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef Py_ssize_t length
    memset(&table[0], 0, table.shape[0] * sizeof(double))
    while start < stop:
        length = find_places(level, column, origin, width, start, stop, places)
        fp_add_at(&table[0], <int32_t*>places, &weights[start], length)
        start += length


cdef void weigh_between(const int32_t[::1] level, const int32_t[::1] column, const double[::1] weights,
                        Py_ssize_t origin, Py_ssize_t width, uint32_t low, uint32_t high,
                        double[::1] table) noexcept nogil:
    """Add the rows whose cells lie from low to high. They are picked first, and their cells asked for."""
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef uint8_t inside[CHUNK + 64]
    cdef int32_t picked_places[PICKED + 64]
    cdef double picked[PICKED + 64]
    cdef Py_ssize_t word, i, length, count = 0, start = 0
    cdef uint64_t mask
    memset(&table[0] + low, 0, (high - low) * sizeof(double))
    while start < level.shape[0]:
        length = find_places(level, column, origin, width, start, level.shape[0], places)
        fp_mark_between(places, low, high, inside, length)
        memset(inside + length, 0, 64)
        for word in range((length + 63) >> 6):
            mask = fp_nonzero_bytes(inside + 64 * word)
            while mask:
                i = 64 * word + fp_lowest_bit(mask)
                mask &= mask - 1
                fp_prefetch(&table[places[i]])
                picked_places[count], picked[count] = <int32_t>places[i], weights[start + i]
                count += 1
            if count >= PICKED:
                fp_add_at(&table[0], picked_places, picked, count)
                count = 0
        start += length
    fp_add_at(&table[0], picked_places, picked, count)


cdef int32_t fold_parts(double[:, ::1] tables, Py_ssize_t row, Py_ssize_t width,
                        uint64_t[:, ::1] masks) noexcept nogil:
    """Add a level's cells into the first table, mark those that are not empty, and count them."""
    cdef Py_ssize_t part, cell, word
    cdef int32_t found = 0
    for part in range(1, tables.shape[0]):
        for cell in range(row * width, (row + 1) * width):
            tables[0, cell] += tables[part, cell]
    for word in range(masks.shape[1]):
        masks[row, word] = fp_nonzero_values(&tables[0, row * width + 64 * word],
                                             min(<Py_ssize_t>64, width - 64 * word))
        found += fp_count_bits(masks[row, word])
    return found


cdef void list_weights(const double[:, ::1] tables, const uint64_t[:, ::1] masks, Py_ssize_t row,
                       Py_ssize_t width, Py_ssize_t at, int32_t[::1] columns,
                       double[::1] weights) noexcept nogil:
    cdef Py_ssize_t word, column
    cdef uint64_t mask
    for word in range(masks.shape[1]):
        mask = masks[row, word]
        while mask:
            column = 64 * word + fp_lowest_bit(mask)
            mask &= mask - 1
            columns[at], weights[at] = <int32_t>column, tables[0, row * width + column]
            at += 1


def weigh(const int32_t[::1] level, Py_ssize_t first_level, Py_ssize_t levels, const int32_t[::1] column,
          Py_ssize_t first_column, Py_ssize_t width, const double[::1] row_weights, Py_ssize_t max_parts,
          int threads):
    """Return the cells with their total weights."""
    cdef Py_ssize_t n = level.shape[0], origin = -first_level * width - first_column, part
    cdef Py_ssize_t parts = max(count_parts(n, 4 * levels * width, max_parts),
                                count_parts(n, levels * width, min(max_parts, <Py_ssize_t>2)))
    cdef double[:, ::1] tables = fresh((parts, levels * width), float)
    threads = team(threads, n)
    # A table too large to copy is shared out instead. Each cell still adds its rows in order.
    cdef int shares = min(threads, 4) if parts == 1 and 8 * levels * width > NEAR_BYTES else 0
    if shares:
        for part in prange(shares, nogil=True, num_threads=shares):
            weigh_between(level, column, row_weights, origin, width,
                          <uint32_t>(cut(levels, part, shares) * width),
                          <uint32_t>(cut(levels, part + 1, shares) * width), tables[0])
    else:
        for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
            weigh_rows(level, column, row_weights, origin, width, cut(n, part, parts),
                       cut(n, part + 1, parts), tables[part])
    return listed(tables, levels, width, threads)


cdef tuple listed(double[:, ::1] tables, Py_ssize_t levels, Py_ssize_t width, int threads):
    cdef uint64_t[:, ::1] masks = np.empty((levels, (width + 63) >> 6), np.uint64)
    cdef int32_t[::1] starts = np.zeros(levels + 1, np.int32)
    cdef Py_ssize_t row
    for row in prange(levels, nogil=True, num_threads=threads, schedule="static"):
        starts[row + 1] = fold_parts(tables, row, width, masks)
    for row in range(levels):
        starts[row + 1] += starts[row]

    cdef int32_t[::1] columns = fresh((starts[levels],), np.int32)
    cdef double[::1] weights = fresh((starts[levels],), float)
    for row in prange(levels, nogil=True, num_threads=threads, schedule="static"):
        list_weights(tables, masks, row, width, starts[row], columns, weights)
    return starts.base, columns.base, weights.base


def join_parts(const double[:, :] by_part, const int32_t[::1] column, Py_ssize_t width, int threads):
    """Return the cells of levels with these weights in each part of the rows, which all have one column."""
    cdef Py_ssize_t levels = by_part.shape[1], step = JOINED_LEVELS, first, last, level, part, at
    cdef double[:, ::1] table = fresh((1, levels * width), float)
    if column.shape[0] != by_part.shape[0] or not 0 <= np.min(column) <= np.max(column) < width:
        raise IndexError("each part needs a column of the table")
    threads = team(threads, levels * column.shape[0])
    # A part's sums lie together, so they are read for many levels at once.
    for first in prange(0, levels, step, nogil=True, num_threads=threads, schedule="static"):
        last = min(levels, first + step)
        memset(&table[0, first * width], 0, (last - first) * width * sizeof(double))
        for part in range(column.shape[0]):
            at = column[part]
            for level in range(first, last):
                table[0, level * width + at] += by_part[part, level]
    return listed(table, levels, width, threads)
