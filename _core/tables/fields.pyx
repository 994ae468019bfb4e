"""Delimited text to label codes and numbers, in one pass that checks every row's width and knows its line.

Nothing is interpreted here but plain numbers. Any other cell is entered, byte for byte, in a Dictionary, so
that Python decodes, trims and judges each distinct text once.
"""

from cpython.bytearray cimport PyByteArray_FromStringAndSize
from libc.math cimport NAN

include "dictionary.pxi"

cdef extern from "fields.h" nogil:
    int fp_lowest_bit(uint64_t word)
    uint64_t fp_marks(const uint8_t* bytes, uint8_t separator)
    bint fp_scale(int64_t digits, int exponent, double* value)
    int64_t fp_line_ends(const uint8_t* data, int64_t size)

    ctypedef struct FpRowShape:
        int64_t width, longest, header_size
        const char* header
        uint8_t separator

    int64_t fp_usual_rows(const uint8_t* data, int64_t size, int64_t* start, FpRowShape shape,
                          int32_t* starts, int64_t stride, int64_t max_rows)
    int64_t fp_usual_numbers(const uint8_t* data, int64_t size, const int32_t* starts, int64_t stride,
                             int64_t first, int64_t n_rows, int decimal, double* values)

cpdef enum Stop:
    DONE, RAGGED, OPEN_QUOTE, STRAY_QUOTE, TOO_LONG

cdef enum:
    LF = 10
    CR = 13
    QUOTE = 34
    SPACE = 32
    # Rows are cut into cells until this many starts are noted, and then read a column at a time.
    STARTS_HELD = 1024
    # After a row that is not usual, so many more are not tried as such: often they all have quotes.
    ROWS_NOT_TRIED = 16

cdef struct Cursor:
    const uint8_t* data
    Py_ssize_t size, base
    uint64_t marks
    uint8_t separator

# The rows of a block, as far as they have been cut into cells.
cdef struct Progress:
    int64_t start  # of the next row
    Py_ssize_t line, row_line, cells  # the last two are those of a row that is amiss
    Py_ssize_t blank, comments, headers, tall
    Stop stop

# One column of some rows. A cell runs from starts[row * stride] to the byte before the next start.
cdef struct Column:
    const uint8_t* data
    Py_ssize_t size
    const int32_t* starts
    Py_ssize_t stride, n_rows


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


cdef bint parse_number(const uint8_t* at, const uint8_t* end, int decimal, double* value) noexcept nogil:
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


cdef bint cut_row(Cursor* cursor, Progress* progress, FpRowShape* shape, Py_ssize_t named, Py_ssize_t widest,
                  int32_t* starts) noexcept nogil:
    """Note where the cells of the next row start, whatever it is like, and tell whether it holds data."""
    cdef const uint8_t* data = cursor.data
    cdef Py_ssize_t start = progress.start, cell = start, cells = 1, at, end
    cdef bint is_kept = False
    starts[0] = <int32_t>start
    progress.row_line = progress.line
    while True:
        at = pass_separators(cursor, starts, widest + 1, &cells)
        if data[at] != QUOTE:
            break
        cell = max(cell, starts[min(cells - 1, widest + 1)])
        while data[cell] == SPACE:
            cell += 1
        if cell == at:
            progress.stop = pass_quoted(cursor, &progress.line)
            if progress.stop != DONE:
                break
    progress.cells = cells
    if progress.stop == DONE and at - start > shape.longest:
        progress.stop = TOO_LONG
    if progress.stop != DONE:
        return False
    end = at
    if data[at] == CR and at + 1 < cursor.size and data[at + 1] == LF:
        at = next_mark(cursor)
    starts[min(cells, widest + 1)] = <int32_t>end + 1
    if is_blank(data, start, end, shape.separator):
        progress.blank += 1
    elif end - start == shape.header_size and memcmp(data + start, shape.header, shape.header_size) == 0:
        progress.headers += 1
    elif cells == shape.width or (
        named <= cells <= widest and is_blank(data, starts[named], end, shape.separator)
    ):
        progress.tall += progress.line != progress.row_line
        is_kept = True
    elif data[start] == c'#' and (cells == 1 or data[start + 1] in (SPACE, c'#')):
        progress.comments += 1
    else:
        progress.stop = RAGGED
        return False
    progress.start = at + 1
    progress.line += 1
    return is_kept


cdef Py_ssize_t cut_rows(const uint8_t* data, Py_ssize_t size, Progress* progress, FpRowShape* shape,
                         Py_ssize_t named, Py_ssize_t widest, int32_t* starts, int32_t* lines,
                         Py_ssize_t max_rows) noexcept nogil:
    """Note the line and the cells of up to max_rows rows of data, and return how many there are."""
    cdef Py_ssize_t stride = widest + 2, n_rows = 0, n_usual, row
    cdef Cursor cursor
    while True:
        n_usual = fp_usual_rows(
            data, size, &progress.start, shape[0], starts + n_rows * stride, stride, max_rows - n_rows
        )
        for row in range(n_usual):
            lines[n_rows + row] = <int32_t>(progress.line + row)
        n_rows += n_usual
        progress.line += n_usual
        cursor = Cursor(data, size, progress.start - 64, 0, shape.separator)
        for _ in range(ROWS_NOT_TRIED):
            if n_rows == max_rows or progress.start >= size or progress.stop != DONE:
                return n_rows
            if cut_row(&cursor, progress, shape, named, widest, starts + n_rows * stride):
                lines[n_rows] = <int32_t>progress.row_line
                n_rows += 1


