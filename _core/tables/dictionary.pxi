# Texts of any length to integer codes: a hash table with open addressing, never more than half full.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy, memset

import numpy as np

cdef uint64_t FIRST_BYTES[9]
for _length in range(9):
    FIRST_BYTES[_length] = 0
    memset(&FIRST_BYTES[_length], 255, _length)

cdef struct Slot:
    uint64_t key  # the text itself up to 8 bytes, and a hash beyond
    int32_t length
    int32_t entry  # the code plus one; 0 in an empty slot

cdef struct Texts:
    Slot* slots
    Py_ssize_t* ends  # text k is store[ends[k]:ends[k + 1]]
    uint8_t* store
    Py_ssize_t count, n_slots, capacity


cdef inline Py_ssize_t home(uint64_t key, Py_ssize_t n_slots) noexcept nogil:
    return <Py_ssize_t>(((key ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL) >> 33) & (n_slots - 1)


cdef bint grow(Texts* texts) noexcept nogil:
    cdef Py_ssize_t n_slots = max(256, 4 * texts.n_slots), old, at
    cdef Py_ssize_t* ends = <Py_ssize_t*>realloc(texts.ends, (n_slots // 2 + 2) * sizeof(Py_ssize_t))
    if ends == NULL:
        return False
    texts.ends, ends[0] = ends, 0
    cdef Slot* slots = <Slot*>calloc(n_slots, sizeof(Slot))
    if slots == NULL:
        return False
    for old in range(texts.n_slots):
        if texts.slots[old].entry:
            at = home(texts.slots[old].key, n_slots)
            while slots[at].entry:
                at = (at + 1) & (n_slots - 1)
            slots[at] = texts.slots[old]
    free(texts.slots)
    texts.slots, texts.n_slots = slots, n_slots
    return True


cdef int32_t add(Texts* texts, Slot* slot, uint64_t key, const uint8_t* text,
                 Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t used = texts.ends[texts.count]
    cdef uint8_t* store
    if used + length >= texts.capacity:
        store = <uint8_t*>realloc(texts.store, 2 * (used + length) + 64)
        if store == NULL:
            return -1
        texts.store, texts.capacity = store, 2 * (used + length) + 64
    memcpy(texts.store + used, text, length)
    texts.count += 1
    texts.ends[texts.count] = used + length
    slot.key, slot.length, slot.entry = key, <int32_t>length, <int32_t>texts.count
    return -1 if 2 * texts.count >= texts.n_slots and not grow(texts) else <int32_t>texts.count - 1


cdef inline int32_t code_of(Texts* texts, const uint8_t* text, Py_ssize_t length,
                            Py_ssize_t readable) noexcept nogil:
    """Return the text's code, entering it if it is new, or -1 where memory has run out."""
    # The usual case alone is here, so that it is inlined: a short text that has been met before.
    cdef uint64_t key
    cdef Py_ssize_t at
    if length <= 8 <= readable:
        memcpy(&key, text, 8)
        key &= FIRST_BYTES[length]
        at = home(key, texts.n_slots)
        while texts.slots[at].entry:
            if texts.slots[at].key == key and texts.slots[at].length == length:
                return texts.slots[at].entry - 1
            at = (at + 1) & (texts.n_slots - 1)
    return search(texts, text, length, readable)


cdef int32_t search(Texts* texts, const uint8_t* text, Py_ssize_t length, Py_ssize_t readable) noexcept nogil:
    cdef uint64_t key = 0, word
    cdef Py_ssize_t at = 0
    cdef Slot* slot
    if length > 8:
        while at + 8 < length:
            memcpy(&word, text + at, 8)
            key = (key ^ word ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL
            at += 8
        memcpy(&word, text + length - 8, 8)
        key ^= word ^ (key >> 29)
    elif readable >= 8:
        memcpy(&word, text, 8)
        key = word & FIRST_BYTES[length]
    else:
        memcpy(&key, text, length)
    at = home(key, texts.n_slots)
    while True:
        slot = texts.slots + at
        if slot.entry == 0:
            return add(texts, slot, key, text, length)
        if slot.key == key and slot.length == length:
            if length <= 8 or memcmp(texts.store + texts.ends[slot.entry - 1], text, length) == 0:
                return slot.entry - 1
        at = (at + 1) & (texts.n_slots - 1)


cdef class Dictionary:
    """Distinct runs of bytes, coded in order of first appearance."""

    cdef Texts texts

    def __cinit__(self):
        if not grow(&self.texts):
            raise MemoryError

    def __dealloc__(self):
        free(self.texts.slots)
        free(self.texts.ends)
        free(self.texts.store)

    def __len__(self):
        return self.texts.count

    def since(self, Py_ssize_t first):
        """Return the texts from the code first onwards."""
        cdef Py_ssize_t* ends = self.texts.ends
        cdef Py_ssize_t k
        return [(<char*>self.texts.store)[ends[k]:ends[k + 1]] for k in range(max(first, 0), len(self))]

    def absorb(self, Dictionary other not None):
        """Enter another's texts, and return the code here of each."""
        cdef Texts* theirs = &other.texts
        cdef int32_t[::1] codes = np.empty(theirs.count, np.int32)
        cdef Py_ssize_t k, start
        for k in range(theirs.count):
            start = theirs.ends[k]
            codes[k] = code_of(
                &self.texts, theirs.store + start, theirs.ends[k + 1] - start,
                theirs.ends[theirs.count] - start,
            )
            if codes[k] < 0:
                raise MemoryError
        return codes.base
