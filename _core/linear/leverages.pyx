"""The rows' leverages, from the entries of an inverse."""

from libc.math cimport NAN

include "common.pxi"


def cell_values(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] values,
                const int32_t[::1] level, const int32_t[::1] column, int threads):
    """Return the value in each row's cell, or NaN where the table has no such cell."""
    if level.shape[0] != column.shape[0] or values.shape[0] != columns.shape[0]:
        raise ValueError("the columns must have one length")
    cdef double[::1] out = np.empty(level.shape[0])
    cdef Py_ssize_t row, at
    # Outside the loop's clause, where the checked build's test of `level` would not compile.
    threads = team(threads, 4.0 * level.shape[0])
    for row in prange(level.shape[0], nogil=True, num_threads=threads):
        out[row] = NAN
        if 0 <= level[row] < starts.shape[0] - 1:
            at = first_at_least(columns, starts[level[row]], starts[level[row] + 1], column[row])
            if at < starts[level[row] + 1] and columns[at] == column[row]:
                out[row] = values[at]
    return out.base
