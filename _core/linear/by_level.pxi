cdef extern from "by_level.h" nogil:
    enum:
        STRETCH "FP_STRETCH"
    ctypedef struct fp_factors:
        const int32_t** codes
        const int64_t* origin
        Py_ssize_t count
    void fp_look_up(double* out, const double* table, fp_factors factors, const double* offset,
                    Py_ssize_t start, Py_ssize_t n)
    void fp_add_by_level(double* sums, Py_ssize_t width, fp_factors factors, const double* values,
                         Py_ssize_t stride, Py_ssize_t start, Py_ssize_t n)
    void fp_add_products(double* sums, const double* left, const double* right, Py_ssize_t count,
                         Py_ssize_t stride)

cdef enum:
    STRIDE = STRETCH + 8  # rows of scratch a whole page apart would compete for the same places in the cache
