"""From rows in any order to trips. The caller answers for the range of every code."""

from libc.stdint cimport int32_t

import numpy as np

ctypedef fused value_t:
    int32_t
    double


def one_value(const int32_t[::1] trip, const value_t[::1] values, value_t[::1] by_trip):
    """Fill by_trip, which starts negative, with each trip's last value; return whether its rows all agree."""
    cdef Py_ssize_t row
    cdef int differs = 0
    cdef value_t before
    with nogil:
        for row in range(trip.shape[0]):
            before = by_trip[trip[row]]
            differs |= (before >= 0) & (before != values[row])
            by_trip[trip[row]] = values[row]
    return not differs


def by_vessel(const int32_t[::1] trips, const int32_t[::1] vessel, const int32_t[::1] lengths,
              Py_ssize_t n_vessels):
    """Sort trips by vessel and then by length, which lets the processor foresee the fit's short loops."""
    cdef int32_t[::1] starts = np.zeros(8 * n_vessels + 9, np.int32), order = np.empty_like(trips)
    cdef Py_ssize_t k, key
    with nogil:
        for k in range(trips.shape[0]):
            starts[8 * <Py_ssize_t>vessel[trips[k]] + min(lengths[trips[k]], 7) + 1] += 1
        for key in range(1, starts.shape[0]):
            starts[key] += starts[key - 1]
        for k in range(trips.shape[0]):
            key = 8 * <Py_ssize_t>vessel[trips[k]] + min(lengths[trips[k]], 7)
            order[starts[key]] = trips[k]
            starts[key] += 1
    return order.base


def arrange(const int32_t[::1] order, const int32_t[::1] lengths, const int32_t[::1] trip,
            const int32_t[::1] stratum, const double[::1] time):
    """Return (times, strata, starts) of the trips in order. lengths counts each trip's rows."""
    cdef int32_t[::1] starts = np.zeros(order.shape[0] + 1, np.int32)
    cdef int32_t[::1] cursor = np.full(lengths.shape[0], -1, np.int32)
    cdef Py_ssize_t k, at
    with nogil:
        for k in range(order.shape[0]):
            cursor[order[k]] = starts[k]
            starts[k + 1] = starts[k] + lengths[order[k]]
    cdef int32_t[::1] strata = np.empty(starts[order.shape[0]], np.int32)
    cdef double[::1] times = np.empty(starts[order.shape[0]])
    with nogil:
        for k in range(trip.shape[0]):
            at = cursor[trip[k]]
            if at >= 0:
                strata[at], times[at] = stratum[k], time[k]
                cursor[trip[k]] += 1
    return times.base, strata.base, starts.base


def count(const int32_t[::1] codes, Py_ssize_t size):
    """Return np.bincount(codes, minlength=size) as int32, without its copy of the codes."""
    cdef int32_t[::1] counts = np.zeros(size, np.int32)
    cdef Py_ssize_t k
    with nogil:
        for k in range(codes.shape[0]):
            counts[codes[k]] += 1
    return counts.base
