# One supernode's step in a solve with L, and with its transpose. x has k values a row.
#
# BLAS reads x as its transpose, so it multiplies by L from the right.

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dtrsm, dtrsv


cdef bint is_all_zero(const double* x, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(count):
        if x[p] != 0:
            return False
    return True


cdef void solve_triangle(Block block, bint transposed, double* top, int k) noexcept nogil:
    cdef double one = 1
    cdef int j
    cdef char from_left = ord("T") if transposed else ord("N")
    cdef char from_right = ord("N") if transposed else ord("T")
    if block.width == 1:
        for j in range(k):
            top[j] /= block.values[0]
    elif k == 1:
        dtrsv(b"L", &from_left, b"N", &block.width, block.values, &block.height, top, &k)
    else:
        dtrsm(b"R", b"L", &from_right, b"N", &k, &block.width, &one, block.values,
              &block.height, top, &k)


cdef void solve_forward(Block block, double* x, int k, double* gathered) noexcept nogil:
    cdef double* top = x + <Py_ssize_t>block.first * k
    cdef double* under = block.values + block.width
    cdef const int32_t* rows = block.rows + block.width
    cdef int below = block.height - block.width
    cdef double one = 1, zero = 0
    cdef Py_ssize_t b, j
    if is_all_zero(top, <Py_ssize_t>block.width * k):  # as in a large factor, for a later one's errors
        return
    solve_triangle(block, False, top, k)
    if not below:
        return
    if block.width == 1 and k == 1:
        fp_sparse_add(x, rows, under, below, -top[0])
    elif block.width == 1:
        fp_add_to_rows(x, k, rows, under, below, -1.0, top, k)
    elif k == 1:
        dgemv(b"N", &below, &block.width, &one, under, &block.height, top, &k, &zero, gathered, &k)
        fp_sparse_add(x, rows, gathered, below, -1.0)
    else:
        gemm(b"NT", k, below, block.width, 1.0, top, k, under, block.height, 0.0, gathered, k)
        for b in range(below):
            for j in range(k):
                x[<Py_ssize_t>rows[b] * k + j] -= gathered[b * k + j]


cdef void solve_backward(Block block, double* x, int k, double* gathered) noexcept nogil:
    cdef double* top = x + <Py_ssize_t>block.first * k
    cdef double* under = block.values + block.width
    cdef const int32_t* rows = block.rows + block.width
    cdef int below = block.height - block.width
    cdef double one = 1, minus_one = -1
    cdef Py_ssize_t b, j
    if block.width == 1 and k == 1:
        top[0] -= fp_sparse_dot(x, rows, under, below)
    elif block.width == 1:
        memset(gathered, 0, k * sizeof(double))
        fp_sum_of_rows(gathered, k, x, rows, under, below)
        for j in range(k):
            top[j] -= gathered[j]
    elif below and k == 1:
        for b in range(below):
            gathered[b] = x[rows[b]]
        dgemv(b"T", &below, &block.width, &minus_one, under, &block.height, gathered, &k, &one, top, &k)
    elif below:
        for b in range(below):
            memcpy(gathered + b * k, x + <Py_ssize_t>rows[b] * k, k * sizeof(double))
        gemm(b"NN", k, block.width, below, -1.0, gathered, k, under, block.height, 1.0, top, k)
    solve_triangle(block, True, top, k)
