#ifndef FISHPOWER_LANES_H
#define FISHPOWER_LANES_H

/* Marks a loop over the lanes of one vector. Left alone, gcc unrolls it and vectorises the loop outside. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define FP_LANES _Pragma("GCC unroll 1")
#else
#define FP_LANES
#endif

#endif
