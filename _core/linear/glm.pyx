"""The work by row of a generalised linear model."""

from libc.math cimport isfinite
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

include "common.pxi"

cdef extern from "glm.h" nogil:
    const double FP_REACH
    void fp_logit_rows(const double* eta, const double* y, double* score, double* curvature, double* expected,
                       double* loss, Py_ssize_t n)
    void fp_poisson_rows(const double* eta, const double* y, double* score, double* curvature,
                         double* expected, double* loss, Py_ssize_t n)
    void fp_gamma_rows(const double* eta, const double* y, double* score, double* curvature, double* expected,
                       double* loss, Py_ssize_t n)
    void fp_tweedie_rows(const double* eta, const double* y, double* score, double* curvature,
                         double* expected, double* loss, Py_ssize_t n, double power)
    void fp_negative_binomial_rows(const double* eta, const double* y, double* score, double* curvature,
                                   double* expected, double* loss, Py_ssize_t n, double theta)
    void fp_pearson_rows(const double* score, const double* weighted, const double* expected, double* out,
                         Py_ssize_t n)
    double fp_greatest(const double* x, Py_ssize_t n, double so_far)
    void fp_add_scaled(double* out, const double* x, double scale, Py_ssize_t n)
    void fp_add_looked_up(double* out, const double* table, int64_t origin, const int32_t* codes,
                          Py_ssize_t n)
    void fp_add_two_looked_up(double* out, const double* table, const int64_t* origin, const int32_t* one,
                              const int32_t* other, Py_ssize_t n)
    void fp_rates(const double* x, double* out, Py_ssize_t n)
    void fp_chances(double odds, const double* against, double* total, double* slope, Py_ssize_t nodes)
    void fp_odds_against(const double* eta, double* out, Py_ssize_t n)

cdef enum:
    CHUNK = 256

# The rows of a part's scratch.
cdef enum:
    ETA, SCORE, CURVATURE, EXPECTED, LOSS, WEIGHTED, WEIGHT, SPARE, ONES, SCRATCH_ROWS


