"""Two factors whose whole table fits in the cache: every step of the solve in one call.

On such a table the general path spends more time between its kernels than inside them. The algebra is the
same, and so is the solution picked: the heaviest column of each component is held at zero. BLAS is not
called: after an idle moment, waking it and setting its threads take as long as the arithmetic.
"""

from libc.math cimport INFINITY, NAN
from libc.stdlib cimport calloc, free

include "common.pxi"

cdef extern from "cached.h" nogil:
    void fp_subtract_square(double* h, Py_ssize_t stride, const double* row, Py_ssize_t first,
                            Py_ssize_t stop, double scale)


cdef struct Factor:
    const int64_t* codes
    int size
    double* weights
    double* effects  # the weighted sums of y, until they are solved for


cdef inline int padded(int size) noexcept nogil:
    return (size + 7) & ~7


cdef int count_used(Factor factor) noexcept nogil:
    cdef int level, used = 0
    for level in range(factor.size):
        used += factor.weights[level] > 0
    return used


cdef int hold_heaviest(double* h, Factor columns, double* seen, double* stack) noexcept nogil:
    """Anchor each component of H at its first heaviest column. Return their number."""
    cdef int m = columns.size, stride = padded(m), first, top, j, k, best, found = 0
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
                if not seen[k] and h[min(j, k) * stride + max(j, k)] != 0:
                    seen[k], stack[top] = 1, k
                    top += 1
        # A column with no row is a component of its own, which solves to zero.
        h[best * stride + best] += columns.weights[best] if columns.weights[best] > 0 else 1
        found += columns.weights[best] > 0
    return found


cdef bint solve_in_place(double* h, int m, double min_pivot, double* before, double* x) noexcept nogil:
    """Factorise the upper triangle of h and solve for x, unless a pivot is too small."""
    cdef int stride = padded(m), j, k
    cdef double* row
    cdef double share
    for j in range(m):
        before[j] = h[j * stride + j]
    for j in range(m):
        row = h + j * stride
        if not row[j] >= min_pivot * before[j] > 0:
            return False
        fp_subtract_square(h, stride, row, j + 1, m, 1 / row[j])
        share = x[j] / row[j]
        for k in range(j + 1, m):
            x[k] -= share * row[k]
    for j in range(m - 1, -1, -1):
        row = h + j * stride
        x[j] = (x[j] - fp_dot(row + j + 1, x + j + 1, m - j - 1)) / row[j]
    return True


cdef int eliminate(Factor absorbed, Factor columns, const double[::1] y, const double[::1] weights,
                   double min_pivot, double* table) noexcept nogil:
    """Turn the sums into effects. Return the number of components, or 0 if a pivot is too small."""
    cdef int n = absorbed.size, m = columns.size, stride = padded(m), i, j, k, components
    cdef double below, weight = 1
    cdef double* h = table + n * stride
    cdef double* diagonal = h + m * stride
    cdef Py_ssize_t row
    for i in range(n):
        absorbed.effects[i] = absorbed.effects[i] / absorbed.weights[i] if absorbed.weights[i] > 0 else 0
    for row in range(y.shape[0]):
        if weights.shape[0]:
            weight = weights[row]
        table[absorbed.codes[row] * stride + columns.codes[row]] += weight
        columns.effects[columns.codes[row]] -= weight * absorbed.effects[absorbed.codes[row]]
    for i in range(n):
        if absorbed.weights[i] > 0:
            fp_subtract_square(h, stride, table + i * stride, 0, m, 1 / absorbed.weights[i])
    for j in range(m):  # each row of H sums to zero, which gives the diagonal with no cancellation
        below = 0
        for k in range(j + 1, m):
            diagonal[k] -= h[j * stride + k]
            below += h[j * stride + k]
        h[j * stride + j] = diagonal[j] - below
    components = hold_heaviest(h, columns, diagonal + m, diagonal + 2 * m)
    if not solve_in_place(h, m, min_pivot, diagonal, columns.effects):
        return 0
    for i in range(n):
        if absorbed.weights[i] > 0:
            absorbed.effects[i] -= fp_dot(table + i * stride, columns.effects, m) / absorbed.weights[i]
        else:
            absorbed.effects[i] = NAN
    for j in range(m):
        if columns.weights[j] == 0:
            columns.effects[j] = NAN
    return components


def solve_two(const int64_t[::1] first, const int64_t[::1] second, const double[::1] y,
              const double[::1] weights, Py_ssize_t max_cells, double min_pivot):
    """Return both factors' effects by code, the rows, the rank and the RSS. Empty weights are all 1.

    Returns None where the table or H exceeds max_cells, and for anything irregular, which the general path
    handles or explains.
    """
    cdef Py_ssize_t n = y.shape[0], row, kept = 0
    cdef int64_t max_first = 0, max_second = 0, signs = 0
    if not 0 < n == first.shape[0] == second.shape[0] or weights.shape[0] not in (0, n):
        return None
    for row in range(n):
        max_first, max_second = max(max_first, first[row]), max(max_second, second[row])
        signs |= first[row] | second[row]
    if signs < 0 or (max_first + 1.0) * (max_second + 1.0) > max_cells:
        return None

    cdef double[:, ::1] sums = np.zeros((2, max_first + max_second + 2))
    cdef Factor a = Factor(&first[0], <int>max_first + 1, &sums[0, 0], &sums[1, 0])
    cdef Factor b = Factor(&second[0], <int>max_second + 1, &sums[0, a.size], &sums[1, a.size])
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
    if <double>b.size * b.size > max_cells:
        return None

    cdef double* scratch = <double*>calloc((<size_t>a.size + b.size + 4) * padded(b.size), sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        components = eliminate(a, b, y, weights, min_pivot, scratch + (-<size_t>scratch & 63) // 8)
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
    return [effects[:max_first + 1], effects[max_first + 1:]], kept, used - components, rss
