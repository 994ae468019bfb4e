"""Counts and sums of residuals by class and by cell, for the diagnostics."""

from libc.stdint cimport int32_t, int64_t, uint8_t

import numpy as np


cdef inline Py_ssize_t class_of(double value, double low, double scale, Py_ssize_t count) noexcept nogil:
    """What lies outside the classes goes to the nearest, and NaN to the first."""
    cdef double place = (value - low) * scale
    place = place if place > 0 else 0
    return <Py_ssize_t>(place if place < count - 1 else count - 1)


cdef double scale_of(span, Py_ssize_t count) except -1:
    if count < 1 or span[1] < span[0]:
        raise ValueError("there must be a class, and the span must ascend")
    return count / (span[1] - span[0] or 1)


def class_counts(const double[::1] values, span, Py_ssize_t count):
    """Count the values in so many equal classes, from span[0] to span[1]."""
    cdef double low = span[0], scale = scale_of(span, count)
    cdef int64_t[::1] counts = np.zeros(count, np.int64)
    cdef Py_ssize_t row
    with nogil:
        for row in range(values.shape[0]):
            counts[class_of(values[row], low, scale, count)] += 1
    return counts.base


def in_classes(const double[::1] values, span, const uint8_t[::1] wanted):
    """Return the values whose class, as class_counts finds it, is wanted."""
    cdef Py_ssize_t count = wanted.shape[0], n_found = 0, row
    cdef double low = span[0], scale = scale_of(span, count)
    cdef double[::1] found = np.empty(values.shape[0])
    with nogil:
        for row in range(values.shape[0]):
            found[n_found] = values[row]
            n_found += wanted[class_of(values[row], low, scale, count)] != 0
    return found.base[:n_found]


def histogram(const double[::1] values, const double[::1] edges):
    """Count the values between evenly spaced edges. One on an edge goes above it, but for the last."""
    cdef Py_ssize_t count = edges.shape[0] - 1, row, at
    if count < 1:
        raise ValueError("there must be a class")
    cdef double scale = scale_of((edges[0], edges[count]), count)
    cdef int64_t[::1] counts = np.zeros(count, np.int64)
    with nogil:
        for row in range(values.shape[0]):
            at = class_of(values[row], edges[0], scale, count)
            # Rounding may put a value on the wrong side of an edge.
            if values[row] < edges[at] and at > 0:
                at -= 1
            elif values[row] >= edges[at + 1] and at < count - 1:
                at += 1
            counts[at] += 1
    return counts.base


def grid_counts(const double[::1] up, const double[::1] across, spans, shape):
    """Count the pairs of values in a grid of equal classes, of this shape and over these two spans."""
    if up.shape[0] != across.shape[0]:
        raise ValueError("the columns must have one length")
    cdef Py_ssize_t height = shape[0], width = shape[1], row
    cdef double bottom = spans[0][0], up_scale = scale_of(spans[0], height)
    cdef double left = spans[1][0], across_scale = scale_of(spans[1], width)
    cdef int64_t[:, ::1] counts = np.zeros((height, width), np.int64)
    with nogil:
        for row in range(up.shape[0]):
            counts[
                class_of(up[row], bottom, up_scale, height), class_of(across[row], left, across_scale, width)
            ] += 1
    return counts.base


def cell_moments(const double[::1] values, const int32_t[::1] first, const int32_t[::1] second, shape):
    """Return the count, the sum and the sum of squares in each cell of two factors: (*shape, 3)."""
    if not values.shape[0] == first.shape[0] == second.shape[0]:
        raise ValueError("the columns must have one length")
    cdef double[:, :, ::1] sums = np.zeros((shape[0], shape[1], 3))
    cdef double* cell
    cdef Py_ssize_t row
    with nogil:
        for row in range(values.shape[0]):
            if not (0 <= first[row] < sums.shape[0] and 0 <= second[row] < sums.shape[1]):
                with gil:
                    raise ValueError("a code is out of range")
            cell = &sums[first[row], second[row], 0]
            cell[0] += 1
            cell[1] += values[row]
            cell[2] += values[row] * values[row]
    return sums.base
