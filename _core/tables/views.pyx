"""A column of Arrow string views to label codes, read in place through Arrow's C stream interface."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from cython.parallel cimport prange

include "dictionary.pxi"
include "fresh.pxi"

cdef extern from "views.h" nogil:
    ctypedef struct Recent "fp_recent":
        uint64_t views[1][2]
    int fp_lowest_bit(uint64_t word)
    void fp_remember(Recent* recent, const void* view, int32_t code)
    uint64_t fp_recall(const Recent* recent, const void* views, int32_t* codes, Py_ssize_t n)

cdef enum:
    MAX_THREADS = 8
    ROWS_PER_THREAD = 131072

cdef struct ArrowSchema:
    const char* format
    const char* name
    const char* metadata
    int64_t flags, n_children
    void* children
    void* dictionary
    void (*release)(ArrowSchema*) noexcept
    void* private_data

cdef struct ArrowArray:
    int64_t length, null_count, offset, n_buffers, n_children
    const uint8_t** buffers
    void* children
    void* dictionary
    void (*release)(ArrowArray*) noexcept
    void* private_data

cdef struct ArrowArrayStream:
    int (*get_schema)(ArrowArrayStream*, ArrowSchema*) noexcept
    int (*get_next)(ArrowArrayStream*, ArrowArray*) noexcept
    void* get_last_error
    void* release
    void* private_data

# A text of up to 12 bytes lies in the view itself, from `start` on.
cdef struct View:
    int32_t length, start, buffer, offset


cdef bint encode_rows(const ArrowArray* chunk, int64_t first, int64_t last, Texts* texts, Recent* recent,
                      int32_t* codes) noexcept nogil:
    cdef const uint8_t* valid = chunk.buffers[0] if chunk.null_count else NULL
    cdef const View* views = <const View*>chunk.buffers[1] + chunk.offset
    cdef const View* view
    cdef int64_t row, count
    cdef uint64_t left
    while first < last:
        count = min(<int64_t>64, last - first)
        if views[first].length > 12 and views[first + count - 1].length > 12:  # long texts are never recent
            left = ~(<uint64_t>0) >> (64 - count)
        else:
            left = fp_recall(recent, views + first, codes + first, count)
        for row in range(count if valid != NULL else 0):
            left |= <uint64_t>is_null(valid, chunk.offset + first + row) << row
        while left:
            row = first + fp_lowest_bit(left)
            left &= left - 1
            view = views + row
            if valid != NULL and is_null(valid, chunk.offset + row):
                codes[row] = code_of(texts, <const uint8_t*>view, 0, 16)
            elif view.length <= 12:
                codes[row] = code_of(texts, <const uint8_t*>&view.start, view.length, 12)
                fp_remember(recent, view, codes[row])
            else:
                codes[row] = code_of(texts, chunk.buffers[2 + view.buffer] + view.offset, view.length, 12)
            if codes[row] < 0:
                return False
        first += count
    return True


cdef inline bint is_null(const uint8_t* valid, int64_t at) noexcept nogil:
    return not (valid[at >> 3] >> (at & 7)) & 1


cdef class Share:
    """One thread's dictionary, for its part of every chunk."""

    cdef Dictionary dictionary
    cdef Recent recent

    def __cinit__(self):
        self.dictionary = Dictionary()
        # Every slot starts at code 0, whose view no text has yet: its length is negative.
        memset(self.recent.views, 255, 16)


cdef bint encode_chunk(const ArrowArray* chunk, list shares, int32_t* codes) except -1:
    cdef Py_ssize_t parts = max(1, min(len(shares), chunk.length // ROWS_PER_THREAD)), part, row
    cdef Texts* texts[MAX_THREADS]
    cdef Recent* recent[MAX_THREADS]
    cdef const int32_t[::1] renamed
    cdef int failed = 0
    cdef Share share
    for part in range(parts):
        share = shares[part]
        texts[part], recent[part] = &share.dictionary.texts, &share.recent
    for part in prange(parts, nogil=True, num_threads=parts):
        failed |= not encode_rows(chunk, chunk.length * part // parts, chunk.length * (part + 1) // parts,
                                  texts[part], recent[part], codes)
    for part in range(1, 0 if failed else parts):
        renamed = (<Share>shares[0]).dictionary.absorb((<Share>shares[part]).dictionary)
        for row in prange(chunk.length * part // parts, chunk.length * (part + 1) // parts, nogil=True,
                          num_threads=parts):
            codes[row] = renamed[codes[row]]
    return not failed


def distinct_texts(column, int threads=1):
    """Return a code for each row and the distinct texts, or None unless the column exports string views.

    A null counts as empty text.
    """
    capsule = column.__arrow_c_stream__()
    cdef ArrowArrayStream* stream = <ArrowArrayStream*>PyCapsule_GetPointer(capsule, "arrow_array_stream")
    cdef ArrowSchema schema
    cdef ArrowArray chunk
    if stream.get_schema(stream, &schema):
        return None
    cdef bint is_going = <bytes>schema.format == b"vu"
    schema.release(&schema)

    threads = min(threads, <int>MAX_THREADS, len(column) // ROWS_PER_THREAD)
    cdef list shares = [Share() for _ in range(max(1, threads))]
    cdef int32_t[::1] codes = fresh((len(column),), np.int32)
    cdef Py_ssize_t row = 0
    while is_going and stream.get_next(stream, &chunk) == 0 and chunk.release != NULL:
        is_going = chunk.length <= codes.shape[0] - row
        try:
            if is_going and chunk.length:
                is_going = encode_chunk(&chunk, shares, &codes[row])
                row += chunk.length
                # Where most rows have a text of their own, merging dictionaries costs more than it saves.
                if len((<Share>shares[0]).dictionary) > ROWS_PER_THREAD // 4:
                    del shares[1:]
        finally:
            chunk.release(&chunk)
    if not is_going or row != codes.shape[0]:
        return None
    return codes.base, [text.decode() for text in (<Share>shares[0]).dictionary.since(0)]
