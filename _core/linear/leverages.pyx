"""One pass that finds each row's leverage h = x' G x, and sums what it does to ln det of the curvature."""

from libc.stdlib cimport calloc, free

include "common.pxi"
include "by_level.pxi"

ctypedef void (*FamilyChanges)(const double* eta, const double* y, const double* prior,
                               const double* leverage, double shape, double* by_eta, double* score_by_shape,
                               double* by_shape, Py_ssize_t n) noexcept nogil

cdef extern from "leverages.h" nogil:
    ctypedef struct fp_table:
        const int32_t* starts
        const int32_t* columns
        const int32_t* row_codes
        const int32_t* column_codes
        const double* values
        const uint64_t* index
        int64_t first_row, first_column, words
    FamilyChanges fp_logit_changes_rows, fp_tweedie_changes_rows, fp_negative_binomial_changes_rows
    void fp_index_cells(const fp_table* table, Py_ssize_t height, uint64_t* index)
    void fp_add_cells(double* out, const fp_table* table, Py_ssize_t start, Py_ssize_t n)
    void fp_add_scaled(double* out, const double* x, double scale, Py_ssize_t n)

# The rows of a part's scratch. The centred covariates come last.
cdef enum:
    ETA, LEVERAGE, BY_ETA, SCORE_BY_SHAPE, BY_SHAPE, SPARE, ONES, CENTRED


cdef struct Task:
    const double* x
    const double* y
    const double* prior
    const double* offset
    FamilyChanges family
    double shape