cdef class Design:
    """The matrix X of n rows. Code c of factor f is parameter origin[f] + c, and the slopes come last."""

    cdef const int32_t** codes
    cdef const double** numbers
    cdef const int64_t[::1] origin
    cdef const double[::1] shift
    cdef Py_ssize_t n, size, n_factors, n_slopes
    cdef list held

    def __cinit__(self, list codes, const int64_t[::1] origin, list numbers, const double[::1] shift,
                  Py_ssize_t size, Py_ssize_t n):
        cdef const int32_t[::1] code_view
        cdef const double[::1] number_view
        cdef Py_ssize_t k
        self.n, self.size, self.n_factors, self.n_slopes = n, size, len(codes), len(numbers)
        self.origin, self.shift, self.held = origin, shift, codes + numbers
        if origin.shape[0] != len(codes) or shift.shape[0] < len(numbers) or size < len(numbers):
            raise ValueError("a design needs an origin for each factor and a shift for each covariate")
        self.codes = <const int32_t**>malloc((len(codes) + 1) * sizeof(void*))
        self.numbers = <const double**>malloc((len(numbers) + 1) * sizeof(void*))
        if self.codes == NULL or self.numbers == NULL:
            raise MemoryError
        for k in range(len(self.held)):
            if len(self.held[k]) != n:
                raise ValueError("the columns of a design must have one length")
        for k in range(self.n_factors if n else 0):
            code_view = codes[k]
            self.codes[k] = &code_view[0]
        for k in range(self.n_slopes if n else 0):
            number_view = numbers[k]
            self.numbers[k] = &number_view[0]

    def __dealloc__(self):
        free(self.codes)
        free(self.numbers)

    cdef int check(self, Py_ssize_t length, Py_ssize_t wanted, bint optional) except -1:
        if length != wanted and not (optional and length == 0):
            raise ValueError("an array does not match the design")
        return 0

    cdef void add_product(self, const double* x, Py_ssize_t start, Py_ssize_t length, double* spare,
                          double* out) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(0, self.n_factors - 1, 2):
            fp_add_two_looked_up(out, x, &self.origin[k], self.codes[k] + start, self.codes[k + 1] + start,
                                 length)
        if self.n_factors % 2:
            k = self.n_factors - 1
            fp_add_looked_up(out, x, self.origin[k], self.codes[k] + start, length)
        for k in range(self.n_slopes):
            fp_subtract(self.numbers[k] + start, self.shift[k], spare, length)
            fp_add_scaled(out, spare, x[self.size - self.n_slopes + k], length)

    def times(self, const double[::1] x, int threads):
        """Return X x."""
        self.check(x.shape[0], self.size, False)
        cdef Py_ssize_t part, parts = team(threads, self.n / 2)
        cdef double[::1] out = np.zeros(self.n)
        for part in prange(parts, nogil=True, num_threads=parts):
            self.times_rows(&x[0], cut(self.n, part, parts), cut(self.n, part + 1, parts), out)
        return out.base

    cdef void times_rows(self, const double* x, Py_ssize_t start, Py_ssize_t stop,
                         double[::1] out) noexcept nogil:
        cdef double spare[CHUNK]
        while start < stop:
            self.add_product(x, start, min(<Py_ssize_t>CHUNK, stop - start), spare, &out[start])
            start += CHUNK

    cdef void add_by_parameter(self, Py_ssize_t start, Py_ssize_t length, double[:, ::1] scratch,
                               double[:, ::1] sums) noexcept nogil:
        cdef Py_ssize_t k
        cdef const int32_t* codes
        cdef int64_t low, high
        for k in range(self.n_factors):
            codes, low, high = self.codes[k] + start, 0, 1
            if codes[0] == codes[length - 1]:
                fp_range32(codes, length, &low, &high)
            # Sorted rows stay long at one level, where each addition would wait for the last.
            if low == high:
                sums[self.origin[k] + low, 0] += fp_dot(&scratch[WEIGHTED, 0], &scratch[ONES, 0], length)
                sums[self.origin[k] + low, 1] += fp_dot(&scratch[WEIGHT, 0], &scratch[ONES, 0], length)
            else:
                fp_add_pairs(&sums[0, 0], self.origin[k], codes, &scratch[WEIGHTED, 0], &scratch[WEIGHT, 0],
                             length)
        for k in range(self.n_slopes):
            fp_subtract(self.numbers[k] + start, self.shift[k], &scratch[SPARE, 0], length)
            low = self.size - self.n_slopes + k
            sums[low, 0] += fp_dot(&scratch[WEIGHTED, 0], &scratch[SPARE, 0], length)

    cdef void work_rows(self, Task* task, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                        double[:, ::1] sums, double[::1] totals) noexcept nogil:
        cdef Py_ssize_t length
        cdef const double* prior
        cdef double* spare = &scratch[SPARE, 0]
        for length in range(CHUNK):
            scratch[ONES, length] = 1
        while start < stop:
            length = min(<Py_ssize_t>CHUNK, stop - start)
            if task.step != NULL:
                memset(&scratch[ETA, 0], 0, length * sizeof(double))
                self.add_product(task.step, start, length, spare, &scratch[ETA, 0])
                totals[2] = fp_greatest(&scratch[ETA, 0], length, totals[2])
            if task.offset != NULL:
                memcpy(&scratch[ETA, 0], task.offset + start, length * sizeof(double))
            else:
                memset(&scratch[ETA, 0], 0, length * sizeof(double))
            self.add_product(task.x, start, length, spare, &scratch[ETA, 0])
            family_rows(task, task.y + start, length, scratch)
            prior = &scratch[ONES, 0]
            if task.prior != NULL:
                prior = task.prior + start
            fp_multiply(&scratch[SCORE, 0], prior, &scratch[WEIGHTED, 0], length)
            fp_multiply(&scratch[EXPECTED if task.expected else CURVATURE, 0], prior, &scratch[WEIGHT, 0],
                        length)
            if task.weights != NULL:
                memcpy(task.weights + start, &scratch[WEIGHT, 0], length * sizeof(double))
            if task.scores != NULL:
                memcpy(task.scores + start, &scratch[WEIGHTED, 0], length * sizeof(double))
            totals[0] += 2 * fp_dot(&scratch[LOSS, 0], prior, length)
            fp_pearson_rows(&scratch[SCORE, 0], &scratch[WEIGHTED, 0], &scratch[EXPECTED, 0], spare, length)
            totals[1] += fp_dot(spare, &scratch[ONES, 0], length)
            totals[3] = fp_greatest(spare, length, totals[3])
            self.add_by_parameter(start, length, scratch, sums)
            start += length

    def work(self, const double[::1] x, const double[::1] step, const double[::1] y, const double[::1] prior,
             const double[::1] offset, bint logit, double power, double theta, bint expected,
             double[::1] weights, double[::1] scores, int threads):
        """Evaluate the rows at the parameters x. step, prior, offset, weights and scores may be empty.

        The link is the logit, or else the logarithm with variance mu^power, or mu + mu^2 / theta for a finite
        theta above 0. weights gets each row's curvature, observed or expected, and scores its slope.

        Return (size, 2) sums of those scores and weights by parameter; the deviance up to a constant;
        Pearson's chi-square; the greatest move that step makes in a predictor; and the greatest row of that
        chi-square.
        """
        cdef Py_ssize_t n = self.n, part, parts = count_parts(4.0 * n, 32.0 * self.size, 16)
        cdef Task task
        self.check(x.shape[0], self.size, False)
        self.check(step.shape[0], self.size, True)
        self.check(y.shape[0], n, False)
        for length in (prior.shape[0], offset.shape[0], weights.shape[0], scores.shape[0]):
            self.check(length, n, True)
        task.x, task.step, task.y = first(x), first(step), first(y)
        task.prior, task.offset = first(prior), first(offset)
        task.weights, task.scores = <double*>first(weights), <double*>first(scores)
        task.logit, task.power, task.theta, task.expected = logit, power, theta, expected
        cdef double[:, ::1] totals = np.zeros((parts, 16))
        cdef double[:, :, ::1] sums = np.zeros((parts, self.size + 8, 2))
        cdef double[:, :, ::1] scratch = np.empty((parts, SCRATCH_ROWS, CHUNK))
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            self.work_rows(&task, cut(n, part, parts), cut(n, part + 1, parts), scratch[part], sums[part],
                           totals[part])
        fold(&sums[0, 0, 0], parts, 2 * (self.size + 8))
        added, most = np.add.reduce(totals.base).tolist(), np.maximum.reduce(totals.base).tolist()
        return sums.base[0, :self.size].copy(), added[0], added[1], most[2], most[3]

    cdef void shift_rows(self, const double[::1] eta, const double[::1] against, const int32_t[::1] groups,
                         Py_ssize_t start, Py_ssize_t stop, double[::1] slope, double[:, ::1] sums,
                         double[:, ::1] totals) noexcept nogil:
        cdef Py_ssize_t nodes = against.shape[0], i, k, length
        cdef double odds[CHUNK]
        while start < stop:
            length = min(<Py_ssize_t>CHUNK, stop - start)
            fp_odds_against(&eta[start], odds, length)
            for i in range(start, start + length):
                if not isfinite(eta[i]):
                    continue
                fp_chances(odds[i - start], &against[0], &totals[groups[i] if groups.shape[0] else 0, 0],
                           &slope[0], nodes)
                fp_add_scaled(&sums[self.size, 0], &slope[0], 1.0, nodes)
                for k in range(self.n_factors):
                    fp_add_scaled(&sums[self.origin[k] + self.codes[k][i], 0], &slope[0], 1.0, nodes)
                for k in range(self.n_slopes):
                    fp_add_scaled(&sums[self.size - self.n_slopes + k, 0], &slope[0],
                                  self.numbers[k][i] - self.shift[k], nodes)
            start += length

    def shifted_chances(self, const double[::1] eta, const double[::1] shifts, const int32_t[::1] groups,
                        Py_ssize_t n_groups, int threads):
        """Sum expit(eta + shift) over the rows whose eta is finite, for each shift.

        Return the sums by group, which is 0 where groups is empty; their total's gradient, (size, shifts);
        and that total's slope in the shift.
        """
        self.check(eta.shape[0], self.n, False)
        self.check(groups.shape[0], self.n, True)
        cdef Py_ssize_t n = self.n, count = shifts.shape[0], nodes = (count + 7) & ~7, part
        cdef Py_ssize_t parts = count_parts(<double>n * nodes, 16.0 * (self.size + n_groups) * nodes, 8)
        cdef const double[::1] against = np.exp(-np.clip(np.resize(shifts, nodes), -FP_REACH, FP_REACH))
        cdef double[:, :, ::1] sums = np.zeros((parts, self.size + 2, nodes))
        cdef double[:, :, ::1] totals = np.zeros((parts, n_groups + 2, nodes))
        cdef double[:, ::1] slope = np.empty((parts, nodes + 16))
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            self.shift_rows(eta, against, groups, cut(n, part, parts), cut(n, part + 1, parts), slope[part],
                            sums[part], totals[part])
        added = np.add.reduce(sums.base)[:, :count]
        return np.add.reduce(totals.base)[:n_groups, :count], added[:self.size], added[self.size]


