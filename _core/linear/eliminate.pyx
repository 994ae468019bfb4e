"""PUIS2: subtract b b' / w from the reduced matrix, one level of the absorbed factor at a time.

A thread owns a panel of H and visits the levels that touch it, so no two threads write one entry. A level
that is thin there is subtracted entry by entry; thick ones are laid side by side and subtracted through BLAS.
"""

from cython.parallel cimport threadid
from libc.string cimport memset

include "common.pxi"
include "panels.pxi"

cdef extern from "vectors.h" nogil:
    void fp_sparse_set(double* x, Py_ssize_t origin, const int32_t* index, const double* weight,
                       Py_ssize_t count, double scale)

cdef enum:
    BLOCK = 96  # levels in one product
    VISITS_AHEAD = 3  # between asking for a level's cells and using them


cdef void subtract_block(double* block, int levels, int rows, int width, int height, double* scaled,
                         double* panel) noexcept nogil:
    cdef Py_ssize_t k
    gemm(b"NT", rows, width, levels, -1.0, block, height, scaled, PANEL, 1.0, panel, height)
    for k in range(levels):
        memset(block + k * height, 0, rows * sizeof(double))
    memset(scaled, 0, levels * PANEL * sizeof(double))


cdef void fill_panel(Py_ssize_t panel, const int32_t[::1] starts, const int32_t[::1] columns,
                     const double[::1] weights, const double[::1] scale, const int32_t[:, ::1] visits,
                     const int64_t[::1] offsets, const int64_t[::1] ends, double thin_cost, double[::1] zeros,
                     double[::1] values) noexcept nogil:
    """zeros is scratch for a block of levels and their scaled columns, and is left as it was found."""
    cdef int width = panel_width(ends, panel), height = panel_height(ends, panel), waiting = 0, rows = 0
    cdef Py_ssize_t top = panel * PANEL, visit, level, start, inside, stop, p, origin, span
    cdef double factor
    cdef double* scaled = &zeros[0]
    cdef double* block = &zeros[BLOCK * PANEL]
    memset(&values[offsets[panel]], 0, <size_t>width * height * sizeof(double))
    for visit in range(visits.shape[0]):
        if visit + VISITS_AHEAD < visits.shape[0]:  # levels come by their reach, and not as they lie
            level, start = visits[visit + VISITS_AHEAD, 0], visits[visit + VISITS_AHEAD, 1]
            span = min(starts[level + 1] - start, <Py_ssize_t>(4 * PANEL))
            fp_prefetch_run(&columns[start], 4 * span + CACHE_LINE // 2)
            fp_prefetch_run(&weights[start], 8 * span + CACHE_LINE // 2)
        level, start, inside = visits[visit, 0], visits[visit, 1], visits[visit, 2]
        stop = starts[level + 1]
        span = columns[stop - 1] + 1 - top
        if thin_cost * (inside - start) * (2 * stop - start - inside) < 2.0 * width * span:
            for p in range(start, inside):
                origin = column_origin(offsets, ends, columns[p])
                factor = scale[level] * weights[p]
                fp_sparse_add(&values[origin], &columns[p] + 1, &weights[p] + 1, stop - p - 1, -factor)
            continue
        fp_sparse_set(block, waiting * <Py_ssize_t>height - top, &columns[start], &weights[start],
                      stop - start, 1)
        fp_sparse_set(scaled, waiting * PANEL - top, &columns[start], &weights[start], inside - start,
                      scale[level])
        waiting, rows = waiting + 1, max(rows, <int>span)
        if waiting == BLOCK:
            subtract_block(block, waiting, rows, width, height, scaled, &values[offsets[panel]])
            waiting, rows = 0, 0
    if waiting:
        subtract_block(block, waiting, rows, width, height, scaled, &values[offsets[panel]])


cdef inline Py_ssize_t count_below(const int32_t* columns, Py_ssize_t n, Py_ssize_t bound) noexcept nogil:
    """On so few columns this beats a search, whose branches cannot be predicted."""
    cdef int32_t found = 0, limit = <int32_t>bound
    cdef Py_ssize_t k
    for k in range(n):
        found += columns[k] < limit
    return found


cdef int32_t find_visits(const int32_t[::1] starts, const int32_t[::1] columns, Py_ssize_t level,
                         int32_t* found) noexcept nogil:
    """List (panel, end of its cells) for each panel that a level must visit, and return their number."""
    cdef Py_ssize_t p = starts[level], stop = starts[level + 1], panel
    cdef int32_t count = 0
    while p < stop - 1:
        panel = columns[p] // PANEL
        p += count_below(&columns[p], min(stop - p, <Py_ssize_t>PANEL), (panel + 1) * PANEL)
        found[2 * count], found[2 * count + 1] = <int32_t>panel, <int32_t>p
        count += 1
    return count


cdef tuple list_visits(const int32_t[::1] starts, const int32_t[::1] columns, Py_ssize_t width, int threads):
    """Return (level, first cell, end of its cells) for each panel in turn, and where each panel's begin."""
    cdef Py_ssize_t n = starts.shape[0] - 1, k, level, p, at, panel, spanned
    cdef int64_t[::1] levels = by_reach(starts, columns, width), room = np.zeros(n + 1, np.int64)
    for level in range(n):
        spanned = columns[starts[level + 1] - 1] // PANEL - columns[starts[level]] // PANEL + 1
        room[level + 1] = room[level] + min(spanned, <Py_ssize_t>(starts[level + 1] - starts[level]))
    # The cells are read once, by all the threads, and in the order in which they lie.
    cdef int32_t[:, ::1] found = np.empty((room[n] + 1, 2), np.int32)
    cdef int32_t[::1] counts = np.empty(n, np.int32)
    for level in prange(n, nogil=True, num_threads=threads, schedule="static"):
        counts[level] = find_visits(starts, columns, level, &found[room[level], 0])

    cdef int64_t[::1] bounds = np.zeros((width + PANEL - 1) // PANEL + 1, np.int64)
    for level in range(n):
        for at in range(room[level], room[level] + counts[level]):
            bounds[found[at, 0] + 1] += 1
    for panel in range(bounds.shape[0] - 1):
        bounds[panel + 1] += bounds[panel]
    cdef int64_t[::1] cursor = bounds.base.copy()
    cdef int32_t[:, ::1] visits = np.empty((bounds[bounds.shape[0] - 1], 3), np.int32)
    with nogil:
        for k in range(n):
            level = levels[k]
            p = starts[level]
            for at in range(room[level], room[level] + counts[level]):
                panel = found[at, 0]
                visits[cursor[panel], 0] = <int32_t>level
                visits[cursor[panel], 1] = <int32_t>p
                visits[cursor[panel], 2] = found[at, 1]
                cursor[panel] += 1
                p = found[at, 1]
    return visits.base, bounds.base


cdef void fill_diagonal(const int64_t[::1] offsets, const int64_t[::1] ends, double[::1] values,
                        double[::1] links) noexcept nogil:
    # Each row of H sums to zero. The diagonal from that rule has no cancellation, however uneven the weights.
    cdef Py_ssize_t column, row, origin, end
    for column in range(links.shape[0]):
        origin, end = column_origin(offsets, ends, column), ends[column // PANEL]
        for row in range(column + 1, end):
            links[row] -= values[origin + row]
        values[origin + column] = links[column] - fp_sum(&values[origin + column] + 1, end - column - 1)


def lay_out(const int32_t[::1] starts, const int32_t[::1] columns, Py_ssize_t width,
            const int32_t[::1] position):
    """Return the offsets and ends of the panels, and the operations needed to assemble and factorise them.

    Unless position is empty, column c is taken to lie at position[c].
    """
    cdef Py_ssize_t panels = (width + PANEL - 1) // PANEL, level, cells, p, panel, reach = 0, size
    cdef int64_t[::1] offsets = np.zeros(panels + 1, np.int64), ends = np.zeros(panels, np.int64)
    cdef int32_t low, high
    cdef double flops = 0
    with nogil:
        for level in range(starts.shape[0] - 1):
            cells = starts[level + 1] - starts[level]
            if cells:
                low, high = columns[starts[level]], columns[starts[level + 1] - 1]
                if position.shape[0]:
                    low = high = position[low]
                    for p in range(starts[level], starts[level + 1]):
                        low, high = min(low, position[columns[p]]), max(high, position[columns[p]])
                ends[low // PANEL] = max(ends[low // PANEL], high // PANEL)
                flops += min(<double>(high - low) * (high - low), 32.0 * cells * cells)
        for panel in range(panels):
            reach = max(reach, panel, ends[panel])
            ends[panel] = min(width, (reach + 1) * PANEL)
            size = <Py_ssize_t>panel_width(ends, panel) * panel_height(ends, panel)
            offsets[panel + 1] = offsets[panel] + size
            # Fresh memory costs about as much an entry as a hundred operations.
            flops += size * (panel_height(ends, panel) + 100.0)
    return offsets.base, ends.base, flops


def assemble(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
             const double[::1] scale, const int64_t[::1] offsets, const int64_t[::1] ends,
             const double[::1] extra_diagonal, double thin_cost, int threads):
    """Return the panels of diag(B' 1 + extra_diagonal) - B' diag(scale) B, scale being 1 / (B 1).

    thin_cost is the price of one scattered update in BLAS updates.
    """
    cdef Py_ssize_t panels = ends.shape[0], panel, first = 0, last
    cdef double[::1] values = fresh((offsets[panels],), float)
    cdef int64_t[::1] bounds
    cdef int32_t[:, ::1] visits
    cdef double flops = 0, work
    cdef double[::1] links = np.empty(extra_diagonal.shape[0])
    links[:] = extra_diagonal
    threads = team(threads, 4 * columns.shape[0])
    visits, bounds = list_visits(starts, columns, extra_diagonal.shape[0], threads)
    tallest = np.max(ends - PANEL * np.arange(panels), initial=1)
    cdef double[:, ::1] zeros = np.zeros((threads, BLOCK * (tallest + PANEL)))
    with nogil:
        while first < panels:
            last, work = first, 0
            while last < panels and (work < 4 * FLOPS_BETWEEN_SIGNALS or last - first < threads):
                work += 2.0 * PANEL * panel_height(ends, last) * (bounds[last + 1] - bounds[last])
                last += 1
            for panel in prange(first, last, num_threads=threads, schedule="dynamic"):
                fill_panel(panel, starts, columns, weights, scale, visits[bounds[panel]:bounds[panel + 1]],
                           offsets, ends, thin_cost, zeros[threadid()], values)
            spend(&flops, work)
            first = last
        fill_diagonal(offsets, ends, values, links)
    return values.base