cdef class LeveragedRows:
    """n rows, and the entries of G that they need. Code c of factor f is level c - firsts[f] of sizes[f].

    diagonal is that of G. by_slope has G's row for each slope, doubled at the levels. A table is
    (f, g, starts, columns, values), with G's entries between the levels of two factors.
    """

    cdef const int32_t** codes
    cdef const double** numbers
    cdef fp_table* tables
    cdef fp_factors factors
    cdef const double[::1] shift, diagonal
    cdef const double[:, ::1] by_slope
    cdef Py_ssize_t n, size, n_slopes, n_tables
    cdef list held

    def __cinit__(self, list codes, list firsts, list sizes, list numbers, const double[::1] shift,
                  const double[::1] diagonal, const double[:, ::1] by_slope, list tables):
        cdef const int32_t[::1] code_view
        cdef const double[::1] number_view
        cdef int64_t[::1] origin = np.cumsum([0] + sizes, dtype=np.int64)[:len(sizes)] - firsts
        cdef Py_ssize_t k
        self.n, self.n_slopes, self.n_tables = len(codes[0]), len(numbers), len(tables)
        self.size = sum(sizes) + self.n_slopes
        self.shift, self.diagonal, self.by_slope = shift, diagonal, by_slope
        self.held = [codes, numbers, tables, origin]
        if not self.n or {len(column) for column in codes + numbers} != {self.n} or len(codes) != len(sizes):
            raise ValueError("the columns must have one length, above 0")
        if diagonal.shape[0] != self.size or by_slope.shape[1] != self.size:
            raise ValueError("the entries of the inverse do not match the rows")
        if by_slope.shape[0] != self.n_slopes or shift.shape[0] < self.n_slopes:
            raise ValueError("each covariate needs a shift and a row of the inverse")
        self.codes = <const int32_t**>calloc(len(codes), sizeof(void*))
        self.numbers = <const double**>calloc(self.n_slopes + 1, sizeof(void*))
        self.tables = <fp_table*>calloc(self.n_tables + 1, sizeof(fp_table))
        if self.codes == NULL or self.numbers == NULL or self.tables == NULL:
            raise MemoryError
        self.factors.codes, self.factors.origin, self.factors.count = self.codes, &origin[0], len(codes)
        for k in range(len(codes)):
            code_view = codes[k]
            self.codes[k] = &code_view[0]
        for k in range(self.n_slopes):
            number_view = numbers[k]
            self.numbers[k] = &number_view[0]
        for k, (f, g, starts, columns, values) in enumerate(tables):
            self.tables[k].first_row, self.tables[k].first_column = firsts[f], firsts[g]
            self.tables[k].row_codes, self.tables[k].column_codes = self.codes[<int>f], self.codes[<int>g]
            self.take_cells(&self.tables[k], starts, columns, values, sizes[f], sizes[g])

    def __dealloc__(self):
        free(self.codes)
        free(self.numbers)
        free(self.tables)

    cdef int take_cells(self, fp_table* table, const int32_t[::1] starts, const int32_t[::1] columns,
                        const double[::1] values, Py_ssize_t height, Py_ssize_t width) except -1:
        cdef Py_ssize_t count = columns.shape[0]
        cdef int64_t low = 0, high = width
        cdef uint64_t[::1] index
        if count:
            fp_range32(&columns[0], count, &low, &high)
        if starts.shape[0] != height + 1 or not starts[height] == count == values.shape[0]:
            raise ValueError("a table does not match its factors")
        if low < 0 or high >= width:
            raise IndexError("a table is empty, or has a cell outside its columns")
        table.starts, table.columns, table.values = &starts[0], &columns[0], &values[0]
        table.words = (width + 31) // 32
        # An index must cost less to build than the searches that it spares.
        if count > 2 * height and height * table.words + count <= 2 * self.n:
            index = np.zeros(height * table.words, np.uint64)
            self.held.append(index)
            fp_index_cells(table, height, &index[0])
            table.index = &index[0]
        return 0

    cdef void predict(self, const double* x, const double* offset, Py_ssize_t start, Py_ssize_t length,
                      double[:, ::1] scratch, double* out) noexcept nogil:
        cdef Py_ssize_t k
        fp_look_up(out, x, self.factors, offset, start, length)
        for k in range(self.n_slopes):
            fp_add_scaled(out, &scratch[CENTRED + k, 0], x[self.size - self.n_slopes + k], length)

    cdef void sum_rows(self, Task* task, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                       double[:, ::1] sums) noexcept nogil:
        cdef Py_ssize_t length, i, k, slopes = self.size - self.n_slopes
        cdef double* leverage = &scratch[LEVERAGE, 0]
        cdef double* spare = &scratch[SPARE, 0]
        for i in range(STRETCH):
            scratch[ONES, i], scratch[BY_SHAPE, i] = 1, 0
        while start < stop:
            length = min(<Py_ssize_t>STRETCH, stop - start)
            for k in range(self.n_slopes):
                fp_subtract(self.numbers[k] + start, self.shift[k], &scratch[CENTRED + k, 0], length)
            fp_look_up(leverage, &self.diagonal[0], self.factors, NULL, start, length)
            for k in range(self.n_slopes):
                self.predict(&self.by_slope[k, 0], NULL, start, length, scratch, spare)
                for i in range(length):
                    leverage[i] += spare[i] * scratch[CENTRED + k, i]
            for k in range(self.n_tables):
                fp_add_cells(leverage, &self.tables[k], start, length)
            self.predict(task.x, task.offset, start, length, scratch, &scratch[ETA, 0])
            task.family(&scratch[ETA, 0], task.y + start,
                        task.prior + start if task.prior != NULL else &scratch[ONES, 0], leverage, task.shape,
                        &scratch[BY_ETA, 0], &scratch[SCORE_BY_SHAPE, 0], &scratch[BY_SHAPE, 0], length)
            fp_add_by_level(&sums[0, 0], 2, self.factors, &scratch[BY_ETA, 0], STRIDE, start, length)
            for k in range(self.n_slopes):
                for i in range(2):
                    sums[slopes + k, i] += fp_dot(&scratch[BY_ETA + i, 0], &scratch[CENTRED + k, 0], length)
            start += length
        sums[self.size, 0] = fp_sum(&scratch[BY_SHAPE, 0], STRETCH)

    def changes(self, const double[::1] x, const double[::1] y, const double[::1] prior,
                const double[::1] offset, bint logit, double power, double theta, int threads):
        """Return X'(h dW/d eta), the sum of h dW/d shape, and X'(d score/d shape), at the parameters x.

        prior and offset may be empty. The family is given as to `glm.Design.work`.
        """
        cdef Py_ssize_t n = self.n, part, parts = count_parts(8.0 * n, 32.0 * self.size, 16)
        cdef Task task
        if x.shape[0] != self.size or y.shape[0] != n or {prior.shape[0], offset.shape[0]} - {0, n}:
            raise ValueError("an array does not match the rows")
        task.x, task.y = &x[0], &y[0]
        task.prior = &prior[0] if prior.shape[0] else NULL
        task.offset = &offset[0] if offset.shape[0] else NULL
        task.family, task.shape = fp_logit_changes_rows if logit else fp_tweedie_changes_rows, power
        if 0 < theta < np.inf:
            task.family, task.shape = fp_negative_binomial_changes_rows, theta
        cdef double[:, :, ::1] sums = np.zeros((parts, self.size + 8, 2))
        cdef double[:, :, ::1] scratch = fresh((parts, CENTRED + self.n_slopes, STRIDE), float)
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            self.sum_rows(&task, cut(n, part, parts), cut(n, part + 1, parts), scratch[part], sums[part])
        fold(&sums[0, 0, 0], parts, 2 * (self.size + 8))
        by_eta, score_by_shape = sums.base[0, :self.size].T.copy()
        return by_eta, sums[0, self.size, 0], score_by_shape
