"""Cholesky's factorisation of a matrix stored in panels, solves with it, and its inverse within them."""

from scipy.linalg.cython_blas cimport dgemv, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

include "common.pxi"
include "panels.pxi"


cdef inline void divide(const char* form, int m, int n, const double* triangle, int lda, double* b,
                        int ldb) noexcept nogil:
    """b = b T^-1 or b T'^-1, for lower triangular T."""
    cdef double one = 1
    dtrsm(b"R", b"L", <char*>form, b"N", &m, &n, &one, <double*>triangle, &lda, b, &ldb)


def diagonal(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends):
    cdef double[::1] out = np.empty(ends[ends.shape[0] - 1])
    cdef Py_ssize_t column
    for column in range(out.shape[0]):
        out[column] = values[column_origin(offsets, ends, column) + column]
    return out.base


def factorise(double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends, double min_pivot,
              int threads):
    """Overwrite the panels with L, where L L' is the matrix.

    Return whether every pivot was at least this share of its diagonal entry.
    """
    cdef Py_ssize_t panel, later, reach, k
    cdef double[::1] before = diagonal(values, offsets, ends)
    cdef int width, height, info = 0, down, crew
    cdef double flops = 0
    cdef double* top
    with nogil:
        for panel in range(ends.shape[0]):
            width, height = panel_width(ends, panel), panel_height(ends, panel)
            top, reach = &values[offsets[panel]], panels_reached(ends, panel)
            dpotrf(b"L", &width, top, &height, &info)
            for k in range(width):
                if not top[k * height + k] ** 2 >= min_pivot * before[panel * PANEL + k]:
                    info = 1
            if info:
                break
            crew = <int>max(1, min(threads, (reach - panel - 1) // 2))
            for later in prange(panel + 1, reach, num_threads=crew, schedule="static"):
                divide(b"T", panel_width(ends, later), width, top, height, top + (later - panel) * PANEL,
                       height)
            for later in prange(panel + 1, reach, num_threads=crew, schedule="dynamic"):
                down = <int>(later - panel) * PANEL
                gemm(b"NT", height - down, panel_width(ends, later), width, -1.0, top + down, height,
                     top + down, height, 1.0, &values[offsets[later]], panel_height(ends, later))
            spend(&flops, <double>height * height * width)
    return info == 0


cdef void solve_vector(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends,
                       double* x) noexcept nogil:
    # The routines for matrices would first copy each panel, which costs more than one right side does.
    cdef Py_ssize_t step, panels = ends.shape[0], panel
    cdef int width, height, below, unit = 1
    cdef double one = 1, minus = -1
    cdef double* top
    cdef double* here
    for step in range(2 * panels):
        panel = step if step < panels else 2 * panels - 1 - step
        width, height = panel_width(ends, panel), panel_height(ends, panel)
        top, here, below = <double*>&values[offsets[panel]], x + panel * PANEL, height - width
        if step < panels:
            dtrsv(b"L", b"N", b"N", &width, top, &height, here, &unit)
            dgemv(b"N", &below, &width, &minus, top + width, &height, here, &unit, &one, here + width, &unit)
        else:
            dgemv(b"T", &below, &width, &minus, top + width, &height, here + width, &unit, &one, here, &unit)
            dtrsv(b"L", b"T", b"N", &width, top, &height, here, &unit)


cdef void solve_columns(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends,
                        double* x, int count, int stride) noexcept nogil:
    # To BLAS, which reads by columns, x is the transpose: one right side a row.
    cdef Py_ssize_t panel
    cdef int width, height
    cdef const double* top
    cdef double* here
    for panel in range(ends.shape[0]):
        width, height = panel_width(ends, panel), panel_height(ends, panel)
        top, here = &values[offsets[panel]], x + panel * PANEL * stride
        divide(b"T", count, width, top, height, here, stride)
        if height > width:
            gemm(b"NT", count, height - width, width, -1.0, here, stride, top + width, height, 1.0,
                 here + <Py_ssize_t>width * stride, stride)
    for panel in range(ends.shape[0] - 1, -1, -1):
        width, height = panel_width(ends, panel), panel_height(ends, panel)
        top, here = &values[offsets[panel]], x + panel * PANEL * stride
        if height > width:
            gemm(b"NN", count, width, height - width, -1.0, here + <Py_ssize_t>width * stride, stride,
                 top + width, height, 1.0, here, stride)
        divide(b"N", count, width, top, height, here, stride)


def solve(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends, double[:, ::1] x,
          int threads):
    """Overwrite x with (L L')^-1 x."""
    cdef Py_ssize_t k = x.shape[1], part, first = 0, last
    cdef Py_ssize_t parts = (k + 15) // 16 if k <= 64 else (k + 31) // 32
    cdef double flops = 0
    with nogil:
        if k == 1:
            solve_vector(values, offsets, ends, &x[0, 0])
        while k > 1 and first < parts:
            last = min(parts, first + threads)
            for part in prange(first, last, num_threads=last - first):
                solve_columns(values, offsets, ends, &x[0, cut(k, part, parts)],
                              <int>(cut(k, part + 1, parts) - cut(k, part, parts)), <int>k)
            spend(&flops, 128.0 * values.shape[0])
            first = last


cdef void invert_rows(double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends,
                      Py_ssize_t panel, Py_ssize_t later, const double* y) noexcept nogil:
    """Set the rows of `later` in `panel` to -Z Y, reading the symmetric Z from the panels that are done."""
    cdef int height = panel_height(ends, panel), rows = panel_width(ends, later)
    cdef Py_ssize_t down = (later - panel) * PANEL, between
    cdef double* target = &values[offsets[panel] + down]
    gemm(b"TN", rows, PANEL, <int>(height - down), -1.0, &values[offsets[later]], panel_height(ends, later),
         y + down, height, 0.0, target, height)
    for between in range(panel + 1, later):
        gemm(b"NN", rows, PANEL, PANEL, -1.0, &values[offsets[between] + (later - between) * PANEL],
             panel_height(ends, between), y + (between - panel) * PANEL, height, 1.0, target, height)


def invert(double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends, int threads):
    """Overwrite L with the entries of Z = (L L')^-1 that lie within the panels.

    With D a panel's triangle and Y the rows below it times D^-1, the rows below become -Z Y and the triangle
    (D D')^-1 + Y' Z Y. Going from the last panel to the first needs no entry outside the panels.
    """
    cdef double[::1] y = np.empty(np.diff(offsets).max())
    cdef Py_ssize_t panel, later, reach, i, j
    cdef int width, height, info
    cdef double flops = 0
    cdef double* top
    with nogil:
        for panel in range(ends.shape[0] - 1, -1, -1):
            width, height = panel_width(ends, panel), panel_height(ends, panel)
            top, reach = &values[offsets[panel]], panels_reached(ends, panel)
            for i in range(<Py_ssize_t>width * height):
                y[i] = top[i]
            if height > width:
                divide(b"N", height - width, width, top, height, &y[width], height)
            for later in prange(panel + 1, reach, num_threads=max(1, min(threads, reach - panel - 1)),
                                schedule="dynamic"):
                invert_rows(values, offsets, ends, panel, later, &y[0])
            dpotri(b"L", &width, top, &height, &info)
            if height > width:
                gemm(b"TN", width, width, height - width, -1.0, &y[width], height, top + width, height, 1.0,
                     top, height)
            for j in range(width):
                for i in range(j):
                    top[i + j * height] = top[j + i * height]
            spend(&flops, 2.0 * height * height * width)


cdef double level_quadratic(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends,
                            const int32_t[::1] columns, const double[::1] weights, Py_ssize_t start,
                            Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t p, origin
    cdef double total = 0, below
    for p in range(start, stop):
        origin = column_origin(offsets, ends, columns[p])
        below = fp_sparse_dot(&values[origin], &columns[p], &weights[p], stop - p)
        total += weights[p] * (below - 0.5 * weights[p] * values[origin + columns[p]])
    return 2 * total


def quadratic(const double[::1] values, const int64_t[::1] offsets, const int64_t[::1] ends,
              const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
              int threads):
    """Return b' Z b for each level."""
    cdef int64_t[::1] levels = by_reach(starts, columns, ends[ends.shape[0] - 1])
    cdef double[::1] out = np.zeros(starts.shape[0] - 1)
    cdef Py_ssize_t k, level, first = 0, last
    cdef double flops = 0, work
    threads = team(threads, 8 * columns.shape[0])
    with nogil:
        while first < levels.shape[0]:
            last, work = first, 0
            while last < levels.shape[0] and work < FLOPS_BETWEEN_SIGNALS:
                work += 8 * <double>(starts[levels[last] + 1] - starts[levels[last]]) ** 2
                last += 1
            for k in prange(first, last, num_threads=threads, schedule="dynamic", chunksize=16):
                level = levels[k]
                out[level] = level_quadratic(values, offsets, ends, columns, weights, starts[level],
                                             starts[level + 1])
            spend(&flops, work)
            first = last
    return out.base
