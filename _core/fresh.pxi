# Room for a long array. The first touch of each small page is a fault, and together those can cost more than
# the work that fills it. numpy asks Linux for huge pages, but gets them only where a whole one fits.

import numpy as np

cdef extern from "portable.h":
    const bint FP_IS_SANITIZED

cdef enum:
    HUGE_PAGE = 2097152
    CACHE_LINE = 64


cdef inline object fresh(tuple shape, dtype):
    """Return an array that is not yet filled. A long one lies in whole huge pages, and any starts a line."""
    if FP_IS_SANITIZED:  # spare bytes would hide an overrun from the sanitizer
        return np.empty(shape, dtype)
    cdef Py_ssize_t size = np.dtype(dtype).itemsize, length
    for length in shape:
        size *= length
    cdef Py_ssize_t unit = HUGE_PAGE if 2 * size >= HUGE_PAGE else CACHE_LINE
    cdef unsigned char[::1] buffer = np.empty((size + 2 * unit - 1) // unit * unit + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer.base, -<size_t>&buffer[0] % <size_t>unit)
