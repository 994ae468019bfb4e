# How a sparse factor is stored, and how its work is shared among threads.
#
# A supernode is a run of columns, stored as one dense block over the rows that any of them has. Its rows
# start with its own columns. A tall block is cut into tiles of rows by its height alone, and one thread does
# all of a tile, so no result depends on the number of threads.

from cython.parallel cimport threadid
from libc.math cimport fabs

cdef enum:
    WIDEST = 256
    TILE = 384  # the most rows of a tile, which are no fewer than WIDEST

# One scattered update costs about as much as this many inside BLAS.
cdef double THIN_COST = 14.0
# Below this many updates for each, waking another thread costs more than it saves.
cdef double UPDATES_PER_THREAD = 2.5e5


cdef struct Layout:
    const int32_t* first  # each supernode's first column
    const int32_t* owner  # each column's supernode
    const int32_t* pattern  # the rows of each supernode in turn
    const int64_t* row_starts
    const int64_t* value_starts


cdef struct Block:
    int first, width, height
    const int32_t* rows
    double* values


cdef struct Scratch:
    int32_t* places  # as many as the tallest block has rows
    double* tile  # TILE by WIDEST
    double* panel  # the tallest block's size, for the inverse alone


ctypedef void (*Task)(const void* job, Py_ssize_t number, Scratch* scratch) noexcept nogil


cdef class Scratches:
    """A Scratch for each thread."""

    cdef Scratch* each
    cdef object arrays

    def __init__(self, int threads, Py_ssize_t tallest, Py_ssize_t panel_size):
        cdef int32_t[:, ::1] places = np.empty((threads, tallest + 16), np.int32)
        cdef double[:, ::1] tiles = np.empty((threads, TILE * WIDEST))
        cdef double[:, ::1] panels = np.empty((threads, panel_size + 1))
        cdef uint8_t[::1] structs = np.empty(threads * sizeof(Scratch), np.uint8)
        cdef int thread
        self.arrays = places, tiles, panels, structs
        self.each = <Scratch*>&structs[0]
        for thread in range(threads):
            self.each[thread] = Scratch(&places[thread, 0], &tiles[thread, 0], &panels[thread, 0])


cdef inline Block block_of(const Layout* layout, double* values, Py_ssize_t node) noexcept nogil:
    cdef Block block
    block.first = layout.first[node]
    block.width = layout.first[node + 1] - block.first
    block.height = <int>(layout.row_starts[node + 1] - layout.row_starts[node])
    block.rows = layout.pattern + layout.row_starts[node]
    block.values = values + layout.value_starts[node]
    return block


cdef inline double* entry(const Block* block, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return block.values + column * block.height + row


cdef inline int first_row_from(const int32_t* rows, int start, int stop, int32_t bound) noexcept nogil:
    cdef int middle
    while start < stop:
        middle = (start + stop) >> 1
        if rows[middle] < bound:
            start = middle + 1
        else:
            stop = middle
    return start


cdef inline bint is_unbroken(const int32_t* ascending, int count) noexcept nogil:
    return ascending[count - 1] - ascending[0] == count - 1


cdef inline int count_tiles(int rows) noexcept nogil:
    """BLAS is faster on long tiles, but threads need many. An even number divides best among them."""
    cdef int tiles = max((rows + TILE - 1) // TILE, min(4, rows // 128))
    return tiles + tiles % 2 if rows >= 96 else tiles


cdef inline int tile_start(int rows, Py_ssize_t tile, int tiles) noexcept nogil:
    """BLAS works fastest on whole multiples of a vector."""
    return min(rows, 8 * <int>cut((rows + 7) // 8, tile, tiles))


cdef inline int sharers(int threads, double updates) noexcept nogil:
    return <int>max(1.0, min(<double>threads, updates / UPDATES_PER_THREAD))


cdef void share(Task task, const void* job, Py_ssize_t count, Scratch* scratches, int threads) noexcept nogil:
    """Do count tasks. On one thread, only the first Scratch is used."""
    cdef Py_ssize_t number
    if threads == 1 or count == 1:
        for number in range(count):
            task(job, number, scratches)
        return
    for number in prange(count, schedule="dynamic", num_threads=threads):
        task(job, number, scratches + threadid())


cdef inline void flush(double* values, Py_ssize_t count) noexcept nogil:
    """Fill decays along a chain, and arithmetic that underflows is far slower."""
    cdef Py_ssize_t p
    for p in range(count):
        values[p] = 0 if fabs(values[p]) < 1e-100 else values[p]
