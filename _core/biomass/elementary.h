/* The logarithm and the exponential, in a form that becomes vector instructions.

   A sweep's cost is its logarithms and exponentials. libm takes them one at a time; here they are branch-free
   polynomials, good to a few units in the last place. */
#ifndef FISHPOWER_ELEMENTARY_H
#define FISHPOWER_ELEMENTARY_H

#include <math.h>
#include <stddef.h>

#include "portable.h"

/* Stands for log F in a year that is inadmissible. Its square swamps any sum, so the path is rejected. */
#define DD_FAR 1e100

#if defined(__GNUC__)
#define DD_INLINE static inline __attribute__((always_inline))
#else
#define DD_INLINE static __inline
#endif

DD_INLINE uint64_t dd_bits(double value) {
    uint64_t bits;
    memcpy(&bits, &value, 8);
    return bits;
}

DD_INLINE double dd_real(uint64_t bits) {
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

/* A conditional expression would be compiled as a branch, since floating-point operations may trap. */
DD_INLINE double dd_pick(int64_t condition, double yes, double no) {
    uint64_t mask = 0 - (uint64_t)condition;
    return dd_real((dd_bits(yes) & mask) | (dd_bits(no) & ~mask));
}

/* value = 2^k m with m within a factor sqrt(2) of 1, and ln m = 2 atanh((m - 1) / (m + 1)). */
DD_INLINE double dd_log(double value) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    uint64_t exponent = (dd_bits(value) + (one - root_half)) >> 52;
    double m = dd_real(dd_bits(value) - (exponent << 52) + one);
    double k = dd_real(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0);
    double s = (m - 1.0) / (m + 1.0), z = s * s, z2 = z * z;
    double odd = 1.0 / 3 + z2 * (1.0 / 7 + z2 * (1.0 / 11 + z2 * (1.0 / 15 + z2 * (1.0 / 19))));
    double even = 1.0 / 5 + z2 * (1.0 / 9 + z2 * (1.0 / 13 + z2 * (1.0 / 17)));
    return k * 0.6931471805599453 + (2.0 * s + 2.0 * s * (z * odd + z2 * even));
}

/* e^x = 2^k e^r with |r| < 0.35. Beyond +-300 it gives 0, a biomass that no catch admits. */
DD_INLINE double dd_exp(double x) {
    const double rounder = 6755399441055744.0; /* adding 1.5 * 2^52 leaves the nearest integer in the low bits */
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    double r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10, z = r * r;
    double even = 1.0 / 2 + z * (1.0 / 24 + z * (1.0 / 720 + z * (1.0 / 40320 + z * (1.0 / 3628800
                  + z * (1.0 / 479001600)))));
    double odd = 1.0 + z * (1.0 / 6 + z * (1.0 / 120 + z * (1.0 / 5040 + z * (1.0 / 362880
                 + z * (1.0 / 39916800)))));
    double near_one = 1.0 + (r * odd + z * even);
    return dd_pick(fabs(x) < 300.0, dd_real(dd_bits(near_one) + (dd_bits(shifted) << 52)), 0.0);
}

#endif
