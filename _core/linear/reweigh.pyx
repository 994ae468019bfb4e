"""The cells of two factors when each cluster of rows counts a given number of times."""

include "common.pxi"


def cells(const int32_t[::1] starts, const int32_t[::1] columns, const int32_t[::1] share_starts,
          const int32_t[::1] share_clusters, const double[::1] shares, const double[::1] times,
          const int64_t[::1] levels, const int32_t[::1] renamed):
    """Return (starts, columns, weights) over the levels listed, with column c as renamed[c].

    Cell p has the weight shares[q] from share_clusters[q], for q from share_starts[p] to share_starts[p + 1].
    Cells that are left with no weight are left out.
    """
    cdef Py_ssize_t k, p, q, at = 0
    cdef double weight
    cdef int32_t[::1] out_starts = np.zeros(levels.shape[0] + 1, np.int32)
    cdef int32_t[::1] out_columns = np.empty(columns.shape[0] + 1, np.int32)
    cdef double[::1] out_weights = np.empty(columns.shape[0] + 1)
    with nogil:
        for k in range(levels.shape[0]):
            for p in range(starts[levels[k]], starts[levels[k] + 1]):
                weight = 0
                for q in range(share_starts[p], share_starts[p + 1]):
                    weight += shares[q] * times[share_clusters[q]]
                out_columns[at], out_weights[at] = renamed[columns[p]], weight
                at += weight > 0
            out_starts[k + 1] = <int32_t>at
    return out_starts.base, out_columns.base[:at], out_weights.base[:at]
