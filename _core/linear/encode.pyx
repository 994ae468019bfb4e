"""Labels to integer codes, in order of first appearance."""

from cpython.dict cimport PyDict_GetItemWithError
from cpython.ref cimport PyObject
from libc.string cimport memcmp, memcpy

include "common.pxi"

cdef enum:
    CHUNK = 1024


cdef inline uint64_t scramble(const uint8_t* label, Py_ssize_t size) noexcept nogil:
    cdef uint64_t state = 0, word
    cdef Py_ssize_t at = 0
    while at + 8 <= size:
        memcpy(&word, label + at, 8)
        state = (state ^ word ^ (state >> 29)) * 0x9E3779B97F4A7C15ULL
        at += 8
    while at < size:
        state = (state ^ label[at] ^ (state >> 29)) * 0x9E3779B97F4A7C15ULL
        at += 1
    return ((state ^ (state >> 32)) * 0x9E3779B97F4A7C15ULL) >> 32


cdef inline Py_ssize_t find_slot(const uint8_t* label, Py_ssize_t size, const int32_t[::1] slots,
                                 const uint8_t[:, ::1] known) noexcept nogil:
    cdef Py_ssize_t mask = slots.shape[0] - 1, slot = scramble(label, size) & mask
    while slots[slot] >= 0 and memcmp(&known[slots[slot], 0], label, size):
        slot = (slot + 1) & mask
    return slot


cdef inline Py_ssize_t encode_rows(const uint8_t[:, ::1] labels, Py_ssize_t size, Py_ssize_t row,
                                   int32_t[::1] slots, uint8_t[:, ::1] known, Py_ssize_t* count,
                                   int32_t[::1] codes) noexcept nogil:
    cdef Py_ssize_t slot
    while row < labels.shape[0] and count[0] < known.shape[0]:
        slot = find_slot(&labels[row, 0], size, slots, known)
        if slots[slot] < 0:
            slots[slot] = <int32_t>count[0]
            memcpy(&known[count[0], 0], &labels[row, 0], size)
            count[0] += 1
        codes[row] = slots[slot]
        row += 1
    return row


def distinct_rows(const uint8_t[:, ::1] labels):
    """Return a code for each row of bytes, and the distinct rows."""
    cdef Py_ssize_t size = labels.shape[1], row = 0, count = 0, capacity = 256, code
    cdef int32_t[::1] codes = fresh((labels.shape[0],), np.int32), slots
    cdef uint8_t[:, ::1] known = np.empty((0, size), np.uint8)
    while row < labels.shape[0]:
        capacity *= 4
        known = np.concatenate([known.base, np.empty((capacity - count, size), np.uint8)])
        slots = np.full(4 * capacity, -1, np.int32)
        with nogil:
            for code in range(count):
                slots[find_slot(&known[code, 0], size, slots, known)] = <int32_t>code
            if size == 8:  # a constant size turns the comparison into one instruction
                row = encode_rows(labels, 8, row, slots, known, &count, codes)
            else:
                row = encode_rows(labels, size, row, slots, known, &count, codes)
    return codes.base, known.base[:count]


def distinct_objects(list labels):
    """Return a code for each object, and the distinct objects."""
    cdef int32_t[::1] codes = np.empty(len(labels), np.int32)
    cdef dict known = {}
    cdef Py_ssize_t row
    cdef PyObject* found
    for row in range(len(labels)):
        found = PyDict_GetItemWithError(known, labels[row])
        if found == NULL:
            codes[row] = len(known)
            known[labels[row]] = codes[row]
        else:
            codes[row] = <object>found
    return codes.base, list(known)


