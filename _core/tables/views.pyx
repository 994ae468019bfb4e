"""A column of Arrow string views to label codes, read in place through Arrow's C stream interface."""

from cpython.pycapsule cimport PyCapsule_GetPointer

include "dictionary.pxi"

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


cdef bint encode_chunk(const ArrowArray* chunk, Texts* texts, int32_t* codes) noexcept nogil:
    cdef const uint8_t* valid = chunk.buffers[0] if chunk.null_count else NULL
    cdef const View* view
    cdef int64_t row, at
    for row in range(chunk.length):
        at = chunk.offset + row
        view = <const View*>chunk.buffers[1] + at
        if valid != NULL and not (valid[at >> 3] >> (at & 7)) & 1:
            codes[row] = code_of(texts, <const uint8_t*>view, 0, 16)
        elif view.length <= 12:
            codes[row] = code_of(texts, <const uint8_t*>&view.start, view.length, 12)
        else:
            codes[row] = code_of(texts, chunk.buffers[2 + view.buffer] + view.offset, view.length, 12)
        if codes[row] < 0:
            return False
    return True


def distinct_texts(column):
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

    cdef Dictionary dictionary = Dictionary()
    cdef int32_t[::1] codes = np.empty(len(column), np.int32)
    cdef Py_ssize_t row = 0
    while is_going and stream.get_next(stream, &chunk) == 0 and chunk.release != NULL:
        is_going = chunk.length <= codes.shape[0] - row
        if is_going and chunk.length:
            with nogil:
                is_going = encode_chunk(&chunk, &dictionary.texts, &codes[row])
            row += chunk.length
        chunk.release(&chunk)
    if not is_going or row != codes.shape[0]:
        return None
    return codes.base, [text.decode() for text in dictionary.since(0)]
