"""Cells of two factors through a whole table, for pairs whose table fits the budget.

Cells are returned boat by boat as (starts, columns, weights), columns ascending: compressed sparse rows.
"""

include "common.pxi"

cdef enum:
    CHUNK = 1024
    LOOK_AHEAD = 32  # rows between asking for a cell's memory and using it
    NEAR_BYTES = 262144  # a smaller table stays in the cache, and needs no asking


cdef inline Py_ssize_t find_places(const int32_t[::1] boat, const int32_t[::1] column, Py_ssize_t origin,
                                   Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
                                   uint32_t* places) noexcept nogil:
    """Fill places for the next chunk of rows and those just after it. Return the chunk's length."""
    cdef Py_ssize_t known = min(<Py_ssize_t>(CHUNK + LOOK_AHEAD), stop - start), i
    fp_places(&boat[start], &column[start], <uint32_t>origin, <uint32_t>width, places, known)
    for i in range(known, CHUNK + LOOK_AHEAD):
        places[i] = 0
    return min(<Py_ssize_t>CHUNK, known)


cdef void count_rows(const int32_t[::1] boat, const int32_t[::1] column, Py_ssize_t origin, Py_ssize_t width,
                     Py_ssize_t start, Py_ssize_t stop, uint8_t[::1] table,
                     int64_t[::1] carries) noexcept nogil:
    # One byte a cell keeps the table in cache. A full byte carries 255 and restarts at 1, so it is never 0.
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef Py_ssize_t i, length, n_carries = 0
    cdef bint far = table.shape[0] > NEAR_BYTES
    while start < stop:
        length = find_places(boat, column, origin, width, start, stop, places)
        for i in range(length):
            if far:
                fp_prefetch(&table[places[i + LOOK_AHEAD]])
            table[places[i]] += 1
            if table[places[i]] == 0:
                table[places[i]] = 1
                carries[n_carries] = places[i]
                n_carries += 1
        start += length
    carries[n_carries] = -1


cdef inline uint64_t occupied(const uint8_t[:, ::1] tables, Py_ssize_t cell, Py_ssize_t left) noexcept nogil:
    cdef uint64_t mask = 0
    cdef Py_ssize_t part
    for part in range(tables.shape[0]):
        mask |= fp_nonzero_bytes(&tables[part, cell])
    return mask if left >= 64 else mask & ((<uint64_t>1 << left) - 1)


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


