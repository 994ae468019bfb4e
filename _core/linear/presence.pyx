"""The passes behind a delta model's mean chance of a catch.

Factors are given as lists of codes and their origins: code c of factor f is level origin[f] + c.
"""

from libc.string cimport memcpy, memset

include "common.pxi"
include "by_level.pxi"

cdef extern from "presence.h" nogil:
    const double FP_REACH
    enum:
        SHIFTS "FP_SHIFTS"
    void fp_counted_odds(const double* eta, double* odds, double* counts, Py_ssize_t n)
    void fp_shifted_chances(const double* odds, const double* counts, const double* against, double* chances,
                            double* slopes, Py_ssize_t n)
    void fp_add_all(double* total, const double* rows, const double* x, double centre, Py_ssize_t n)
    void fp_add_shifts(double* sums, fp_factors factors, const double* rows, Py_ssize_t start, Py_ssize_t n)
    void fp_weighted_presences(const double* eta, const double* y, const double* inflation, double* terms,
                               double* curvature, Py_ssize_t n)
    void fp_share_on_grid(const double* values, const double* weights, double first, double step,
                          int32_t points, int32_t* below, double* lower, double* upper, Py_ssize_t n)

# The sums of fp_weighted_presences, padded to one vector, and the arrays by row that go with them.
cdef enum:
    WEIGHT = 1
    SLOPE = 4
    N_TERMS = 6
    PADDED_TERMS = 8

cdef enum:
    CURVATURES, SLOPES, LOWER_SHARES, UPPER_SHARES, N_BY_ROW


cdef class Columns:
    """The addresses of some factors and covariates of n rows."""

    cdef fp_factors factors
    cdef const double** numbers
    cdef Py_ssize_t n_numbers
    cdef tuple held

    def __cinit__(self, list codes, list origins, list numbers, Py_ssize_t n):
        cdef size_t[::1] addresses = np.zeros(len(codes) + len(numbers) + 1, np.uintp)
        cdef const int64_t[::1] origin = np.array([*origins, 0], np.int64)
        cdef const int32_t[::1] code_view
        cdef const double[::1] number_view
        cdef Py_ssize_t k
        if len(origins) != len(codes) or any([len(column) != n for column in codes + numbers]):
            raise ValueError("each factor needs an origin, and the columns must have one length")
        for k in range(len(codes) if n else 0):
            code_view = codes[k]
            addresses[k] = <size_t>&code_view[0]
        for k in range(len(numbers) if n else 0):
            number_view = numbers[k]
            addresses[len(codes) + k] = <size_t>&number_view[0]
        self.factors.codes, self.factors.origin = <const int32_t**>&addresses[0], &origin[0]
        self.factors.count, self.n_numbers = len(codes), len(numbers)
        self.numbers = <const double**>&addresses[self.factors.count]
        self.held = addresses, origin, codes + numbers


cdef void shift_rows(Columns design, const double[::1] centres, Columns groups, const double[::1] eta,
                     const double[:, ::1] against, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                     double[:, :, ::1] sums, double[:, :, ::1] totals) noexcept nogil:
    """The last row of each block of sums is for the slope in the shift."""
    cdef Py_ssize_t size = sums.shape[1] - 1, length, block, k
    cdef double odds[STRETCH]
    cdef double counts[STRETCH]
    cdef double* chances = &scratch[0, 0]
    cdef double* slopes = &scratch[1, 0]
    memset(&sums[0, 0, 0], 0, sums.shape[0] * sums.shape[1] * SHIFTS * sizeof(double))
    memset(&totals[0, 0, 0], 0, totals.shape[0] * totals.shape[1] * SHIFTS * sizeof(double))
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        fp_counted_odds(&eta[start], odds, counts, length)
        for block in range(against.shape[0]):
            fp_shifted_chances(odds, counts, &against[block, 0], chances, slopes, length)
            if groups.factors.count:
                fp_add_shifts(&totals[block, 0, 0], groups.factors, chances, start, length)
            else:
                fp_add_all(&totals[block, 0, 0], chances, NULL, 0, length)
            fp_add_shifts(&sums[block, 0, 0], design.factors, slopes, start, length)
            for k in range(design.n_numbers):
                fp_add_all(&sums[block, size - design.n_numbers + k, 0], slopes, design.numbers[k] + start,
                           centres[k], length)
            fp_add_all(&sums[block, size, 0], slopes, NULL, 0, length)
        start += length


cdef object by_shift(blocks, Py_ssize_t count):
    """Add up (parts, blocks, rows, SHIFTS) over the parts, as (rows, count)."""
    return np.hstack(np.add.reduce(blocks))[:, :count]