cdef bint look_up_rows(const int32_t[::1] table, const int32_t[::1] codes, int64_t first, Py_ssize_t start,
                       Py_ssize_t stop, int32_t[::1] out) noexcept nogil:
    cdef Py_ssize_t end
    cdef int64_t low, high
    while start < stop:
        end = min(stop, start + CHUNK)
        fp_range32(&codes[start], end - start, &low, &high)
        if low < first or high - first >= table.shape[0]:
            return False
        fp_rename(&table[0], first, &codes[start], &out[start], end - start)
        start = end
    return True


def look_up(const int32_t[::1] table, const int32_t[::1] codes, int64_t first, int32_t[::1] out,
            int threads=1):
    """Set out to table[codes - first]. numpy's take would first widen every code to 64 bits."""
    cdef Py_ssize_t n = codes.shape[0], part, parts = team(threads, n / 4)
    cdef int failed = 0
    if out.shape[0] != n:
        raise IndexError("the codes and the room for their entries differ in length")
    for part in prange(parts, nogil=True, num_threads=parts):
        failed |= not look_up_rows(table, codes, first, cut(n, part, parts), cut(n, part + 1, parts), out)
    if failed:
        raise IndexError("a code has no entry in the table")


cdef void mark_rows(const int32_t[::1] codes, int64_t first, Py_ssize_t start, Py_ssize_t stop,
                    uint8_t[::1] seen) noexcept nogil:
    cdef Py_ssize_t end, row, a, b, c, d
    cdef int64_t low, high
    while start < stop:
        row, end = start, min(stop, start + CHUNK)
        fp_range32(&codes[start], end - start, &low, &high)
        if low == high:
            row = end - 1
        elif first <= low and high - first < seen.shape[0]:
            while row + 4 <= end:  # four are read first, as in fp_add_at
                a, b, c, d = codes[row], codes[row + 1], codes[row + 2], codes[row + 3]
                seen[a - first], seen[b - first], seen[c - first], seen[d - first] = 1, 1, 1, 1
                row += 4
        for row in range(row, end):
            if 0 <= codes[row] - first < seen.shape[0]:
                seen[codes[row] - first] = 1
        start = end


def occurring(const int32_t[::1] codes, int64_t first, Py_ssize_t size, int threads=1):
    """Tell which of the codes from first to first + size - 1 occur."""
    cdef Py_ssize_t n = codes.shape[0], part, parts = team(threads, (n - size) / 4)
    cdef uint8_t[:, ::1] seen = np.zeros((parts, size + CACHE_LINE), np.uint8)
    for part in prange(parts, nogil=True, num_threads=parts):
        mark_rows(codes, first, cut(n, part, parts), cut(n, part + 1, parts), seen[part])
    return seen.base[:, :size].any(axis=0)


def drawn_rows(const int32_t[::1] codes, int64_t first, const double[::1] shares):
    """Return the indices of a share of each level's rows. A row's draw is a hash of its index."""
    cdef const uint64_t[::1] limits = (np.clip(shares, 0, 1) * 2.0**32).astype(np.uint64)
    cdef Py_ssize_t n = codes.shape[0], word, row, stop, count = 0
    cdef int64_t[::1] rows = np.empty(n, np.int64)
    cdef uint64_t draw, drawn
    cdef int64_t low, high
    if n:
        fp_range32(&codes[0], n, &low, &high)
        if low < first or high - first >= limits.shape[0]:
            raise IndexError("a code has no share")
    with nogil:
        for word in range((n + 63) >> 6):  # 64 rows make a word of bits, with no branch to mispredict
            stop, drawn = min(n, 64 * word + 64), 0
            for row in range(stop - 1, 64 * word - 1, -1):
                draw = <uint64_t>(row + 1) * 0x9E3779B97F4A7C15ULL
                draw = ((draw ^ (draw >> 31)) * 0xBF58476D1CE4E5B9ULL) >> 32
                drawn = 2 * drawn + (draw < limits[codes[row] - first])
            while drawn:
                rows[count] = 64 * word + fp_lowest_bit(drawn)
                drawn &= drawn - 1
                count += 1
    return rows.base[:count].copy()
