"""Cholesky's factorisation of a sparse matrix in a given order, solves with it, and its inverse within it.

Columns are gathered into supernodes, each stored as a dense block over the rows that any of them has. A lone
column, such as a trip's, is worked entry by entry. Neighbours that share most of their rows go through BLAS,
so one method serves a million thin levels, a band and a dense corner.
"""

from libc.math cimport fabs, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

include "common.pxi"
include "panels.pxi"

cdef enum:
    WIDE = 96
    NARROW = 16
    LEAST_HEIGHT = 32  # of columns worth gathering: below it, the fill that gathering adds could spread

# One scattered update costs about as much as this many inside BLAS.
cdef double THIN_COST = 14.0
# Below this many updates, waking another thread costs more than it saves.
cdef double LEAST_SHARED = 5e5


cdef struct Listed:
    const int32_t* rows
    Py_ssize_t length


cdef inline void flush(double* values, Py_ssize_t count) noexcept nogil:
    """Fill decays along a chain, and arithmetic that underflows is far slower."""
    cdef Py_ssize_t p
    for p in range(count):
        values[p] = 0 if fabs(values[p]) < 1e-100 else values[p]


cdef void shared_gemm(const char* forms, int m, int n, int k, double alpha, const double* a, int lda,
                      const double* b, int ldb, double beta, double* c, int ldc, int threads) noexcept nogil:
    """Cut a large product in two by its rows, on any number of threads."""
    cdef int half = (m + 16) // 32 * 16, part
    cdef Py_ssize_t step = 1 if forms[0] == ord("N") else lda
    if m < 64 or <double>m * n * k < LEAST_SHARED:
        gemm(forms, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
        return
    for part in prange(2, num_threads=min(threads, 2)):
        gemm(forms, m - half if part else half, n, k, alpha, a + part * half * step, lda, b, ldb, beta,
             c + part * half, ldc)


cdef int ascending(const void* one, const void* other) noexcept nogil:
    return (<const int32_t*>one)[0] - (<const int32_t*>other)[0]


cdef class Structure:
    """Where the entries of L lie, for a matrix of n columns with entries at (rows, columns), on or below the
    diagonal. `places` gives each one's place among the `size` values."""

    cdef readonly Py_ssize_t n, size
    cdef readonly object places, diagonal
    cdef Py_ssize_t count, tallest
    cdef int32_t[::1] first, owner, pattern  # a supernode's pattern starts with its own columns
    cdef int64_t[::1] row_starts, value_starts
    # For the analysis alone.
    cdef int64_t[::1] entry_starts, marks
    cdef int32_t[::1] entry_rows, head, following
    cdef int64_t stamp
    cdef Py_ssize_t unbroken  # of the columns last listed: how many come before a new chain starts

    def __init__(self, Py_ssize_t n, const int32_t[::1] columns, const int32_t[::1] rows):
        cdef Py_ssize_t p, column = 0, lone_until = 0, width, height, node, at
        cdef double alone
        if rows.shape[0] != columns.shape[0] or n < 1:
            raise ValueError("every entry needs a row and a column")
        self.n, self.entry_starts = n, np.zeros(n + 2, np.int64)
        for p in range(rows.shape[0]):
            if not 0 <= columns[p] <= rows[p] < n:
                raise IndexError("an entry lies outside the lower triangle")
            self.entry_starts[columns[p] + 2] += 1
        for p in range(n):
            self.entry_starts[p + 2] += self.entry_starts[p + 1]
        cdef int64_t[::1] entries = np.empty(rows.shape[0], np.int64)
        self.entry_rows = np.empty(rows.shape[0], np.int32)
        for p in range(rows.shape[0]):
            at = self.entry_starts[columns[p] + 1]
            entries[at], self.entry_rows[at] = p, rows[p]
            self.entry_starts[columns[p] + 1] += 1

        self.first, self.owner = np.zeros(n + 1, np.int32), np.empty(n, np.int32)
        self.row_starts, self.value_starts = np.zeros(n + 1, np.int64), np.zeros(n + 1, np.int64)
        self.head, self.following = np.full(n, -1, np.int32), np.empty(n, np.int32)
        self.marks, self.pattern = np.zeros(n, np.int64), np.empty(2 * n + rows.shape[0], np.int32)
        cdef int32_t[::1] below = np.empty(n + 1, np.int32), position = np.empty(n, np.int32)
        cdef int64_t[::1] places = np.empty(rows.shape[0], np.int64), diagonal = np.empty(n, np.int64)
        while column < n:
            width = 1
            if column >= lone_until:
                width = self.worth_gathering(column, WIDE, &below[0])
                if width == 1:
                    width = self.worth_gathering(column, NARROW, &below[0])
                if width == 1:
                    lone_until = column + NARROW
            height = width + self.rows_below(column, width, &below[0], &alone)
            node, at = self.count, self.row_starts[self.count]
            if at + height > self.pattern.shape[0]:
                self.pattern = np.concatenate([self.pattern, np.empty(at + height, np.int32)])
            self.sort_rows(&below[0], height - width)
            for p in range(height):
                self.pattern[at + p] = <int32_t>(column + p) if p < width else below[p - width]
                position[self.pattern[at + p]] = <int32_t>p
            for at in range(width):
                self.owner[column + at] = <int32_t>node
                diagonal[column + at] = self.size + at * height + at
                for p in range(self.entry_starts[column + at], self.entry_starts[column + at + 1]):
                    places[entries[p]] = self.size + at * height + position[self.entry_rows[p]]
            if height > width:
                self.following[node], self.head[below[0]] = self.head[below[0]], <int32_t>node
            column, self.count, self.size = column + width, node + 1, self.size + width * height
            self.first[node + 1], self.value_starts[node + 1] = <int32_t>column, self.size
            self.row_starts[node + 1] = self.row_starts[node] + height
            self.tallest = max(self.tallest, height)
        self.places, self.diagonal = places.base, diagonal.base
        self.entry_starts = self.marks = np.empty(0, np.int64)
        self.entry_rows = self.head = self.following = np.empty(0, np.int32)

    cdef Py_ssize_t rows_below(self, Py_ssize_t start, Py_ssize_t width, int32_t* out,
                               double* alone) noexcept nogil:
        """List the rows under some columns. alone gets the updates that they would cost one by one."""
        # A column is judged by the longest list of rows that reaches it, which it hands on to its parent.
        cdef Listed inherited[WIDE]
        cdef Listed longest
        cdef Py_ssize_t column, p, count = 0, stop = start + width, height, nearest, length, ended = 0
        cdef int32_t child, row
        cdef const int32_t* rows
        self.stamp += 1
        alone[0], self.unbroken = 0, width
        memset(inherited, 0, width * sizeof(Listed))
        for column in range(start, stop):
            longest, height, nearest, child = inherited[column - start], 0, self.n, self.head[column]
            length = self.entry_starts[column + 1] - self.entry_starts[column]
            rows = &self.entry_rows[self.entry_starts[column]] if length else NULL
            while True:
                if length > longest.length:
                    longest.rows, longest.length = rows, length
                for p in range(length):
                    row = rows[p]
                    if row > column:
                        nearest = min(nearest, <Py_ssize_t>row)
                    if row >= stop and self.marks[row] != self.stamp:
                        self.marks[row], out[count] = self.stamp, row
                        count += 1
                if child < 0:
                    break
                rows, length = self.rows_of(child) + self.width(child), self.height(child) - self.width(child)
                child = self.following[child]
            for p in range(longest.length):
                if longest.rows[p] > column:
                    height, nearest = height + 1, min(nearest, <Py_ssize_t>longest.rows[p])
            alone[0] += <double>height * height
            if nearest < stop and longest.length > inherited[nearest - start].length:
                inherited[nearest - start] = longest
            if nearest == column + 1 and ended:
                self.unbroken = min(self.unbroken, ended)
            elif nearest >= stop + WIDE:
                ended = column + 1 - start
        return count

    cdef Py_ssize_t worth_gathering(self, Py_ssize_t start, Py_ssize_t width, int32_t* out) noexcept nogil:
        cdef double alone, height
        width = min(width, self.n - start)
        height = self.rows_below(start, width, out, &alone) + width / 2.0
        # Gathered with the start of another chain, the end of one would hand all its rows down that chain.
        if self.unbroken < width:
            return self.worth_gathering(start, self.unbroken, out)
        if alone < width * LEAST_HEIGHT * LEAST_HEIGHT:
            return 1
        return width if height * height * (width / THIN_COST + 1) < alone else 1

    cdef void sort_rows(self, int32_t* rows, Py_ssize_t count) noexcept nogil:
        cdef int64_t low = 0, high = 0, row
        if count > 1:
            fp_range32(rows, count, &low, &high)
            if high - low > 32 * count:
                qsort(rows, count, sizeof(int32_t), ascending)
                return
            count = 0
            for row in range(low, high + 1):
                rows[count] = <int32_t>row
                count += self.marks[row] == self.stamp

    cdef inline int width(self, Py_ssize_t node) noexcept nogil:
        return self.first[node + 1] - self.first[node]

    cdef inline int height(self, Py_ssize_t node) noexcept nogil:
        return <int>(self.row_starts[node + 1] - self.row_starts[node])

    cdef inline const int32_t* rows_of(self, Py_ssize_t node) noexcept nogil:
        return &self.pattern[self.row_starts[node]]

    cdef int check(self, Py_ssize_t length) except -1:
        if length != self.size:
            raise ValueError("the values do not match the structure")
        return 0

    cdef Py_ssize_t subtract(self, double* values, Py_ssize_t source, Py_ssize_t start, Py_ssize_t target,
                             const int32_t* position, int32_t* places, double* product,
                             int threads) noexcept nogil:
        """Take from a supernode the share of an earlier one, whose rows reach it at start.

        Return their end.
        """
        cdef const int32_t* rows = self.rows_of(source) + start
        cdef double* column = values + self.value_starts[source] + start
        cdef double* top = values + self.value_starts[target]
        cdef int tall = self.height(source), down = tall - <int>start, height = self.height(target)
        cdef int across = 0, a, b
        while across < down and rows[across] < self.first[target + 1]:
            across += 1
        for b in range(down):
            places[b] = position[rows[b]]
        if self.width(source) == 1:
            for a in range(across):
                fp_sparse_add(top + <Py_ssize_t>places[a] * height, places + a, column + a, down - a,
                              -column[a])
        elif places[down - 1] - places[0] == down - 1:
            shared_gemm(b"NT", down, across, self.width(source), -1.0, column, tall, column, tall, 1.0,
                        top + <Py_ssize_t>places[0] * (height + 1), height, threads)
        else:
            shared_gemm(b"NT", down, across, self.width(source), 1.0, column, tall, column, tall, 0.0,
                        product, down, threads)
            for a in range(across):
                fp_sparse_add(top + <Py_ssize_t>places[a] * height, places + a,
                              product + <Py_ssize_t>a * down + a, down - a, -1.0)
        return start + across

    def factorise(self, double[::1] values, int threads=1):
        """Overwrite the matrix with L, where L L' is the matrix. Return whether it was positive definite."""
        self.check(values.shape[0])
        cdef int32_t[::1] head = np.full(self.count, -1, np.int32), following = np.empty(self.count, np.int32)
        cdef int32_t[::1] reached = np.empty(self.count, np.int32), position = np.empty(self.n, np.int32)
        cdef int32_t[::1] places = np.empty(self.tallest, np.int32)
        cdef double[::1] product = np.empty(self.tallest * WIDE)
        cdef Py_ssize_t node, p
        cdef int32_t source, later, waiting
        cdef int width, height, below, info = 0
        cdef double one = 1, flops = 0
        cdef double* top
        with nogil:
            for node in range(self.count):
                width, height, top = self.width(node), self.height(node), &values[self.value_starts[node]]
                below, source = height - width, head[node]
                for p in range(height if source >= 0 else 0):
                    position[self.rows_of(node)[p]] = <int32_t>p
                while source >= 0:
                    waiting = following[source]
                    reached[source] = <int32_t>self.subtract(&values[0], source, reached[source], node,
                                                             &position[0], &places[0], &product[0], threads)
                    if reached[source] < self.height(source):
                        later = self.owner[self.rows_of(source)[reached[source]]]
                        following[source], head[later] = head[later], source
                    source = waiting
                if width > 1:
                    dpotrf(b"L", &width, top, &height, &info)
                    if below and not info:
                        dtrsm(b"R", b"L", b"T", b"N", &below, &width, &one, top, &height, top + width,
                              &height)
                elif top[0] > 0:
                    top[0] = sqrt(top[0])
                    for p in range(1, height):
                        top[p] /= top[0]
                else:
                    info = 1
                if info:
                    break
                for p in range(width):
                    flush(top + p * (height + 1) + 1, height - p - 1)
                if below:
                    later, reached[node] = self.owner[self.rows_of(node)[width]], width
                    following[node], head[later] = head[later], <int32_t>node
                spend(&flops, (THIN_COST + width) * height * height + 500)
        return info == 0

    def solve(self, const double[::1] values, double[:, ::1] x):
        """Overwrite x with (L L')^-1 x."""
        self.check(values.shape[0])
        if x.shape[0] != self.n:
            raise ValueError("the right side needs one row a column of the matrix")
        cdef Py_ssize_t step, column, node, inside, count, j, k = x.shape[1]
        cdef const double* entries
        cdef const int32_t* rows
        cdef double[::1] total = np.empty(k + 1)
        cdef bint is_zero
        with nogil:
            for step in range(2 * self.n if k else 0):
                column = step if step < self.n else 2 * self.n - 1 - step
                node = self.owner[column]
                inside = column - self.first[node]
                entries = &values[self.value_starts[node] + inside * (self.height(node) + 1)]
                rows, count = self.rows_of(node) + inside + 1, self.height(node) - inside - 1
                if step >= self.n and k == 1:
                    x[column, 0] -= fp_sparse_dot(&x[0, 0], rows, entries + 1, count)
                elif step >= self.n:
                    memset(&total[0], 0, k * sizeof(double))
                    fp_sum_of_rows(&total[0], k, &x[0, 0], rows, entries + 1, count)
                    for j in range(k):
                        x[column, j] -= total[j]
                is_zero = True
                for j in range(k):
                    total[j] = x[column, j] = x[column, j] / entries[0]
                    is_zero &= total[j] == 0
                if is_zero:  # as in the largest factor's rows, for the errors of a later term
                    continue
                if step < self.n and k == 1:
                    fp_sparse_add(&x[0, 0], rows, entries + 1, count, -total[0])
                elif step < self.n:
                    fp_add_to_rows(&x[0, 0], k, rows, entries + 1, count, -1.0, &total[0], k)

    cdef void find_rows(self, const int32_t* rows, Py_ssize_t count, Py_ssize_t node,
                        int32_t* places) noexcept nogil:
        cdef Py_ssize_t start = self.row_starts[node], stop = self.row_starts[node + 1], at = start, p
        cdef bint unbroken = self.pattern[stop - 1] - self.first[node] == stop - start - 1
        for p in range(count):
            if unbroken:
                places[p] = rows[p] - self.first[node]
            else:
                at = at if self.pattern[at] == rows[p] else first_at_least(self.pattern, at, stop, rows[p])
                places[p] = <int32_t>(at - start)
                at += 1

    cdef void invert_below(self, double* values, Py_ssize_t node, const double* y, int32_t* places,
                           double* block, int threads) noexcept nogil:
        """Set the rows below a supernode to -Z Y, reading the symmetric Z from those that are done."""
        cdef int width = self.width(node), height = self.height(node), below = height - width
        cdef const int32_t* rows = self.rows_of(node) + width
        cdef double* out = values + self.value_starts[node] + width
        cdef int start = 0, across, down, stride, a, b
        cdef Py_ssize_t later, tall
        cdef const double* z
        cdef double total, entry
        for a in range(width):
            memset(out + <Py_ssize_t>a * height, 0, below * sizeof(double))
        while start < below:
            later, down, across = self.owner[rows[start]], below - start, 0
            tall = self.height(later)
            while across < down and rows[start + across] < self.first[later + 1]:
                across += 1
            self.find_rows(rows + start, down, later, places)
            if width == 1:
                for a in range(across):
                    z = values + self.value_starts[later] + places[a] * tall
                    total = z[places[a]] * y[start + a]
                    for b in range(a + 1, down):
                        entry = z[places[b]]
                        total += entry * y[start + b]
                        out[start + b] -= entry * y[start + a]
                    out[start + a] -= total
            else:
                z, stride = values + self.value_starts[later] + places[0] * (tall + 1), <int>tall
                if places[down - 1] - places[0] != down - 1:
                    for a in range(across):
                        z = values + self.value_starts[later] + places[a] * tall
                        for b in range(down):
                            block[<Py_ssize_t>a * down + b] = z[places[b]]
                    z, stride = block, down
                shared_gemm(b"NN", down, width, across, -1.0, z, stride, y + start, below, 1.0, out + start,
                            height, threads)
                if down > across:
                    shared_gemm(b"TN", across, width, down - across, -1.0, z + across, stride,
                                y + start + across, below, 1.0, out + start, height, threads)
            start += across

    def invert(self, double[::1] values, int threads=1):
        """Overwrite L with the entries of Z = (L L')^-1 that lie within it.

        With D a supernode's triangle and Y the rows below it times D^-1, those rows become -Z Y and the
        triangle (D D')^-1 + Y' Z Y. Going from the last to the first needs no entry outside L.
        """
        self.check(values.shape[0])
        cdef double[::1] y = np.empty(self.tallest * WIDE), block = np.empty(self.tallest * WIDE)
        cdef int32_t[::1] places = np.empty(self.tallest, np.int32)
        cdef Py_ssize_t node, a, b
        cdef int width, height, below, info
        cdef double one = 1, flops = 0
        cdef double* top
        with nogil:
            for node in range(self.count - 1, -1, -1):
                width, height, top = self.width(node), self.height(node), &values[self.value_starts[node]]
                below = height - width
                if width == 1:
                    for b in range(below):
                        y[b] = top[1 + b] / top[0]
                    self.invert_below(&values[0], node, &y[0], &places[0], &block[0], threads)
                    top[0] = 1 / (top[0] * top[0]) - fp_dot(&y[0], top + 1, below)
                else:
                    for a in range(width):
                        memcpy(&y[a * below], top + a * height + width, below * sizeof(double))
                    if below:
                        dtrsm(b"R", b"L", b"N", b"N", &below, &width, &one, top, &height, &y[0], &below)
                    self.invert_below(&values[0], node, &y[0], &places[0], &block[0], threads)
                    dpotri(b"L", &width, top, &height, &info)
                    if below:
                        shared_gemm(b"TN", width, width, below, -1.0, &y[0], below, top + width, height, 1.0,
                                    top, height, threads)
                    for a in range(width):
                        for b in range(a):
                            top[a * height + b] = top[b * height + a]
                flush(top, <Py_ssize_t>width * height)
                spend(&flops, 2 * (THIN_COST + width) * height * height + 500)
