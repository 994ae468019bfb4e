"""Two variables a group, such as a vessel's catches and efforts: scores, rho and both regressions.

A variable's distinct values are classes (y_(j-1), y_j] of a normal variable, with shares p_j. With
T(y) = g(y) sum_(n>=1) c_n rho^n h_(n-1)(y) / sqrt(n) and c the coefficients of the other variable,

    score_j = (g(y_(j-1)) - g(y_j)) / p_j,        E[other | class j] = c_0 + (T(y_(j-1)) - T(y_j)) / p_j.

One thread fits one group under one set of weights, so no result depends on the number of threads.
"""

from libc.math cimport NAN, fabs, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memset

include "hermite.pxi"

cdef enum:
    SCORE_TERMS = 60
    SCRATCH_ARRAYS = 6

cdef enum Estimator:
    SERIES, SLOPE, CORRELATION

ESTIMATORS = ("series", "slope", "correlation")


cdef struct Margin:
    # Every class of the group, and the three results for each.
    Py_ssize_t size
    const double* values
    const int32_t* classes
    double* counts
    double* scores
    double* regression
    # The classes that have weight, packed together, and the cuts between them.
    Py_ssize_t held
    double* level
    double* below
    double* score
    double* y
    double* g
    double* work
    double total, score_variance
    double c[FP_MOST_DEGREE + 1]
    double score_c[SCORE_TERMS + 1]