cdef bint read_labels(Column column, Texts* texts, int32_t* codes) noexcept nogil:
    """Code each cell, or return False where memory has run out."""
    cdef Py_ssize_t row, cell, end
    for row in range(column.n_rows):
        cell = column.starts[row * column.stride]
        end = column.starts[row * column.stride + 1] - 1
        codes[row] = code_of(texts, column.data + cell, end - cell, column.size - cell)
        if codes[row] < 0:
            return False
    return True


cdef bint read_numbers(Column column, int decimal, double* values, Py_ssize_t first_row, Texts* texts,
                       int32_t* odd, int32_t* n_odd) noexcept nogil:
    """Read each cell, and add the row and code of any that is no number to odd. False means no memory."""
    cdef Py_ssize_t row = 0, cell, end
    cdef int32_t code
    while True:
        row = fp_usual_numbers(
            column.data, column.size, column.starts, column.stride, row, column.n_rows, decimal, values
        )
        if row == column.n_rows:
            return True
        cell = column.starts[row * column.stride]
        end = column.starts[row * column.stride + 1] - 1
        if not parse_number(column.data + cell, column.data + end, decimal, &values[row]):
            code = code_of(texts, column.data + cell, end - cell, column.size - cell)
            if code < 0:
                return False
            values[row] = NAN
            odd[2 * n_odd[0]] = <int32_t>(first_row + row)
            odd[2 * n_odd[0] + 1] = code
            n_odd[0] += 1
        row += 1


def unfilled(Py_ssize_t size):
    """Return a bytearray to read into. Filling it with zeros would cost half as much as the read."""
    return PyByteArray_FromStringAndSize(NULL, size)


def split(const uint8_t[::1] block, shape, const int32_t[::1] labels, const int32_t[::1] numbers,
          int decimal):
    """Read the columns at these places from whole lines, up to the first row that is amiss.

    decimal is the mark's byte, or -1 to leave every number with a mark to Python. The result is described
    by delimited.SplitBlock, and shape by csv_dialect.RowShape.
    """
    cdef Py_ssize_t named = shape.named, width = shape.width, widest = shape.widest
    cdef bytes header_bytes = shape.header
    cdef Py_ssize_t size = block.shape[0], k
    cdef Py_ssize_t n_labels = labels.shape[0], n_numbers = numbers.shape[0]
    cdef uint8_t separator = shape.separator
    if not (0 < size < 2**31 and block[size - 1] in (LF, CR) and 0 < named <= width <= widest):
        raise ValueError("a block is whole lines, and a row has at least one cell")
    places = np.concatenate([labels, numbers])
    if separator == 0 or chr(separator).isalnum() or (places < 0).any() or (places >= named).any():
        raise ValueError("the separator or a column is out of range")

    cdef const uint8_t* data = &block[0]
    cdef Py_ssize_t capacity
    with nogil:
        # A row that is kept has its separators, a line end and something else.
        capacity = min(fp_line_ends(data, size), size // (named + 1)) + 1
    cdef int32_t[:, ::1] codes = np.empty((n_labels, capacity), np.int32)
    cdef double[:, ::1] values = np.empty((n_numbers, capacity))
    cdef int32_t[:, :, ::1] odd = np.empty((n_numbers, capacity, 2), np.int32)
    cdef int32_t[::1] n_odd = np.zeros(n_numbers, np.int32), lines = np.empty(capacity, np.int32)
    cdef Py_ssize_t stride = widest + 2, max_rows = max(STARTS_HELD // stride, 32 if stride < 1024 else 1)
    cdef int32_t[::1] starts = np.empty(max_rows * stride, np.int32)
    cdef list dictionaries = [Dictionary() for _ in range(n_labels + n_numbers)]
    cdef size_t[::1] texts = np.empty(len(dictionaries), np.uintp)
    for k in range(len(dictionaries)):
        texts[k] = <size_t>&(<Dictionary>dictionaries[k]).texts

    cdef FpRowShape usual = FpRowShape(width, shape.longest, len(header_bytes), header_bytes, separator)
    cdef Progress progress = Progress(0, 0, 0, 0, 0, 0, 0, 0, DONE)
    cdef Column column = Column(data, size, NULL, stride, 0)
    cdef Py_ssize_t row = 0
    cdef bint has_memory = True
    with nogil:
        while progress.start < size and progress.stop == DONE and has_memory:
            column.n_rows = cut_rows(
                data, size, &progress, &usual, named, widest, &starts[0], &lines[row], max_rows
            )
            for k in range(n_labels):
                column.starts = &starts[labels[k]]
                has_memory &= read_labels(column, <Texts*>texts[k], &codes[k, row])
            for k in range(n_numbers):
                column.starts = &starts[numbers[k]]
                has_memory &= read_numbers(
                    column, decimal, &values[k, row], row, <Texts*>texts[n_labels + k], &odd[k, 0, 0],
                    &n_odd[k],
                )
            row += column.n_rows
    if not has_memory:
        raise MemoryError
    return (
        row,
        lines.base[:row],
        [(codes.base[k, :row], dictionaries[k]) for k in range(n_labels)],
        [
            (values.base[k, :row], odd.base[k, :n_odd[k]], dictionaries[n_labels + k])
            for k in range(n_numbers)
        ],
        (progress.blank, progress.comments, progress.headers, progress.tall),
        progress.stop,
        progress.start,
        progress.line if progress.stop == DONE else progress.row_line,
        progress.cells,
    )
