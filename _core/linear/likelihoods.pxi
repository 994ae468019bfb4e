# What the kernels of the likelihoods share.

from libc.string cimport memset

include "common.pxi"
include "by_level.pxi"

cdef extern from "likelihoods.h" nogil:
    ctypedef struct fp_curve:
        double value, slope, second
    ctypedef struct fp_curves:
        double* value
        double* slope
        double* second
    fp_curve fp_stirling_error(double x)

cdef enum:
    MAX_PARTS = 16

cdef struct Rows:
    const double* y
    const double* eta
    const double* prior  # NULL where every weight is 1
    Py_ssize_t n
    double ones[STRETCH]


cdef Rows checked_rows(const double[::1] y, const double[::1] eta, const double[::1] prior) except *:
    cdef Rows rows
    cdef Py_ssize_t i
    rows.n = y.shape[0]
    if eta.shape[0] != rows.n or prior.shape[0] not in (0, rows.n):
        raise ValueError("each row needs a predictor, and a weight if any has one")
    rows.y = &y[0] if rows.n else NULL
    rows.eta = &eta[0] if rows.n else NULL
    rows.prior = &prior[0] if prior.shape[0] else NULL
    for i in range(STRETCH):
        rows.ones[i] = 1
    return rows


cdef inline const double* weights_from(const Rows* rows, Py_ssize_t start) noexcept nogil:
    return rows.prior + start if rows.prior != NULL else &rows.ones[0]


cdef inline void clear(fp_curves* sums) noexcept nogil:
    memset(sums, 0, sizeof(fp_curves))


cdef inline void add_up(fp_curves* sums, double scale, double* totals) noexcept nogil:
    totals[0] += scale * fp_sum(sums.value, STRETCH)
    totals[1] += scale * fp_sum(sums.slope, STRETCH)
    totals[2] += scale * fp_sum(sums.second, STRETCH)
