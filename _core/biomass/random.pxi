# Normal and gamma variates from one of numpy's bit generators, with nothing to link against.

from libc.math cimport M_PI, erfc, exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint64_t

cdef extern from "numpy/random/bitgen.h" nogil:
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil

cdef enum:
    LAYERS = 256

# The ziggurat: 256 layers of equal area under exp(-x^2 / 2). Layer i reaches out to EDGE[i].
cdef double EDGE[LAYERS + 1]
cdef double HEIGHT[LAYERS + 1]


cdef void stack_layers() noexcept:
    cdef double tail = 3.6541528853610088
    cdef double area = tail * exp(-tail * tail / 2) + sqrt(M_PI / 2) * erfc(tail / sqrt(2.0))
    cdef int i
    EDGE[1], HEIGHT[1] = tail, exp(-tail * tail / 2)
    EDGE[0] = area / HEIGHT[1]
    for i in range(2, LAYERS):
        HEIGHT[i] = HEIGHT[i - 1] + area / EDGE[i - 1]
        EDGE[i] = sqrt(-2 * log(HEIGHT[i]))
    EDGE[LAYERS], HEIGHT[LAYERS] = 0, 1


stack_layers()


cdef inline double uniform(bitgen_t* bits) noexcept nogil:
    """Return a number strictly between 0 and 1, so that it has a logarithm."""
    return (<int64_t>(bits.next_uint64(bits.state) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline double normal(bitgen_t* bits) noexcept nogil:
    cdef uint64_t word
    cdef int layer
    cdef double z, beyond
    while True:
        word = bits.next_uint64(bits.state)
        layer = word & (LAYERS - 1)
        z = (<int64_t>(word >> 11) * (1.0 / 4503599627370496.0) - 1.0) * EDGE[layer]
        if fabs(z) < EDGE[layer + 1]:
            return z
        if layer == 0:
            while True:
                beyond = -log(uniform(bits)) / EDGE[1]
                if -2 * log(uniform(bits)) > beyond * beyond:
                    return EDGE[1] + beyond if z > 0 else -EDGE[1] - beyond
        if HEIGHT[layer] + uniform(bits) * (HEIGHT[layer + 1] - HEIGHT[layer]) < exp(-z * z / 2):
            return z


cdef double gamma(bitgen_t* bits, double shape) noexcept nogil:
    """Return a gamma variate, as the cube of a normal one that passes a test. shape must be at least 1."""
    cdef double d = shape - 1.0 / 3, spread = 1 / sqrt(9 * d), z, cube, u
    while True:
        z = normal(bits)
        cube = (1 + spread * z) * (1 + spread * z) * (1 + spread * z)
        if cube > 0:
            u = uniform(bits)
            if u < 1 - 0.0331 * z * z * z * z or log(u) < z * z / 2 + d * (1 - cube + log(cube)):
                return d * cube
