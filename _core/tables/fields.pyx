"""Delimited text to label codes and numbers, in one pass that checks every row's width and knows its line.

Nothing is interpreted here but plain numbers. Any other cell is entered, byte for byte, in a Dictionary, so
that Python decodes, trims and judges each distinct text once.
"""

from libc.math cimport NAN

include "dictionary.pxi"

cdef extern from "fields.h" nogil:
    int fp_lowest_bit(uint64_t word)
    uint64_t fp_marks(const uint8_t* bytes, uint8_t separator)
    bint fp_scale(int64_t digits, int exponent, double* value)

cpdef enum Stop:
    DONE, RAGGED, OPEN_QUOTE, STRAY_QUOTE, TOO_LONG, NO_MEMORY

cdef enum:
    LF = 10
    CR = 13
    QUOTE = 34
    SPACE = 32

cdef struct Cursor:
    const uint8_t* data
    Py_ssize_t size, base
    uint64_t marks
    uint8_t separator


cdef Py_ssize_t count_line_ends(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    """Count CR and LF alike. The inner sum fits a byte, which lets the compiler add 16 at a time."""
    cdef Py_ssize_t total = 0, start, at
    cdef uint8_t some
    for start in range(0, size, 240):
        some = 0
        for at in range(start, min(start + 240, size)):
            some += (data[at] == LF) | (data[at] == CR)
        total += some
    return total


cdef inline Py_ssize_t next_mark(Cursor* cursor) noexcept nogil:
    """Return the place of the next separator, quote or line end, or the size where none is left."""
    cdef uint8_t last[64]
    while cursor.marks == 0:
        cursor.base += 64
        if cursor.base + 64 <= cursor.size:
            cursor.marks = fp_marks(cursor.data + cursor.base, cursor.separator)
        elif cursor.base < cursor.size:
            memset(last, 0, 64)
            memcpy(last, cursor.data + cursor.base, cursor.size - cursor.base)
            cursor.marks = fp_marks(last, cursor.separator)
        else:
            return cursor.size
    cdef Py_ssize_t at = cursor.base + fp_lowest_bit(cursor.marks)
    cursor.marks &= cursor.marks - 1
    return at


cdef inline Py_ssize_t pass_separators(Cursor* cursor, int32_t* starts, Py_ssize_t last,
                                       Py_ssize_t* cells) noexcept nogil:
    """Note where cells start, up to the next mark that is no separator, and return that mark's place.

    Cells beyond last all go to starts[last]. The state is copied so that it stays in registers.
    """
    cdef const uint8_t* data = cursor.data
    cdef uint64_t marks = cursor.marks
    cdef Py_ssize_t base = cursor.base, count = cells[0], at
    cdef uint8_t separator = cursor.separator
    while True:
        if marks:
            at = base + fp_lowest_bit(marks)
            marks &= marks - 1
        else:
            cursor.marks = 0
            at = next_mark(cursor)
            marks, base = cursor.marks, cursor.base
        if data[at] != separator:
            cursor.marks, cells[0] = marks, count
            return at
        starts[min(count, last)] = <int32_t>(at + 1)
        count += 1


cdef inline Stop pass_quoted(Cursor* cursor, Py_ssize_t* line) noexcept nogil:
    cdef const uint8_t* data = cursor.data
    cdef Py_ssize_t at, first_line = line[0]
    while True:
        at = next_mark(cursor)
        if at >= cursor.size - 1:
            return OPEN_QUOTE
        if data[at] != QUOTE:
            line[0] += data[at] == LF or (data[at] == CR and data[at + 1] != LF)
        elif data[at + 1] == QUOTE:
            next_mark(cursor)
        elif line[0] == first_line or data[at + 1] in (cursor.separator, LF, CR):
            return DONE
        else:  # two stray quotes would swallow the rows between them
            return STRAY_QUOTE


cdef inline bint is_blank(const uint8_t* data, Py_ssize_t at, Py_ssize_t end,
                          uint8_t separator) noexcept nogil:
    while at < end and (data[at] <= SPACE or data[at] == separator or data[at] == QUOTE):
        at += 1
    return at >= end


cdef inline bint parse_number(const uint8_t* at, const uint8_t* end, int decimal,
                              double* value) noexcept nogil:
    """Read a plain number, or an empty cell as NaN. The byte at end is readable, and ends a cell."""
    cdef uint64_t digits = 0
    cdef int exponent = 0, written = 0
    while at < end and at[0] == SPACE:
        at += 1
    if end - at >= 2 and at[0] == QUOTE and (end - 1)[0] == QUOTE:
        at, end = at + 1, end - 1
    while at < end and (end - 1)[0] == SPACE:
        end -= 1
    if at == end:
        value[0] = NAN
        return True
    cdef bint negative = at[0] == c'-', downwards
    at += negative
    cdef const uint8_t* first = at
    while <uint8_t>(at[0] - c'0') < 10:
        digits = 10 * digits + (at[0] - c'0')
        at += 1
    cdef Py_ssize_t count = at - first
    if at < end and at[0] == decimal:
        at += 1
        while <uint8_t>(at[0] - c'0') < 10:
            digits = 10 * digits + (at[0] - c'0')
            at += 1
        exponent = <int>(count + 1 - (at - first))
        count -= exponent
    if count == 0:
        return False
    while count > 18 and (first[0] == c'0' or first[0] == decimal):
        count -= first[0] == c'0'
        first += 1
    if 2 <= end - at <= 5 and (at[0] | 32) == c'e':
        downwards = at[1] == c'-'
        at += 1 + (end - at > 2 and (downwards or at[1] == c'+'))
        while <uint8_t>(at[0] - c'0') < 10:
            written = 10 * written + (at[0] - c'0')
            at += 1
        exponent += -written if downwards else written
    if at != end or count > 18 or not fp_scale(<int64_t>digits, exponent, value):
        return False
    if negative:
        value[0] = -value[0]
    return True


def split(const uint8_t[::1] block, shape, const int32_t[::1] labels, const int32_t[::1] numbers,
          int decimal):
    """Read the columns at these places from whole lines, up to the first row that is amiss.

    decimal is the mark's byte, or -1 to leave every number with a mark to Python. The result is described
    by delimited.SplitBlock, and shape by csv_dialect.RowShape.
    """
    cdef Py_ssize_t named = shape.named, width = shape.width, widest = shape.widest, longest = shape.longest
    cdef bytes header_bytes = shape.header
    cdef const char* header = header_bytes
    cdef Py_ssize_t header_size = len(header_bytes), size = block.shape[0], k
    cdef Py_ssize_t n_labels = labels.shape[0], n_numbers = numbers.shape[0]
    cdef uint8_t separator = shape.separator, byte
    if not (0 < size < 2**31 and block[size - 1] in (LF, CR) and 0 < named <= width <= widest):
        raise ValueError("a block is whole lines, and a row has at least one cell")
    places = np.concatenate([labels, numbers])
    if separator == 0 or chr(separator).isalnum() or (places < 0).any() or (places >= named).any():
        raise ValueError("the separator or a column is out of range")

    cdef const uint8_t* data = &block[0]
    cdef Py_ssize_t capacity
    with nogil:
        # A row that is kept has its separators, a line end and something else.
        capacity = min(count_line_ends(data, size), size // (named + 1)) + 1
    cdef int32_t[:, ::1] codes = np.empty((n_labels, capacity), np.int32)
    cdef double[:, ::1] values = np.empty((n_numbers, capacity))
    cdef int32_t[:, :, ::1] odd = np.empty((n_numbers, capacity, 2), np.int32)
    cdef int32_t[::1] n_odd = np.zeros(n_numbers, np.int32), lines = np.empty(capacity, np.int32)
    cdef int32_t[::1] starts = np.empty(widest + 2, np.int32)
    cdef list dictionaries = [Dictionary() for _ in range(n_labels + n_numbers)]
    cdef size_t[::1] texts = np.empty(len(dictionaries), np.uintp)
    for k in range(len(dictionaries)):
        texts[k] = <size_t>&(<Dictionary>dictionaries[k]).texts

    cdef Cursor cursor = Cursor(data, size, -64, 0, separator)
    cdef Py_ssize_t start = 0, row = 0, line = 0, row_line = 0, cells = 0, at, cell, end
    cdef Py_ssize_t blank = 0, comments = 0, headers = 0, tall = 0
    cdef int32_t code
    cdef Stop stop = DONE
    with nogil:
        while start < size:
            starts[0], cell, cells, row_line = <int32_t>start, start, 1, line
            while True:
                at = pass_separators(&cursor, &starts[0], widest + 1, &cells)
                byte = data[at]
                if byte != QUOTE:
                    break
                cell = max(cell, starts[min(cells - 1, widest + 1)])
                while data[cell] == SPACE:
                    cell += 1
                if cell == at:
                    stop = pass_quoted(&cursor, &line)
                    if stop != DONE:
                        break
            if stop == DONE and at - start > longest:
                stop = TOO_LONG
            if stop != DONE:
                break
            end = at
            if byte == CR and at + 1 < size and data[at + 1] == LF:
                at = next_mark(&cursor)
            starts[min(cells, widest + 1)] = <int32_t>end + 1
            if is_blank(data, start, end, separator):
                blank += 1
            elif end - start == header_size and memcmp(data + start, header, header_size) == 0:
                headers += 1
            elif cells == width or (
                named <= cells <= widest and is_blank(data, starts[named], end, separator)
            ):
                for k in range(n_labels):
                    cell = starts[labels[k]]
                    code = code_of(
                        <Texts*>texts[k], data + cell, starts[labels[k] + 1] - 1 - cell, size - cell
                    )
                    codes[k, row] = code
                    if code < 0:
                        stop = NO_MEMORY
                for k in range(n_numbers):
                    cell, end = starts[numbers[k]], starts[numbers[k] + 1] - 1
                    if not parse_number(data + cell, data + end, decimal, &values[k, row]):
                        code = code_of(<Texts*>texts[n_labels + k], data + cell, end - cell, size - cell)
                        values[k, row], odd[k, n_odd[k], 0], odd[k, n_odd[k], 1] = NAN, <int32_t>row, code
                        n_odd[k] += 1
                        if code < 0:
                            stop = NO_MEMORY
                lines[row] = <int32_t>row_line
                tall += line != row_line
                row += 1
            elif data[start] == c'#' and (cells == 1 or data[start + 1] in (SPACE, c'#')):
                comments += 1
            else:
                stop = RAGGED
            if stop != DONE:
                break
            start, line = at + 1, line + 1
    if stop == NO_MEMORY:
        raise MemoryError
    return (
        row,
        lines.base[:row],
        [(codes.base[k, :row], dictionaries[k]) for k in range(n_labels)],
        [
            (values.base[k, :row], odd.base[k, :n_odd[k]], dictionaries[n_labels + k])
            for k in range(n_numbers)
        ],
        (blank, comments, headers, tall),
        stop,
        start,
        line if stop == DONE else row_line,
        cells,
    )
