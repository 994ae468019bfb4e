/* The loop that nearly every row of a column of short texts takes, kept apart so that it stays in registers. */
#ifndef FISHPOWER_VIEWS_H
#define FISHPOWER_VIEWS_H

#include <stddef.h>

#include "portable.h"

enum { FP_RECENT_BITS = 16, FP_MAX_RECENT = 16384, FP_VIEWS_AHEAD = 2048 /* in bytes */ };

/* The code last seen with a hash of a short text's view, and a view of each of the first codes. Most rows find
   their code here by comparing two words, with no look at the text. */
typedef struct {
    uint64_t views[FP_MAX_RECENT][2];
    uint16_t codes[1 << FP_RECENT_BITS];
} fp_recent;

static FP_INLINE uint64_t fp_slot_of(const void *view) {
    uint64_t words[2];
    memcpy(words, view, 16);
    return (words[0] * 0x9E3779B97F4A7C15ULL + words[1] * 0xC2B2AE3D27D4EB4FULL) >> (64 - FP_RECENT_BITS);
}

static FP_INLINE void fp_remember(fp_recent *recent, const void *view, int32_t code) {
    if ((uint32_t)code >= FP_MAX_RECENT) return;
    recent->codes[fp_slot_of(view)] = (uint16_t)code;
    memcpy(recent->views[code], view, 16);
}

/* Give each of at most 64 views its recent code. Bit k of the result is set where that is not view k's code. */
FP_SCALAR static uint64_t fp_recall(const fp_recent *FP_RESTRICT recent, const void *views,
                                    int32_t *FP_RESTRICT codes, ptrdiff_t n) {
    const char *bytes = (const char *)views;
    uint64_t misses = 0;
    FP_BY_FOUR for (ptrdiff_t i = 0; i < n; i++) codes[i] = recent->codes[fp_slot_of(bytes + 16 * i)];
    FP_BY_FOUR for (ptrdiff_t i = n - 1; i >= 0; i--) {
        const uint64_t *known = recent->views[codes[i]];
        uint64_t words[2];
        memcpy(words, bytes + 16 * i, 16);
        fp_prefetch_to_read((const void *)((uintptr_t)bytes + 16 * (n - i) + FP_VIEWS_AHEAD));
        misses += misses + (((known[0] ^ words[0]) | (known[1] ^ words[1])) != 0);
    }
    return misses;
}

#endif