def rates(const double[::1] logs, int threads):
    """Return exp(logs), held within the reach of a fitted mean, and 0 for minus infinity."""
    cdef Py_ssize_t n = logs.shape[0], part, start, parts = team(threads, n / 2)
    cdef double[::1] out = np.empty(n)
    for part in prange(parts if n else 0, nogil=True, num_threads=parts):
        start = cut(n, part, parts)
        fp_rates(&logs[start], &out[start], cut(n, part + 1, parts) - start)
    return out.base


cdef struct Task:
    const double* x
    const double* step
    const double* y
    const double* prior
    const double* offset
    double* weights
    double* scores
    bint logit, expected
    double power, theta


cdef inline const double* first(const double[::1] values) noexcept nogil:
    return &values[0] if values.shape[0] else NULL


cdef void family_rows(Task* task, const double* y, Py_ssize_t n, double[:, ::1] scratch) noexcept nogil:
    cdef double* eta = &scratch[ETA, 0]
    cdef double* score = &scratch[SCORE, 0]
    cdef double* curvature = &scratch[CURVATURE, 0]
    cdef double* expected = &scratch[EXPECTED, 0]
    cdef double* loss = &scratch[LOSS, 0]
    if task.logit:
        fp_logit_rows(eta, y, score, curvature, expected, loss, n)
    elif task.theta > 0 and isfinite(task.theta):
        fp_negative_binomial_rows(eta, y, score, curvature, expected, loss, n, task.theta)
    elif task.power == 1:
        fp_poisson_rows(eta, y, score, curvature, expected, loss, n)
    elif task.power == 2:
        fp_gamma_rows(eta, y, score, curvature, expected, loss, n)
    else:
        fp_tweedie_rows(eta, y, score, curvature, expected, loss, n, task.power)