cdef class Variable:
    """One variable of all the groups, with room for its results. Every index is checked here."""

    cdef const int64_t[::1] starts
    cdef const double[::1] values
    cdef const int32_t[::1] classes
    cdef double[:, :, ::1] out
    cdef object results

    def __init__(self, variable, const int64_t[::1] rows, Py_ssize_t replicates):
        self.starts, self.values, self.classes = variable
        cdef Py_ssize_t groups = rows.shape[0] - 1, group
        cdef int64_t low, high
        check_starts(self.starts, groups, self.values.shape[0])
        check_starts(rows, groups, self.classes.shape[0])
        for group in range(groups):
            fp_range32(&self.classes[rows[group]], rows[group + 1] - rows[group], &low, &high)
            if low < 0 or high >= self.starts[group + 1] - self.starts[group]:
                raise ValueError("a class out of range")
        self.out = self.results = np.zeros((3, replicates, self.values.shape[0]))

    cdef void point(self, Margin* m, Py_ssize_t replicate, Py_ssize_t group, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t first = self.starts[group]
        m.size, m.values, m.classes = self.starts[group + 1] - first, &self.values[first], &self.classes[row]
        m.counts, m.scores = &self.out[0, replicate, first], &self.out[1, replicate, first]
        m.regression = &self.out[2, replicate, first]


cdef check_starts(const int64_t[::1] starts, Py_ssize_t groups, Py_ssize_t length):
    if starts.shape[0] != groups + 1 or starts[0] != 0 or starts[groups] != length:
        raise ValueError("the groups do not cover the array")
    if (np.diff(starts) < 1).any():
        raise ValueError("an empty group")


cdef void normalise(Margin* m, const int64_t* weights, Py_ssize_t rows, int degree,
                    double* scratch) noexcept nogil:
    """Find the counts, cuts and scores, and the coefficients of the values and of the scores."""
    cdef Py_ssize_t i, j, held = 0
    cdef double total = 0, moment = 0, squares = 0, count, before = 0
    m.level, m.below, m.score = scratch, scratch + m.size, scratch + 2 * m.size
    m.y, m.g, m.work = scratch + 3 * m.size, scratch + 4 * m.size, scratch + 5 * m.size
    for i in range(rows):
        m.counts[m.classes[i]] += weights[i]
    for j in range(m.size):
        total += m.counts[j]
        moment += m.counts[j] * m.values[j]
        m.level[held], m.below[held], m.work[held] = m.values[j], total, m.counts[j]
        held += m.counts[j] > 0
    fp_cuts(m.below, held - 1, total, m.y, m.g)
    m.g[held - 1] = 0
    for j in range(held):
        count = m.work[j]
        m.score[j] = (before - m.g[j]) * total / count
        squares += count * m.score[j] * m.score[j]
        before = m.g[j]
    i = 0
    for j in range(m.size):
        m.scores[j] = m.score[min(i, held - 1)]
        i += m.counts[j] > 0
    m.held, m.total, m.score_variance = held, total, squares / total
    memset(m.c, 0, sizeof(m.c))
    memset(m.score_c, 0, sizeof(m.score_c))
    m.c[0] = moment / total
    fp_add_coefficients(m.level, m.y, m.g, held - 1, degree, m.c)
    fp_add_coefficients(m.score, m.y, m.g, held - 1, SCORE_TERMS, m.score_c)


cdef double excess(const double* a, const double* b, double rho, double covariance,
                   double* slope) noexcept nogil:
    """Return sum a_n b_n rho^n - covariance, and set its derivative."""
    cdef double value = 0, derivative = 0
    cdef int n
    for n in range(SCORE_TERMS, -1, -1):
        derivative = derivative * rho + value
        value = value * rho + a[n] * b[n]
    slope[0] = derivative
    return value - covariance


cdef double invert_series(const double* a, const double* b, double covariance, double rho) noexcept nogil:
    """Return the rho under which tied scores have this covariance: Newton's steps, kept in a bracket."""
    cdef double low = -1, high = 1, slope, gap, step
    cdef int _
    if excess(a, b, high, covariance, &slope) <= 0:
        return high
    if excess(a, b, low, covariance, &slope) >= 0:
        return low
    for _ in range(200):
        gap = excess(a, b, rho, covariance, &slope)
        if gap > 0:
            high = rho
        else:
            low = rho
        step = gap / slope
        if fabs(step) < 1e-14 or high - low < 1e-14:
            break
        rho = rho - step if low < rho - step < high else 0.5 * (low + high)
    return rho


cdef double correlate(const Margin* a, const Margin* b, const int64_t* weights, Py_ssize_t rows,
                      int estimator) noexcept nogil:
    cdef double covariance = 0, correlation
    cdef Py_ssize_t i
    for i in range(rows):
        covariance += weights[i] * a.scores[a.classes[i]] * b.scores[b.classes[i]]
    covariance /= a.total
    if estimator == SLOPE:
        return max(-1.0, min(1.0, covariance / a.score_variance))
    correlation = max(-1.0, min(1.0, covariance / sqrt(a.score_variance * b.score_variance)))
    return correlation if estimator == CORRELATION else invert_series(a.score_c, b.score_c, covariance,
                                                                      correlation)


cdef void regress(Margin* given, const Margin* other, double rho, int degree) noexcept nogil:
    """Find E[other | class] for every class. One without weight is interpolated, or takes the nearest end."""
    cdef double terms[FP_MOST_DEGREE]
    cdef double power = 1, before = 0, counted = 0, tail, mean, share
    cdef double least = other.level[0], most = other.level[other.held - 1]
    cdef double* means = given.work
    cdef Py_ssize_t j, k = 0, last = given.held - 1
    for j in range(degree):
        power *= rho
        terms[j] = other.c[j + 1] * power / sqrt(j + 1.0)
    fp_series(terms, degree - 1, given.y, last, means)
    means[last] = 0
    for j in range(given.held):
        tail = means[j] * given.g[j]
        mean = other.c[0] + (before - tail) * given.total / (given.below[j] - counted)
        # A mean cannot leave the range of its values, though a truncated series can.
        means[j] = max(least, min(most, mean))
        before, counted = tail, given.below[j]
    for j in range(given.size):
        if given.counts[j] > 0 or k == 0 or k > last:
            given.regression[j] = means[min(k, last)]
        else:
            share = (given.values[j] - given.level[k - 1]) / (given.level[k] - given.level[k - 1])
            given.regression[j] = means[k - 1] + share * (means[k] - means[k - 1])
        k += given.counts[j] > 0


cdef int fit_group(Variable first, Variable second, Py_ssize_t replicate, Py_ssize_t group, Py_ssize_t row,
                   Py_ssize_t rows, const int64_t* weights, int degree, int estimator,
                   double* rho) noexcept nogil:
    cdef Margin a, b
    first.point(&a, replicate, group, row)
    second.point(&b, replicate, group, row)
    cdef double* scratch = <double*>malloc(SCRATCH_ARRAYS * (a.size + b.size) * sizeof(double))
    if scratch == NULL:
        return 1
    normalise(&a, weights, rows, degree, scratch)
    normalise(&b, weights, rows, degree, scratch + SCRATCH_ARRAYS * a.size)
    cdef bint varies = a.held > 1 and b.held > 1
    rho[0] = correlate(&a, &b, weights, rows, estimator) if varies else NAN
    regress(&a, &b, rho[0] if varies else 0.0, degree)
    regress(&b, &a, rho[0] if varies else 0.0, degree)
    free(scratch)
    return 0


def fit_pairs(const int64_t[::1] rows, const int64_t[:, ::1] weights, first, second, int degree,
              int estimator, int threads):
    """Fit every group under every row of weights.

    Group k owns the rows rows[k] to rows[k + 1]. A variable is (starts, values, classes): the group's
    distinct values ascend from starts[k], and classes gives each row's place among them.

    Returns rho, of shape (replicates, groups) and NaN where a variable is constant, and for each variable an
    array of shape (3, replicates, values): counts, scores and the expectation of the other variable.
    """
    cdef Py_ssize_t groups = rows.shape[0] - 1, replicates = weights.shape[0], task, replicate, group
    cdef int failed = 0
    if groups < 1 or replicates < 1 or not 1 <= degree <= FP_MOST_DEGREE:
        raise ValueError("nothing to fit, or a degree out of range")
    check_starts(rows, groups, weights.shape[1])
    if np.min(weights) < 0 or np.add.reduceat(weights, rows[:groups], axis=1).min() < 1:
        raise ValueError("a negative weight, or a group without any")
    cdef Variable a = Variable(first, rows, replicates), b = Variable(second, rows, replicates)
    result = np.empty((replicates, groups))
    cdef double[:, ::1] rho = result
    threads = team(threads, 8.0 * replicates * weights.shape[1])
    for task in prange(replicates * groups, nogil=True, schedule="dynamic", num_threads=threads):
        replicate, group = task // groups, task % groups
        failed |= fit_group(a, b, replicate, group, rows[group], rows[group + 1] - rows[group],
                            &weights[replicate, rows[group]], degree, estimator, &rho[replicate, group])
    if failed:
        raise MemoryError
    return result, a.results, b.results
