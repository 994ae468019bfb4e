# Included by both Hermite kernels. Each module has its own copy of the tables, filled on import.

include "common.pxi"

cdef extern from "hermite.h" nogil:
    enum: FP_MOST_DEGREE
    void fp_hermite_prepare()
    void fp_cuts(const double* below, Py_ssize_t n, double total, double* y, double* g)
    void fp_add_coefficients(const double* z, const double* y, const double* g, Py_ssize_t n, int degree,
                             double* c)
    void fp_series(const double* c, int degree, const double* y, Py_ssize_t n, double* out)

fp_hermite_prepare()
