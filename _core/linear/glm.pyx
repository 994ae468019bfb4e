"""The work by row of a generalised linear model."""

from libc.math cimport isfinite
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

include "common.pxi"
include "by_level.pxi"

ctypedef void (*FamilyRows)(const double* eta, const double* y, const double* prior, double shape,
                            int expected, double* score, double* weight, double* loss, double* pearson,
                            double* worst, Py_ssize_t n) noexcept nogil

cdef extern from "glm.h" nogil:
    FamilyRows fp_logit_rows, fp_poisson_rows, fp_gamma_rows, fp_tweedie_rows, fp_negative_binomial_rows
    double fp_greatest(const double* x, Py_ssize_t n, double so_far)
    void fp_add_scaled(double* out, const double* x, double scale, Py_ssize_t n)
    void fp_rates(const double* x, double* out, Py_ssize_t n)

# The rows of a part's scratch.
cdef enum:
    ETA, SCORE, WEIGHT, LOSS, PEARSON, WORST, SPARE, ONES, SCRATCH_ROWS


cdef class Design:
    """The matrix X of n rows. Code c of factor f is parameter origin[f] + c, and the slopes come last."""

    cdef const int32_t** codes
    cdef fp_factors factors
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
        self.factors.codes, self.factors.count = self.codes, self.n_factors
        self.factors.origin = &origin[0] if self.n_factors else NULL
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

    cdef void predict(self, const double* x, const double* offset, Py_ssize_t start, Py_ssize_t length,
                      double* spare, double* out) noexcept nogil:
        cdef Py_ssize_t k
        fp_look_up(out, x, self.factors, offset, start, length)
        for k in range(self.n_slopes):
            fp_subtract(self.numbers[k] + start, self.shift[k], spare, length)
            fp_add_scaled(out, spare, x[self.size - self.n_slopes + k], length)

    def times(self, const double[::1] x, int threads):
        """Return X x."""
        self.check(x.shape[0], self.size, False)
        cdef Py_ssize_t part, parts = team(threads, self.n / 2)
        cdef double[::1] out = fresh((self.n,), float)
        for part in prange(parts, nogil=True, num_threads=parts):
            self.times_rows(&x[0], cut(self.n, part, parts), cut(self.n, part + 1, parts), out)
        return out.base

    cdef void times_rows(self, const double* x, Py_ssize_t start, Py_ssize_t stop,
                         double[::1] out) noexcept nogil:
        cdef double spare[STRETCH]
        while start < stop:
            self.predict(x, NULL, start, min(<Py_ssize_t>STRETCH, stop - start), spare, &out[start])
            start += STRETCH

    cdef void work_rows(self, Task* task, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] scratch,
                        double[:, ::1] sums, double[::1] totals) noexcept nogil:
        cdef Py_ssize_t length, k
        cdef double* spare = &scratch[SPARE, 0]
        cdef double* eta = &scratch[ETA, 0]
        cdef double* score = &scratch[SCORE, 0]
        cdef double* weight = &scratch[WEIGHT, 0] if sums.shape[1] > 1 else NULL
        for k in range(STRETCH):
            scratch[ONES, k], scratch[LOSS, k], scratch[PEARSON, k], scratch[WORST, k] = 1, 0, 0, 0
        while start < stop:
            length = min(<Py_ssize_t>STRETCH, stop - start)
            fp_prefetch_run(task.y + start, 8 * length)
            if task.step != NULL:
                self.predict(task.step, NULL, start, length, spare, eta)
                totals[2] = fp_greatest(eta, length, totals[2])
            self.predict(task.x, task.offset, start, length, spare, eta)
            if task.offset != NULL:
                fp_prefetch_run(task.offset + start + length, 8 * length)
            task.family(eta, task.y + start, task.prior + start if task.prior != NULL else &scratch[ONES, 0],
                        task.shape, task.expected, score, weight, &scratch[LOSS, 0],
                        &scratch[PEARSON, 0], &scratch[WORST, 0], length)
            if task.weights != NULL:
                memcpy(task.weights + start, &scratch[WEIGHT, 0], length * sizeof(double))
            if task.scores != NULL:
                memcpy(task.scores + start, score, length * sizeof(double))
            fp_add_by_level(&sums[0, 0], sums.shape[1], self.factors, score, STRIDE, start, length)
            for k in range(self.n_slopes):
                fp_subtract(self.numbers[k] + start, self.shift[k], spare, length)
                sums[self.size - self.n_slopes + k, 0] += fp_dot(score, spare, length)
            start += length
        totals[0], totals[1] = 2 * fp_sum(&scratch[LOSS, 0], STRETCH), fp_sum(&scratch[PEARSON, 0], STRETCH)
        totals[3] = fp_greatest(&scratch[WORST, 0], STRETCH, 0)

    def work(self, const double[::1] x, const double[::1] step, const double[::1] y, const double[::1] prior,
             const double[::1] offset, bint logit, double power, double theta, bint expected,
             double[::1] weights, double[::1] scores, bint gradient_only, int threads):
        """Evaluate the rows at the parameters x. step, prior, offset, weights and scores may be empty.

        The link is the logit, or else the logarithm with variance mu^power, or mu + mu^2 / theta for a finite
        theta above 0. weights gets each row's curvature, observed or expected, and scores its slope.

        Return (size, 2) sums of those scores and weights by parameter; the deviance up to a constant;
        Pearson's chi-square; the greatest move that step makes in a predictor; and the greatest row of that
        chi-square. With gradient_only, the sums are (size, 1), and the deviance and chi-square are 0.
        """
        cdef Py_ssize_t n = self.n, part, parts = count_parts(4.0 * n, 32.0 * self.size, 16)
        cdef Task task
        self.check(x.shape[0], self.size, False)
        self.check(step.shape[0], self.size, True)
        self.check(y.shape[0], n, False)
        for length in (prior.shape[0], offset.shape[0], weights.shape[0], scores.shape[0]):
            self.check(length, n, True)
        if gradient_only and weights.shape[0]:
            raise ValueError("the gradient alone gives no weights")
        task.x, task.step, task.y = first(x), first(step), first(y)
        task.prior, task.offset = first(prior), first(offset)
        task.weights, task.scores = <double*>first(weights), <double*>first(scores)
        task.shape, task.expected = power, expected
        if logit:
            task.family = fp_logit_rows
        elif theta > 0 and isfinite(theta):
            task.family, task.shape = fp_negative_binomial_rows, theta
        else:
            task.family = fp_poisson_rows if power == 1 else fp_gamma_rows if power == 2 else fp_tweedie_rows
        cdef double[:, ::1] totals = np.zeros((parts, 16))
        cdef double[:, :, ::1] sums = np.zeros((parts, self.size + 8, 1 if gradient_only else 2))
        cdef double[:, :, ::1] scratch = fresh((parts, SCRATCH_ROWS, STRIDE), float)
        for part in prange(parts, nogil=True, num_threads=min(threads, parts), schedule="dynamic"):
            self.work_rows(&task, cut(n, part, parts), cut(n, part + 1, parts), scratch[part], sums[part],
                           totals[part])
        fold(&sums[0, 0, 0], parts, sums.shape[2] * (self.size + 8))
        added, largest = np.add.reduce(totals.base).tolist(), np.maximum.reduce(totals.base).tolist()
        return sums.base[0, :self.size].copy(), added[0], added[1], largest[2], largest[3]


def rates(const double[::1] logs, int threads):
    """Return exp(logs), held within the reach of a fitted mean, and 0 for minus infinity."""
    cdef Py_ssize_t n = logs.shape[0], part, start, parts = team(threads, n / 2)
    cdef double[::1] out = fresh((n,), float)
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
    FamilyRows family
    double shape
    bint expected


cdef inline const double* first(const double[::1] values) noexcept nogil:
    return &values[0] if values.shape[0] else NULL
