"""Two factors whose whole table fits in the cache: every step of the solve in one call.

On such a table the general path spends more time between its kernels than inside them. The algebra is the
same, and so is the solution picked: the heaviest column of each component is held at zero.
"""

from libc.math cimport INFINITY, NAN, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from scipy.linalg.cython_blas cimport dgemv, dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

import numpy as np


cdef struct Factor:
    const int64_t* codes
    int size
    double* weights
    double* effects  # the weighted sums of y, until they are solved for


cdef int count_used(Factor factor) noexcept nogil:
    cdef int level, used = 0
    for level in range(factor.size):
        used += factor.weights[level] > 0
    return used


cdef int hold_heaviest(double* h, Factor columns, double* seen, double* stack) noexcept nogil:
    """Anchor each component of H at its first heaviest column. Return their number."""
    cdef int m = columns.size, first, top, j, k, best, found = 0
    for first in range(m):
        if seen[first]:
            continue
        seen[first], stack[0], top, best = 1, first, 1, first
        while top:
            top -= 1
            j = <int>stack[top]
            if (columns.weights[j] > columns.weights[best]
                    or (columns.weights[j] == columns.weights[best] and j < best)):
                best = j
            for k in range(first, m):
                if not seen[k] and h[min(j, k) * m + max(j, k)] != 0:
                    seen[k], stack[top] = 1, k
                    top += 1
        # A column with no row is a component of its own, which solves to zero.
        h[best * m + best] += columns.weights[best] if columns.weights[best] > 0 else 1
        found += columns.weights[best] > 0
    return found


cdef int eliminate(Factor boats, Factor columns, const double[::1] y, const double[::1] weights,
                   double least_pivot, double* table) noexcept nogil:
    """Turn the sums into effects. Return the number of components, or 0 if a pivot is too small."""
    cdef int n = boats.size, m = columns.size, i, j, k, unit = 1, info = 0, components
    cdef double one = 1, minus = -1, zero = 0, root, below
    cdef double* h = table + n * m
    cdef double* diagonal = h + m * m
    cdef Py_ssize_t row
    for row in range(y.shape[0]):
        table[boats.codes[row] * m + columns.codes[row]] += weights[row] if weights.shape[0] else 1.0
    for i in range(n):
        if boats.weights[i] > 0:
            root = 1 / sqrt(boats.weights[i])
            boats.effects[i] *= root
            for j in range(m):
                table[i * m + j] *= root
    dsyrk(b"L", b"N", &m, &n, &minus, table, &m, &zero, h, &m)
    dgemv(b"N", &m, &n, &minus, table, &m, boats.effects, &unit, &one, columns.effects, &unit)
    for j in range(m):  # each row of H sums to zero, which gives the diagonal with no cancellation
        below = 0
        for k in range(j + 1, m):
            diagonal[k] -= h[j * m + k]
            below += h[j * m + k]
        h[j * m + j] = diagonal[j] - below
    components = hold_heaviest(h, columns, diagonal + m, diagonal + 2 * m)
    for j in range(m):
        diagonal[j] = h[j * m + j]
    dpotrf(b"L", &m, h, &m, &info)
    for j in range(m):
        if info or not h[j * m + j] ** 2 >= least_pivot * diagonal[j]:
            return 0
    dtrsv(b"L", b"N", b"N", &m, h, &m, columns.effects, &unit)
    dtrsv(b"L", b"T", b"N", &m, h, &m, columns.effects, &unit)
    dgemv(b"T", &m, &n, &minus, table, &m, columns.effects, &unit, &one, boats.effects, &unit)
    for i in range(n):
        boats.effects[i] = boats.effects[i] / sqrt(boats.weights[i]) if boats.weights[i] > 0 else NAN
    for j in range(m):
        if columns.weights[j] == 0:
            columns.effects[j] = NAN
    return components


def solve_two(const int64_t[::1] first, const int64_t[::1] second, const double[::1] y,
              const double[::1] weights, Py_ssize_t most_cells, double least_pivot):
    """Return both factors' effects by code, the rows, the rank and the RSS. Empty weights are all 1.

    Returns None where the table or H exceeds most_cells, and for anything irregular, which the general path
    handles or explains.
    """
    cdef Py_ssize_t n = y.shape[0], row, kept = 0
    cdef int64_t most_first = 0, most_second = 0, least = 0
    if not 0 < n == first.shape[0] == second.shape[0] or weights.shape[0] not in (0, n):
        return None
    for row in range(n):
        most_first, most_second = max(most_first, first[row]), max(most_second, second[row])
        least |= first[row] | second[row]
    if least < 0 or (most_first + 1.0) * (most_second + 1.0) > most_cells:
        return None

    cdef double[:, ::1] sums = np.zeros((2, most_first + most_second + 2))
    cdef Factor a = Factor(&first[0], <int>most_first + 1, &sums[0, 0], &sums[1, 0])
    cdef Factor b = Factor(&second[0], <int>most_second + 1, &sums[0, a.size], &sums[1, a.size])
    cdef double weight = 1, shift = y[0], heaviest = 0, rss = 0, residual
    cdef int components = 0, level
    for row in range(weights.shape[0]):
        if not 0 <= weights[row] < INFINITY:
            return None
        if weights[row] > heaviest:
            heaviest, shift = weights[row], y[row]
    for row in range(n):
        if weights.shape[0]:
            weight = weights[row]
        kept += weight > 0
        a.weights[first[row]] += weight
        b.weights[second[row]] += weight
        a.effects[first[row]] += weight * (y[row] - shift)
        b.effects[second[row]] += weight * (y[row] - shift)
    cdef int used = count_used(a) + count_used(b)
    if count_used(b) > count_used(a):
        a, b = b, a
    if <double>b.size * b.size > most_cells:
        return None

    cdef double* scratch = <double*>calloc((<size_t>a.size + b.size + 3) * b.size, sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        components = eliminate(a, b, y, weights, least_pivot, scratch)
        free(scratch)
        for row in range(n):
            if weights.shape[0]:
                weight = weights[row]
            if weight > 0:
                residual = y[row] - shift - a.effects[a.codes[row]] - b.effects[b.codes[row]]
                rss += weight * residual * residual
        for level in range(a.size):
            a.effects[level] += shift
    if components == 0 or not rss < INFINITY:
        return None
    effects = sums.base[1]
    return [effects[:most_first + 1], effects[most_first + 1:]], kept, used - components, rss
