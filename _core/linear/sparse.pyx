"""Cholesky's factorisation of a sparse matrix in a given order, solves with it, and its inverse within it.

Columns are gathered into supernodes, each stored as a dense block over the rows that any of them has. A lone
column, such as a trip's, is worked entry by entry. Neighbours that share most of their rows go through BLAS,
so one method serves a million thin levels, a band and a dense corner.

This file finds the supernodes and walks through them. The included files do the arithmetic of one.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport qsort
from libc.string cimport memset

include "common.pxi"
include "panels.pxi"
include "supernodes.pxi"
include "sparse_factor.pxi"
include "sparse_solve.pxi"
include "sparse_inverse.pxi"

cdef enum:
    NARROWEST = 16
    LEAST_HEIGHT = 32  # of columns worth gathering: below it, the fill that gathering adds could spread
    FAR = 96  # a column whose parent lies this far beyond its neighbours ends a chain
    PARTS_PER_THREAD = 8

# Spreading an entry of a supernode's product costs as much as this many updates by a lone column.
cdef double SCATTER_COST = 2.5
# A supernode with fewer updates than this is not worth sharing among threads.
cdef double SMALL_NODE = 4e6


cdef struct Listed:
    const int32_t* rows
    Py_ssize_t length


cdef int ascending(const void* one, const void* other) noexcept nogil:
    return (<const int32_t*>one)[0] - (<const int32_t*>other)[0]


cdef class Structure:
    """Where the entries of L lie, for a matrix of n columns with entries at (rows, columns), on or below the
    diagonal. `places` gives each one's place among the `size` values.

    A supernode starts at the column `boundary`, so that the columns before it can be worked apart.
    """

    cdef readonly Py_ssize_t n, size
    cdef readonly object places, diagonal
    cdef Py_ssize_t count, tallest, largest
    cdef Layout layout
    cdef int32_t[::1] first, owner, pattern  # a supernode's pattern starts with its own columns
    cdef int64_t[::1] row_starts, value_starts
    # For the analysis alone.
    cdef int64_t[::1] entry_starts, marks
    cdef int32_t[::1] entry_rows, head, following
    cdef int64_t stamp
    cdef Py_ssize_t unbroken  # of the columns last listed: how many come before a new chain starts

    def __init__(self, Py_ssize_t n, const int32_t[::1] columns, const int32_t[::1] rows,
                 Py_ssize_t boundary=0):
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
                width = self.best_width(column, boundary if column < boundary <= n else n, &below[0])
                if width == 1:
                    lone_until = column + NARROWEST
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
            self.tallest, self.largest = max(self.tallest, height), max(self.largest, width * height)
        self.places, self.diagonal = places.base, diagonal.base
        self.layout = Layout(&self.first[0], &self.owner[0], &self.pattern[0], &self.row_starts[0],
                             &self.value_starts[0])
        self.entry_starts = self.marks = np.empty(0, np.int64)
        self.entry_rows = self.head = self.following = np.empty(0, np.int32)

    cdef Py_ssize_t rows_below(self, Py_ssize_t start, Py_ssize_t width, int32_t* out,
                               double* alone) noexcept nogil:
        """List the rows under some columns. alone gets the updates that they would cost one by one."""
        # A column is judged by the longest list of rows that reaches it, which it hands on to its parent.
        # While the parents lie among these same columns, it is taken to have all the rows so far.
        cdef Listed inherited[WIDEST]
        cdef Listed longest
        cdef Py_ssize_t column, p, count = 0, stop = start + width, height, nearest, length, ended = 0
        cdef int32_t child, row
        cdef const int32_t* rows
        cdef bint is_chain = True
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
            if is_chain:
                height = max(height, count)
            is_chain &= nearest < stop
            alone[0] += <double>height * height
            if nearest < stop and longest.length > inherited[nearest - start].length:
                inherited[nearest - start] = longest
            if nearest == column + 1 and ended:
                self.unbroken = min(self.unbroken, ended)
            elif nearest >= stop + FAR:
                ended = column + 1 - start
        return count

    cdef double gathered_cost(self, Py_ssize_t start, Py_ssize_t* width, int32_t* out) noexcept nogil:
        """Return the cost of some columns as a supernode, over their cost one by one. width may be cut."""
        cdef double alone, height
        height = self.rows_below(start, width[0], out, &alone) + width[0] / 2.0
        # Gathered with the start of another chain, the end of one would hand all its rows down that chain.
        if self.unbroken < width[0]:
            width[0] = self.unbroken
            return self.gathered_cost(start, width, out)
        if alone < width[0] * LEAST_HEIGHT * LEAST_HEIGHT:
            return INFINITY
        return height * height * (width[0] / THIN_COST + SCATTER_COST) / alone

    cdef Py_ssize_t best_width(self, Py_ssize_t start, Py_ssize_t stop, int32_t* out) noexcept nogil:
        """Double the width for as long as that makes the columns cheaper."""
        cdef Py_ssize_t best = 1, tried = NARROWEST, width
        cdef double least = 1, previous = INFINITY, cost
        while tried <= WIDEST:
            width = min(tried, stop - start)
            cost = self.gathered_cost(start, &width, out)
            if cost < least:
                best, least = width, cost
            if width < tried or cost >= previous and tried > NARROWEST:
                break
            previous, tried = cost, 2 * tried
        return best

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

    def supernode_start(self, Py_ssize_t column):
        """Return the first column of a column's supernode."""
        if not 0 <= column < self.n:
            raise IndexError("there is no such column")
        return self.first[self.owner[column]]

    cdef Py_ssize_t node_at(self, Py_ssize_t column) except -1:
        if column == self.n:
            return self.count
        if not 0 <= column < self.n or self.first[self.owner[column]] != column:
            raise ValueError("no supernode starts at that column")
        return self.owner[column]

    cdef inline double updates(self, Py_ssize_t node) noexcept nogil:
        """Return the work of a supernode in the inverse, which is twice that in the factorisation."""
        cdef double height = self.height(node) - self.width(node) / 2.0
        return (THIN_COST + self.width(node)) * height * height + 250

    def flops(self, Py_ssize_t start=0):
        """Return about how many operations of BLAS it costs to factorise the columns from start on."""
        cdef double total = 0
        cdef Py_ssize_t node
        for node in range(self.node_at(start), self.count):
            total += self.updates(node)
        return total

    def factorise(self, double[::1] values, int threads=1, Py_ssize_t start=0, stop=None):
        """Overwrite the matrix with L, where L L' is the matrix. Return whether it was positive definite.

        With a stop, the columns from there on are left as the Schur complement. A later call may start there.
        """
        self.check(values.shape[0])
        cdef Py_ssize_t first_node = self.node_at(start)
        cdef Py_ssize_t stop_node = self.node_at(self.n if stop is None else stop)
        # Each finished supernode waits in the list of the next one that its rows reach.
        cdef int32_t[::1] head = np.full(self.count, -1, np.int32), following = np.empty(self.count, np.int32)
        cdef int32_t[::1] reached = np.empty(self.count, np.int32), position = np.empty(self.n, np.int32)
        cdef int32_t[:, :, ::1] sources = np.empty((2, self.count, 3), np.int32)
        threads = max(threads, 1)
        cdef Scratches scratches = Scratches(threads, self.tallest, 0)
        cdef Update update
        cdef Source source
        cdef Py_ssize_t node, p
        cdef int32_t waiting
        cdef double flops = 0
        cdef bint is_positive = True
        update.layout, update.values, update.position = &self.layout, &values[0], &position[0]
        update.lone, update.wide = <Source*>&sources[0, 0, 0], <Source*>&sources[1, 0, 0]
        with nogil:
            for node in range(first_node, self.count):
                update.target, update.factorises = block_of(&self.layout, &values[0], node), node < stop_node
                update.n_lone, update.n_wide, waiting = 0, 0, head[node]
                for p in range(update.target.height if waiting >= 0 else 0):
                    position[update.target.rows[p]] = <int32_t>p
                while waiting >= 0:
                    source.node, source.start, waiting = waiting, reached[waiting], following[waiting]
                    source.stop = first_row_from(self.rows_of(source.node), source.start,
                                                 self.height(source.node), self.first[node + 1])
                    self.wait(source.node, source.stop, &head[0], &following[0], &reached[0])
                    if self.width(source.node) == 1:
                        update.lone[update.n_lone] = source
                        update.n_lone += 1
                    else:
                        update.wide[update.n_wide] = source
                        update.n_wide += 1
                is_positive = factorise_target(&update, scratches.each, threads)
                if not is_positive:
                    break
                if update.factorises:
                    self.wait(node, update.target.width, &head[0], &following[0], &reached[0])
                spend(&flops, self.updates(node))
        return is_positive

    cdef inline void wait(self, Py_ssize_t node, int32_t row, int32_t* head, int32_t* following,
                          int32_t* reached) noexcept nogil:
        """Put a supernode in the list of the one that owns its next row."""
        cdef int32_t later
        if row < self.height(node):
            later, reached[node] = self.owner[self.rows_of(node)[row]], row
            following[node], head[later] = head[later], <int32_t>node

    def solve(self, const double[::1] values, double[:, ::1] x):
        """Overwrite x with (L L')^-1 x."""
        self.check(values.shape[0])
        if x.shape[0] != self.n:
            raise ValueError("the right side needs one row a column of the matrix")
        if not x.shape[1]:
            return
        cdef int k = <int>x.shape[1]
        cdef double[::1] gathered = np.empty(self.tallest * k)
        cdef double* factor = <double*>&values[0]
        cdef Py_ssize_t node
        with nogil:
            for node in range(self.count):
                solve_forward(block_of(&self.layout, factor, node), &x[0, 0], k, &gathered[0])
            for node in range(self.count - 1, -1, -1):
                solve_backward(block_of(&self.layout, factor, node), &x[0, 0], k, &gathered[0])

    cdef inline bint is_ready(self, Py_ssize_t node, Py_ssize_t first_done) noexcept nogil:
        """Tell whether a supernode needs only those that are inverted."""
        if self.height(node) == self.width(node):
            return True
        return self.rows_of(node)[self.width(node)] >= self.first[first_done]

    def invert(self, double[::1] values, int threads=1, Py_ssize_t start=0):
        """Overwrite L with the entries of Z = (L L')^-1 that lie within it, from its last column to start."""
        self.check(values.shape[0])
        cdef Py_ssize_t first_node = self.node_at(start), done = self.count
        threads = max(threads, 1)
        cdef Scratches scratches = Scratches(threads, self.tallest, self.largest)
        cdef Siblings run
        cdef double updates, flops = 0
        run.layout, run.values = &self.layout, &values[0]
        with nogil:
            while done > first_node:
                run.start, updates = done, 0
                while (run.start > first_node and updates < FLOPS_BETWEEN_SIGNALS * threads
                       and self.is_ready(run.start - 1, done)):
                    run.start -= 1
                    updates += self.updates(run.start)
                run.count = done - run.start
                # Threads that each take whole siblings wait for one another far less often.
                if run.count > 1 and (run.count >= 2 * threads or updates < run.count * SMALL_NODE):
                    run.parts = min(run.count, PARTS_PER_THREAD * threads)
                    share(invert_siblings, &run, run.parts, scratches.each, sharers(threads, updates))
                else:
                    run.start, updates = done - 1, self.updates(done - 1)
                    invert_node(&self.layout, &values[0], run.start, scratches.each, threads)
                done = run.start
                spend(&flops, 2 * updates)
