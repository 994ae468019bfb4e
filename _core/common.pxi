# Included by the kernels of the linear model.
#
# Work is cut into `parts` whose number follows the data and never the threads, and the parts are added in
# order. So a result is the same to the last bit on any number of threads, and without OpenMP.

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

import numpy as np

include "fresh.pxi"

cdef extern from "vectors.h" nogil:
    const int FP_HAS_OPENMP, FP_HAS_ZERO, FP_IRREGULAR
    void fp_prefetch(const void* address)
    int fp_lowest_bit(uint64_t word)
    int fp_count_bits(uint64_t word)
    uint64_t fp_nonzero_bytes(const uint8_t* bytes)
    uint64_t fp_nonzero_values(const double* values, Py_ssize_t n)
    void fp_range32(const int32_t* values, Py_ssize_t n, int64_t* low, int64_t* high)
    void fp_range64(const int64_t* values, Py_ssize_t n, int64_t* low, int64_t* high)
    int fp_log_ratio(const double* top, const double* bottom, double* out, Py_ssize_t n)
    double fp_dot(const double* a, const double* b, Py_ssize_t n)
    double fp_sparse_dot(const double* x, const int32_t* index, const double* weight, Py_ssize_t count)
    void fp_sparse_add(double* x, const int32_t* index, const double* weight, Py_ssize_t count, double scale)
    void fp_subtract(const double* x, double centre, double* out, Py_ssize_t n)
    void fp_multiply(const double* a, const double* b, double* out, Py_ssize_t n)
    void fp_places(const int32_t* level, const int32_t* column, uint32_t origin, uint32_t width,
                   uint32_t* out, Py_ssize_t n)
    void fp_add_at(double* totals, const int32_t* places, const double* weights, Py_ssize_t n)
    void fp_rename(const int32_t* table, int64_t first, const int32_t* codes, int32_t* out, Py_ssize_t n)
    void fp_mark_between(const uint32_t* places, uint32_t low, uint32_t high, uint8_t* marks, Py_ssize_t n)
    void fp_prefetch_run(const void* address, Py_ssize_t size)
    double fp_sum(const double* x, Py_ssize_t n)
    void fp_add_to_rows(double* rows, Py_ssize_t stride, const int32_t* index, const double* weight,
                        Py_ssize_t count, double scale, const double* row, Py_ssize_t n)
    void fp_sum_of_rows(double* row, Py_ssize_t n, const double* rows, const int32_t* index,
                        const double* weight, Py_ssize_t count)

cdef enum:
    # Below this many steps, waking another thread costs more than it saves.
    STEPS_PER_THREAD = 32768


cdef inline Py_ssize_t cut(Py_ssize_t n, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    return <Py_ssize_t>(<int64_t>n * part // parts)


cdef inline int team(int threads, double steps) noexcept nogil:
    return <int>max(1.0, min(<double>threads, steps / <double>STEPS_PER_THREAD))


cdef inline Py_ssize_t count_parts(double steps, double scratch, Py_ssize_t max_parts) noexcept nogil:
    """Return a power of two, small enough that the parts' scratch costs less than the work itself."""
    cdef Py_ssize_t parts = 1
    while 2 * parts <= max_parts and 2 * parts * max(scratch, <double>STEPS_PER_THREAD) <= steps:
        parts *= 2
    return parts


cdef inline Py_ssize_t first_at_least(const int32_t[::1] ascending, Py_ssize_t start, Py_ssize_t stop,
                                      Py_ssize_t bound) noexcept nogil:
    cdef Py_ssize_t middle
    while start < stop:
        middle = (start + stop) >> 1
        if ascending[middle] < bound:
            start = middle + 1
        else:
            stop = middle
    return start


cdef inline Py_ssize_t cut_levels(const int32_t[::1] starts, Py_ssize_t part,
                                  Py_ssize_t parts) noexcept nogil:
    """Return the first level of a part, so that the parts hold about equal numbers of cells.

    Level i of a table has the cells starts[i]:starts[i + 1].
    """
    cdef Py_ssize_t levels = starts.shape[0] - 1
    return levels if part == parts else first_at_least(starts, 0, levels, cut(starts[levels], part, parts))


cdef inline void fold(double* partial, Py_ssize_t parts, Py_ssize_t size) noexcept nogil:
    """Add the later parts into the first, in order."""
    cdef Py_ssize_t part, k
    for part in range(1, parts):
        for k in range(size):
            partial[k] += partial[part * size + k]
