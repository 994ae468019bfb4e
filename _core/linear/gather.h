/* The loops of a counting sort. Each reads four rows before its first store, as fp_add_at does. */
#ifndef FISHPOWER_GATHER_H
#define FISHPOWER_GATHER_H

#include "vectors.h"

enum { FP_PLACES_AHEAD = 24 }; /* rows between asking for a place's memory and using it */

/* Move each row's level's cursor on by one. turns, unless it is NULL, gets where each stood. */
static FP_INLINE void fp_take_turns(int32_t *FP_RESTRICT cursor, const int32_t *level, int64_t first,
                                    int32_t *FP_RESTRICT turns, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4) {
        const ptrdiff_t at[4] = {level[i] - first, level[i + 1] - first, level[i + 2] - first, level[i + 3] - first};
        for (int k = 0; k < 4; k++) {
            const int32_t turn = cursor[at[k]]++;
            if (turns) turns[i + k] = turn;
        }
    }
    for (ptrdiff_t i = n & ~(ptrdiff_t)3; i < n; i++) {
        const int32_t turn = cursor[level[i] - first]++;
        if (turns) turns[i] = turn;
    }
}

/* Put each row's column, and its weight unless weights is NULL, in the place of its turn. */
static FP_INLINE void fp_place(const int32_t *turns, const int32_t *column, int32_t first, const double *weights,
                               int32_t *FP_RESTRICT columns, double *FP_RESTRICT placed, ptrdiff_t n) {
    ptrdiff_t i = 0;
    for (ptrdiff_t k = 0; k < FP_PLACES_AHEAD && k < n; k++) {
        fp_prefetch(columns + turns[k]);
        if (weights) fp_prefetch(placed + turns[k]);
    }
    for (; i + 4 + FP_PLACES_AHEAD <= n; i += 4) {
        const ptrdiff_t at[4] = {turns[i], turns[i + 1], turns[i + 2], turns[i + 3]};
        for (int k = 0; k < 4; k++) {
            fp_prefetch(columns + turns[i + k + FP_PLACES_AHEAD]);
            if (weights) fp_prefetch(placed + turns[i + k + FP_PLACES_AHEAD]);
        }
        for (int k = 0; k < 4; k++) {
            columns[at[k]] = column[i + k] - first;
            if (weights) placed[at[k]] = weights[i + k];
        }
    }
    for (; i < n; i++) {
        columns[turns[i]] = column[i] - first;
        if (weights) placed[turns[i]] = weights[i];
    }
}

enum { FP_WINDOW = 64 }; /* columns, whose bytes are one line of the cache */

/* Each row's place in a table of a window of columns for each level, or `outside`. Tell whether any is outside. */
FP_DISPATCH static int fp_window_places(const int32_t *window_starts, const int32_t *level, int64_t first_level,
                                        const int32_t *column, int32_t first_column, uint32_t outside,
                                        uint32_t *FP_RESTRICT places, ptrdiff_t n) {
    uint32_t offsets = 0;
    fp_rename(window_starts, first_level, level, (int32_t *)places, n);
    for (ptrdiff_t i = 0; i < n; i++) {
        const uint32_t offset = (uint32_t)column[i] - (uint32_t)first_column - places[i];
        const uint32_t place = ((uint32_t)level[i] - (uint32_t)first_level) * FP_WINDOW + offset;
        places[i] = offset < FP_WINDOW ? place : outside;
        offsets |= offset;
    }
    return offsets >= FP_WINDOW;
}

#endif
