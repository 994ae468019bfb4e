# Counting rows in a table of one byte a cell.

cdef enum:
    CHUNK = 1024
    LOOK_AHEAD = 32  # rows between asking for a cell's memory and using it
    NEAR_BYTES = 262144  # a smaller table stays in the cache, and needs no asking


cdef inline Py_ssize_t count_one(uint8_t[::1] table, uint32_t place, int64_t[::1] carries,
                                 Py_ssize_t n_carries) noexcept nogil:
    # One byte a cell keeps the table in cache. A full byte carries 255 and restarts at 1, so it is never 0.
    table[place] += 1
    if table[place]:
        return n_carries
    table[place], carries[n_carries] = 1, place
    return n_carries + 1


cdef inline Py_ssize_t count_places(uint8_t[::1] table, const uint32_t* places, Py_ssize_t length,
                                    int64_t[::1] carries, Py_ssize_t n_carries) noexcept nogil:
    """places goes on for LOOK_AHEAD entries after its length. Return the number of carries."""
    cdef bint far = table.shape[0] > NEAR_BYTES
    cdef uint32_t a, b, c, d
    cdef Py_ssize_t i
    for i in range(0, length - 3, 4):
        a, b, c, d = places[i], places[i + 1], places[i + 2], places[i + 3]  # first, as in fp_add_at
        if far:
            fp_prefetch(&table[places[i + LOOK_AHEAD]])
            fp_prefetch(&table[places[i + LOOK_AHEAD + 1]])
            fp_prefetch(&table[places[i + LOOK_AHEAD + 2]])
            fp_prefetch(&table[places[i + LOOK_AHEAD + 3]])
        n_carries = count_one(table, a, carries, n_carries)
        n_carries = count_one(table, b, carries, n_carries)
        n_carries = count_one(table, c, carries, n_carries)
        n_carries = count_one(table, d, carries, n_carries)
    for i in range(length & ~3, length):
        n_carries = count_one(table, places[i], carries, n_carries)
    return n_carries


cdef inline uint64_t occupied(const uint8_t[:, ::1] tables, Py_ssize_t cell, Py_ssize_t left) noexcept nogil:
    cdef uint64_t mask = 0
    cdef Py_ssize_t part
    for part in range(tables.shape[0]):
        mask |= fp_nonzero_bytes(&tables[part, cell])
    return mask if left >= 64 else mask & ((<uint64_t>1 << left) - 1)