def count(const int32_t[::1] boat, Py_ssize_t first_boat, Py_ssize_t boats, const int32_t[::1] column,
          Py_ssize_t first_column, Py_ssize_t width, int parts):
    """Return the cells with their numbers of rows. Each part is a thread with its own table of bytes."""
    cdef Py_ssize_t n = boat.shape[0], origin = -first_boat * width - first_column, part, row, k, cell
    cdef uint8_t[:, ::1] tables = np.zeros((parts, boats * width + 64), np.uint8)
    cdef int64_t[:, ::1] carries = np.empty((parts, n // parts // 255 + 2), np.int64)
    cdef int32_t[::1] starts = np.zeros(boats + 1, np.int32)
    for part in prange(parts, nogil=True, num_threads=parts):
        count_rows(boat, column, origin, width, cut(n, part, parts), cut(n, part + 1, parts), tables[part],
                   carries[part])
    for row in prange(boats, nogil=True, num_threads=parts, schedule="static"):
        starts[row + 1] = count_cells(tables, row, width)
    for row in range(boats):
        starts[row + 1] += starts[row]

    cdef int32_t[::1] columns = np.empty(starts[boats], np.int32)
    cdef double[::1] weights = np.empty(starts[boats])
    with nogil:
        for row in prange(boats, num_threads=parts, schedule="static"):
            list_cells(tables, row, width, starts[row], columns, weights)
        for part in range(parts):
            k = 0
            while carries[part, k] >= 0:
                cell = carries[part, k]
                row = cell // width
                weights[first_at_least(columns, starts[row], starts[row + 1], cell % width)] += 255
                k += 1
    return starts.base, columns.base, weights.base


cdef void weigh_rows(const int32_t[::1] boat, const int32_t[::1] column, const double[::1] weights,
                     Py_ssize_t origin, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
                     double[::1] table) noexcept nogil:
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef Py_ssize_t i, length
    cdef bint far = 8 * table.shape[0] > NEAR_BYTES
    while start < stop:
        length = find_places(boat, column, origin, width, start, stop, places)
        for i in range(length):
            if far:
                fp_prefetch(&table[places[i + LOOK_AHEAD]])
            table[places[i]] += weights[start + i]
        start += length


cdef void weigh_between(const int32_t[::1] boat, const int32_t[::1] column, const double[::1] weights,
                        Py_ssize_t origin, Py_ssize_t width, uint32_t low, uint32_t high,
                        double[::1] table) noexcept nogil:
    """Add the rows whose cells lie from low to high. They are picked first, with no branch to mispredict."""
    cdef uint32_t places[CHUNK + LOOK_AHEAD]
    cdef double picked[CHUNK]
    cdef Py_ssize_t i, length, count, start = 0
    cdef uint32_t place
    while start < boat.shape[0]:
        length, count = find_places(boat, column, origin, width, start, boat.shape[0], places), 0
        for i in range(length):
            place = places[i]
            places[count], picked[count] = place, weights[start + i]
            count += <uint32_t>(place - low) < high - low
        for i in range(min(count, <Py_ssize_t>LOOK_AHEAD)):
            fp_prefetch(&table[places[i]])
        for i in range(count):
            fp_prefetch(&table[places[min(i + LOOK_AHEAD, count - 1)]])
            table[places[i]] += picked[i]
        start += length


cdef int32_t fold_parts(double[:, ::1] tables, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t part, cell
    cdef int32_t found = 0
    for part in range(1, tables.shape[0]):
        for cell in range(start, stop):
            tables[0, cell] += tables[part, cell]
    for cell in range(start, stop):
        found += tables[0, cell] != 0
    return found


cdef void list_weights(const double[:, ::1] tables, Py_ssize_t origin, Py_ssize_t at, Py_ssize_t stop,
                       int32_t[::1] columns, double[::1] weights) noexcept nogil:
    # An empty cell is written and then overwritten, which is cheaper than a branch that cannot be predicted.
    cdef int32_t column = 0
    cdef double weight
    while at < stop:
        weight = tables[0, origin + column]
        columns[at], weights[at] = column, weight
        at += weight != 0
        column += 1


def weigh(const int32_t[::1] boat, Py_ssize_t first_boat, Py_ssize_t boats, const int32_t[::1] column,
          Py_ssize_t first_column, Py_ssize_t width, const double[::1] row_weights, Py_ssize_t most_parts,
          int threads):
    """Return the cells with their total weights."""
    cdef Py_ssize_t n = boat.shape[0], origin = -first_boat * width - first_column, part, row
    cdef Py_ssize_t parts = count_parts(n, boats * width, most_parts)
    cdef double[:, ::1] tables = np.zeros((parts, boats * width))
    cdef int32_t[::1] starts = np.zeros(boats + 1, np.int32)
    threads = team(threads, n)
    # A table too large to copy is shared out instead. Each cell still adds its rows in order.
    cdef int shares = min(threads, 4) if parts == 1 and 8 * boats * width > NEAR_BYTES else 1
    if shares > 1:
        for part in prange(shares, nogil=True, num_threads=shares):
            weigh_between(boat, column, row_weights, origin, width,
                          <uint32_t>cut(boats * width, part, shares),
                          <uint32_t>cut(boats * width, part + 1, shares), tables[0])
    else:
        for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
            weigh_rows(boat, column, row_weights, origin, width, cut(n, part, parts), cut(n, part + 1, parts),
                       tables[part])
    for row in prange(boats, nogil=True, num_threads=threads, schedule="static"):
        starts[row + 1] = fold_parts(tables, row * width, (row + 1) * width)
    for row in range(boats):
        starts[row + 1] += starts[row]

    cdef int32_t[::1] columns = np.empty(starts[boats], np.int32)
    cdef double[::1] weights = np.empty(starts[boats])
    for row in prange(boats, nogil=True, num_threads=threads, schedule="static"):
        list_weights(tables, row * width, starts[row], starts[row + 1], columns, weights)
    return starts.base, columns.base, weights.base
