/* What differs between compilers, in one place. */
#ifndef FISHPOWER_PORTABLE_H
#define FISHPOWER_PORTABLE_H

#include <stdint.h>
#include <string.h>

/* FP_DISPATCH compiles a function once for each width of vector, and the loader picks by the processor.
   It needs glibc's indirect functions; elsewhere the baseline instructions serve. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define FP_DISPATCH __attribute__((unused, target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define FP_DISPATCH __attribute__((unused, target_clones("avx512f", "avx2", "default")))
#endif
#else
#define FP_DISPATCH
#endif

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define FP_SCALAR __attribute__((unused, noinline, optimize("no-tree-vectorize")))
#define FP_BY_FOUR _Pragma("GCC unroll 4")
#define FP_UNROLLED _Pragma("GCC unroll 16")
/* Marks a loop over the lanes of one vector. Left alone, gcc unrolls it and vectorises the loop outside. */
#define FP_LANES _Pragma("GCC unroll 1")
#else
#define FP_SCALAR
#define FP_BY_FOUR
#define FP_UNROLLED
#define FP_LANES
#endif

/* FP_NO_SSE2 takes the path of other processors, so that it can be tested on this one. */
#if (defined(__SSE2__) || defined(_M_X64)) && !defined(FP_NO_SSE2)
#include <emmintrin.h>
#define FP_SSE2
#endif

#ifdef _OPENMP
#define FP_HAS_OPENMP 1
#else
#define FP_HAS_OPENMP 0
#endif

#ifdef __SANITIZE_ADDRESS__
#define FP_IS_SANITIZED 1
#else
#define FP_IS_SANITIZED 0
#endif

#if defined(_MSC_VER)
#include <intrin.h>
#define FP_RESTRICT __restrict
#define FP_INLINE __forceinline
#define FP_ON_A_LINE __declspec(align(64))
#define fp_prefetch(address) ((void)0)
#define fp_prefetch_to_read(address) ((void)0)
static __inline int fp_lowest_bit(uint64_t word) {
    unsigned long position;
    _BitScanForward64(&position, word);
    return (int)position;
}
#else
#define FP_RESTRICT __restrict__
#define FP_INLINE inline __attribute__((always_inline))
#define FP_ON_A_LINE __attribute__((aligned(64)))
#define fp_prefetch(address) __builtin_prefetch((address), 1)
#define fp_prefetch_to_read(address) __builtin_prefetch((address), 0)
#define fp_lowest_bit(word) __builtin_ctzll(word)
#endif

#endif