def shifted_chances(list codes, list origins, list numbers, const double[::1] centres, Py_ssize_t size,
                    const double[::1] eta, const double[::1] shifts, groups, Py_ssize_t n_groups,
                    int threads):
    """Sum expit(eta + shift) over the rows whose eta is finite, for each shift.

    eta has `size` coefficients, and the last are slopes on numbers less centres. Return the sums by group,
    which is 0 where groups is None; their total's gradient, (size, shifts); and its slope in the shift.
    """
    cdef Py_ssize_t n = eta.shape[0], count = shifts.shape[0], blocks = max(1, (count + SHIFTS - 1) // SHIFTS)
    cdef Columns design = Columns(codes, origins, numbers, n)
    cdef Columns by = Columns([], [], [], n) if groups is None else Columns([groups], [0], [], n)
    if centres.shape[0] < len(numbers) or size < len(numbers) or n_groups < 1:
        raise ValueError("each covariate needs a centre and a slope, and the rows a group")
    cdef Py_ssize_t part, parts = count_parts(n, 32.0 * (size + n_groups), 8)
    padded = np.resize(np.clip(shifts, -FP_REACH, FP_REACH), (blocks, SHIFTS))
    cdef const double[:, ::1] against = np.exp(-padded)
    cdef double[:, :, :, ::1] sums = fresh((parts, blocks, size + 1, SHIFTS), float)
    cdef double[:, :, :, ::1] totals = fresh((parts, blocks, n_groups + 1, SHIFTS), float)
    cdef double[:, :, ::1] scratch = fresh((parts, 2, STRIDE * SHIFTS), float)
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        shift_rows(design, centres, by, eta, against, cut(n, part, parts), cut(n, part + 1, parts),
                   scratch[part], sums[part], totals[part])
    gradient = by_shift(sums.base, count)
    return by_shift(totals.base, count)[:n_groups], gradient[:size], gradient[size]


cdef struct Weighing:
    fp_factors random, by
    const double* effects
    const double* inflations
    const double* eta
    const double* y
    double grid_start, grid_step
    int32_t grid_points
    int32_t* below
    double* by_row[N_BY_ROW]


cdef void weigh_rows(Weighing* task, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] terms,
                     double[:, ::1] sums) noexcept nogil:
    cdef double looked_up[STRETCH]
    cdef Py_ssize_t length, k
    memset(&sums[0, 0], 0, sums.shape[0] * PADDED_TERMS * sizeof(double))
    memset(&terms[0, 0], 0, PADDED_TERMS * STRETCH * sizeof(double))
    while start < stop:
        length = min(<Py_ssize_t>STRETCH, stop - start)
        for k in range(N_BY_ROW):
            fp_prefetch_run(task.by_row[k] + start, 8 * length)
        fp_look_up(looked_up, task.inflations, task.random, NULL, start, length)
        fp_weighted_presences(task.eta + start, task.y + start, looked_up, &terms[0, 0],
                              task.by_row[<int>CURVATURES] + start, length)
        memcpy(task.by_row[<int>SLOPES] + start, &terms[SLOPE, 0], length * sizeof(double))
        fp_add_by_level(&sums[0, 0], PADDED_TERMS, task.by, &terms[0, 0], STRETCH, start, length)
        fp_look_up(looked_up, task.effects, task.random, NULL, start, length)
        fp_share_on_grid(looked_up, &terms[WEIGHT, 0], task.grid_start, task.grid_step, task.grid_points,
                         task.below + start, task.by_row[<int>LOWER_SHARES] + start,
                         task.by_row[<int>UPPER_SHARES] + start, length)
        start += length


def weighted_presences(list codes, list origins, const double[::1] effects, const double[::1] inflations,
                       const double[::1] eta, const double[::1] y, levels, Py_ssize_t n_levels,
                       double grid_start, double grid_step, int32_t grid_points, int threads):
    """Weigh each row by a = 1 / (1 + the inflations of its random levels). Its curvature is w = p (1 - p).

    Return the sums of 1, a, y - p, a (y - p), a w and a^2 w, as (6, n_levels); by row, the point of the grid
    that lies below the sum of its effects; and by row w, a w and the shares of a at that point and the next.
    """
    cdef Py_ssize_t n = eta.shape[0], part, parts = count_parts(n, 32.0 * n_levels, 8), k
    cdef Columns random = Columns(codes, origins, [], n), by = Columns([levels], [0], [], n)
    if not n or y.shape[0] != n or not 0 < effects.shape[0] == inflations.shape[0] or grid_points < 2:
        raise ValueError("each row needs a presence, each effect an inflation, and the grid two points")
    cdef int32_t[::1] below = fresh((n,), np.int32)
    cdef double[::1] column
    cdef double[:, :, ::1] sums = fresh((parts, n_levels + 1, PADDED_TERMS), float)
    cdef double[:, :, ::1] terms = fresh((parts, PADDED_TERMS, STRETCH), float)
    cdef Weighing task
    task.random, task.by, task.below = random.factors, by.factors, &below[0]
    task.effects, task.inflations, task.eta, task.y = &effects[0], &inflations[0], &eta[0], &y[0]
    task.grid_start, task.grid_step, task.grid_points = grid_start, grid_step, grid_points
    by_row = [fresh((n,), float) for _ in range(N_BY_ROW)]
    for k in range(N_BY_ROW):
        column = by_row[k]
        task.by_row[k] = &column[0]
    for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
        weigh_rows(&task, cut(n, part, parts), cut(n, part + 1, parts), terms[part], sums[part])
    return np.add.reduce(sums.base)[:n_levels, :N_TERMS].T, below.base, by_row
