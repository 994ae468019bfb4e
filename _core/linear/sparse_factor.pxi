# Cholesky's factorisation of one supernode, the target, from the earlier ones whose rows reach it.

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf


cdef struct Source:
    int32_t node
    int32_t start, stop  # its rows that are the target's columns


cdef struct Update:
    const Layout* layout
    double* values
    Block target
    const int32_t* position  # of each row of the matrix among the target's
    Source* lone
    Source* wide
    Py_ssize_t n_lone, n_wide
    int parts, tiles
    bint factorises  # or else the target is left as part of a Schur complement
    int* failure


cdef void subtract_lone(const void* job, Py_ssize_t part, Scratch* scratch) noexcept nogil:
    """Subtract the lone columns' shares from a part of the target's columns.

    An entry meets them in the same order however the parts are cut.
    """
    cdef const Update* update = <const Update*>job
    cdef const Block* target = &update.target
    cdef int low = target.first + <int>cut(target.width, part, update.parts)
    cdef int high = target.first + <int>cut(target.width, part + 1, update.parts)
    cdef int32_t* places = scratch.places
    cdef Block source
    cdef Py_ssize_t k
    cdef int start, stop, a
    for k in range(update.n_lone):
        source = block_of(update.layout, update.values, update.lone[k].node)
        start = first_row_from(source.rows, update.lone[k].start, update.lone[k].stop, low)
        stop = first_row_from(source.rows, start, update.lone[k].stop, high)
        for a in range(start, source.height if start < stop else 0):
            places[a] = update.position[source.rows[a]]
        for a in range(start, stop):
            fp_sparse_add(entry(target, 0, places[a]), places + a, source.values + a, source.height - a,
                          -source.values[a])


cdef void subtract_triangles(const Update* update, Scratch* scratch) noexcept nogil:
    cdef const Block* target = &update.target
    cdef int32_t* places = scratch.places
    cdef double one = 1, minus_one = -1, zero = 0
    cdef Block source
    cdef Py_ssize_t k
    cdef int across, a, height = target.height
    cdef double* top
    for k in range(update.n_wide):
        source = block_of(update.layout, update.values, update.wide[k].node)
        across = update.wide[k].stop - update.wide[k].start
        top = entry(&source, update.wide[k].start, 0)
        for a in range(across):
            places[a] = source.rows[update.wide[k].start + a] - target.first
        if is_unbroken(places, across):
            dsyrk(b"L", b"N", &across, &source.width, &minus_one, top, &source.height, &one,
                  entry(target, places[0], places[0]), &height)
            continue
        dsyrk(b"L", b"N", &across, &source.width, &one, top, &source.height, &zero, scratch.tile, &across)
        for a in range(across):
            fp_sparse_add(entry(target, 0, places[a]), places + a, scratch.tile + a * (across + 1),
                          across - a, -1.0)


cdef void subtract_rectangles(const Update* update, int low, int high, Scratch* scratch) noexcept nogil:
    """Subtract the wide sources' shares from the target's rows low to high."""
    cdef const Block* target = &update.target
    cdef int32_t* places = scratch.places
    cdef const int32_t* columns
    cdef Block source
    cdef Py_ssize_t k
    cdef int start, down, across, a
    cdef double* top
    for k in range(update.n_wide):
        source = block_of(update.layout, update.values, update.wide[k].node)
        start = first_row_from(source.rows, update.wide[k].stop, source.height, target.rows[low])
        down = first_row_from(source.rows, start, source.height, target.rows[high - 1] + 1) - start
        if not down:
            continue
        columns = source.rows + update.wide[k].start
        across = update.wide[k].stop - update.wide[k].start
        top = entry(&source, update.wide[k].start, 0)
        for a in range(down):
            places[a] = update.position[source.rows[start + a]]
        if is_unbroken(places, down) and is_unbroken(columns, across):
            gemm(b"NT", down, across, source.width, -1.0, entry(&source, start, 0), source.height, top,
                 source.height, 1.0, entry(target, places[0], columns[0] - target.first), target.height)
            continue
        gemm(b"NT", down, across, source.width, 1.0, entry(&source, start, 0), source.height, top,
             source.height, 0.0, scratch.tile, down)
        for a in range(across):
            fp_sparse_add(entry(target, 0, columns[a] - target.first), places, scratch.tile + a * down, down,
                          -1.0)


cdef void subtract_wide(const void* job, Py_ssize_t number, Scratch* scratch) noexcept nogil:
    """Task 0 is the target's triangle, which is factorised while the others work on the tiles below it."""
    cdef const Update* update = <const Update*>job
    cdef Block target = update.target
    cdef int below = target.height - target.width, a
    if number:
        subtract_rectangles(update, target.width + tile_start(below, number - 1, update.tiles),
                            target.width + tile_start(below, number, update.tiles), scratch)
        return
    subtract_triangles(update, scratch)
    if update.factorises and target.width > 1:
        dpotrf(b"L", &target.width, target.values, &target.height, update.failure)
        for a in range(target.width):
            flush(entry(&target, a + 1, a), target.width - a - 1)


cdef void divide_tile(const void* job, Py_ssize_t tile, Scratch* scratch) noexcept nogil:
    cdef const Update* update = <const Update*>job
    cdef Block target = update.target
    cdef int below = target.height - target.width
    cdef int start = tile_start(below, tile, update.tiles)
    cdef int down = tile_start(below, tile + 1, update.tiles) - start, a
    cdef double one = 1
    dtrsm(b"R", b"L", b"T", b"N", &down, &target.width, &one, target.values, &target.height,
          entry(&target, target.width + start, 0), &target.height)
    for a in range(target.width):
        flush(entry(&target, target.width + start, a), down)


cdef double updates_from(const Update* update, const Source* sources, Py_ssize_t count) noexcept nogil:
    cdef double total = 0, across
    cdef Block source
    cdef Py_ssize_t k
    for k in range(count):
        source = block_of(update.layout, update.values, sources[k].node)
        across = sources[k].stop - sources[k].start
        total += across * source.width * (source.height - sources[k].start)
    return total


cdef bint factorise_target(Update* update, Scratch* scratches, int threads) noexcept nogil:
    """Return whether its pivots were positive."""
    cdef Block target = update.target
    cdef int below = target.height - target.width, failure = 0, a
    cdef double updates
    update.tiles = count_tiles(below)
    update.failure = &failure
    if update.n_lone:
        updates = THIN_COST * updates_from(update, update.lone, update.n_lone)
        update.parts = min(sharers(threads, updates), target.width)
        share(subtract_lone, update, update.parts, scratches, threads)
    if update.n_wide or target.width > 1:
        updates = updates_from(update, update.wide, update.n_wide)
        share(subtract_wide, update, 1 + update.tiles, scratches, sharers(threads, updates))
    if failure or not update.factorises:
        return not failure
    if target.width > 1:
        updates = <double>below * target.width * target.width
        share(divide_tile, update, update.tiles, scratches, sharers(threads, updates))
        return True
    if not target.values[0] > 0:
        return False
    target.values[0] = sqrt(target.values[0])
    for a in range(1, target.height):
        target.values[a] /= target.values[0]
    flush(target.values + 1, below)
    return True
