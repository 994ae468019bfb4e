# A symmetric matrix whose entries lie near the diagonal, stored as panels of PANEL columns.
#
# Panel k holds rows k * PANEL to ends[k], column by column, from values[offsets[k]]. The ends never decrease
# and fall between panels, so Cholesky's fill stays inside. A dense matrix is the case where every end is n.

from cpython.exc cimport PyErr_CheckSignals
from scipy.linalg.cython_blas cimport dgemm

cdef enum:
    PANEL = 64

# About a tenth of a second of arithmetic between two looks for Ctrl-C.
cdef double FLOPS_BETWEEN_SIGNALS = 2e9


cdef inline int panel_width(const int64_t[::1] ends, Py_ssize_t panel) noexcept nogil:
    return <int>min(<int64_t>PANEL, ends[panel] - panel * PANEL)


cdef inline int panel_height(const int64_t[::1] ends, Py_ssize_t panel) noexcept nogil:
    return <int>(ends[panel] - panel * PANEL)


cdef inline Py_ssize_t panels_reached(const int64_t[::1] ends, Py_ssize_t panel) noexcept nogil:
    return (ends[panel] + PANEL - 1) // PANEL


cdef inline Py_ssize_t column_origin(const int64_t[::1] offsets, const int64_t[::1] ends,
                                     Py_ssize_t column) noexcept nogil:
    """Return the place of entry (row, column), less row."""
    cdef Py_ssize_t panel = column // PANEL
    return offsets[panel] + (column - panel * PANEL) * panel_height(ends, panel) - panel * PANEL


cdef inline void gemm(const char* forms, int m, int n, int k, double alpha, const double* a, int lda,
                      const double* b, int ldb, double beta, double* c, int ldc) noexcept nogil:
    dgemm(<char*>forms, <char*>forms + 1, &m, &n, &k, &alpha, <double*>a, &lda, <double*>b, &ldb, &beta, c,
          &ldc)


cdef inline int spend(double* flops, double more) except -1 nogil:
    flops[0] += more
    if flops[0] > FLOPS_BETWEEN_SIGNALS:
        flops[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef inline int64_t[::1] by_reach(const int32_t[::1] starts, const int32_t[::1] columns, Py_ssize_t width):
    """Order the levels, which all have cells, by their last column: neighbours then work on the same rows."""
    cdef int64_t[::1] cursor = np.zeros(width + 1, np.int64), order = np.empty(starts.shape[0] - 1, np.int64)
    cdef Py_ssize_t level, column
    with nogil:
        for level in range(order.shape[0]):
            cursor[columns[starts[level + 1] - 1] + 1] += 1
        for column in range(width):
            cursor[column + 1] += cursor[column]
        for level in range(order.shape[0]):
            column = columns[starts[level + 1] - 1]
            order[cursor[column]] = level
            cursor[column] += 1
    return order
