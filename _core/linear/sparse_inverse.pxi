# The entries of Z = (L L')^-1 that lie in one supernode, from those in the later ones.
#
# With D its triangle and Y the rows below it times D^-1, those rows become -Z Y and the triangle
# (D D')^-1 + Y' Z Y. Z is read where it is stored, below the diagonal, except that triangles are kept whole.

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotri

cdef enum:
    STRIP = 32  # columns of a triangle that one thread takes


cdef struct Inversion:
    const Layout* layout
    double* values
    Block block
    const int32_t* rows  # those below the triangle
    int below, tiles
    double* y  # below by width


cdef struct Siblings:
    const Layout* layout
    double* values
    Py_ssize_t start, count, parts


cdef void find_rows(const int32_t* rows, int count, const Block* later, int32_t* places) noexcept nogil:
    """Find some rows among those of a later block, which has them all."""
    cdef int at = 0, p
    if is_unbroken(later.rows, later.height):
        for p in range(count):
            places[p] = rows[p] - later.first
        return
    for p in range(count):
        if later.rows[at] != rows[p]:
            at = first_row_from(later.rows, at, min(later.height, at + rows[p] - later.rows[at] + 1), rows[p])
        places[p] = at
        at += 1


cdef const double* entries_at(const Block* later, const int32_t* rows, int down, const int32_t* columns,
                              int across, Scratch* scratch, int* stride) noexcept nogil:
    """Return Z at no more than TILE rows and some columns of a later block: in place, or else gathered."""
    cdef int32_t* places = scratch.places
    cdef const double* column
    cdef int a, b
    find_rows(rows, down, later, places)
    if is_unbroken(places, down) and is_unbroken(columns, across):
        stride[0] = later.height
        return entry(later, places[0], columns[0] - later.first)
    for a in range(across):
        column = entry(later, 0, columns[a] - later.first)
        for b in range(down):
            scratch.tile[a * down + b] = column[places[b]]
    stride[0] = down
    return scratch.tile


cdef void divide_into_y(const void* job, Py_ssize_t tile, Scratch* scratch) noexcept nogil:
    cdef Inversion node = (<const Inversion*>job)[0]
    cdef int start = tile_start(node.below, tile, node.tiles)
    cdef int down = tile_start(node.below, tile + 1, node.tiles) - start, a
    cdef double one = 1
    cdef double* rows
    for a in range(node.block.width):
        rows = entry(&node.block, node.block.width + start, a)
        memcpy(node.y + <Py_ssize_t>a * node.below + start, rows, down * sizeof(double))
        memset(rows, 0, down * sizeof(double))
    dtrsm(b"R", b"L", b"N", b"N", &down, &node.block.width, &one, node.block.values, &node.block.height,
          node.y + start, &node.below)


cdef void multiply_tile(const void* job, Py_ssize_t tile, Scratch* scratch) noexcept nogil:
    """Set a tile to its rows of -Z Y. One task more inverts the triangle."""
    cdef Inversion node = (<const Inversion*>job)[0]
    cdef int width = node.block.width, height = node.block.height, failure
    if tile == node.tiles:
        dpotri(b"L", &width, node.block.values, &height, &failure)
        return
    cdef int low = tile_start(node.below, tile, node.tiles)
    cdef int high = tile_start(node.below, tile + 1, node.tiles)
    cdef double* out = entry(&node.block, width, 0)
    cdef int start = 0, stop, top, bottom, row, down, stride, a
    cdef const double* z
    cdef Block later
    while start < high:
        # Rows start to stop are columns of one later block, and those from top to bottom are in the tile.
        later = block_of(node.layout, node.values, node.layout.owner[node.rows[start]])
        stop = first_row_from(node.rows, start, node.below, later.first + later.width)
        top = max(start, low)
        bottom = min(stop, high)
        z = entries_at(&later, node.rows + top, high - top, node.rows + start, stop - start, scratch, &stride)
        gemm(b"NN", high - top, width, stop - start, -1.0, z, stride, node.y + start, node.below, 1.0,
             out + top, height)
        row = stop
        while top < bottom and row < node.below:
            down = min(<int>TILE, node.below - row)
            z = entries_at(&later, node.rows + row, down, node.rows + top, bottom - top, scratch, &stride)
            gemm(b"TN", bottom - top, width, down, -1.0, z, stride, node.y + row, node.below, 1.0, out + top,
                 height)
            row += down
        start = stop
    for a in range(width):
        flush(out + <Py_ssize_t>a * height + low, high - low)


cdef void finish_strip(const void* job, Py_ssize_t strip, Scratch* scratch) noexcept nogil:
    """Add Y' Z Y to some columns of the triangle, from the diagonal down."""
    cdef Inversion node = (<const Inversion*>job)[0]
    cdef int start = <int>strip * STRIP, width = node.block.width
    gemm(b"TN", width - start, min(<int>STRIP, width - start), node.below, -1.0,
         node.y + <Py_ssize_t>start * node.below, node.below, entry(&node.block, width, start),
         node.block.height, 1.0, entry(&node.block, start, start), node.block.height)


cdef void invert_lone(const Inversion* node, int32_t* places) noexcept nogil:
    cdef double* out = node.block.values + 1
    cdef double* y = node.y
    cdef double pivot = node.block.values[0], total, value
    cdef int start = 0, a, b
    cdef const double* z
    cdef Block later
    for b in range(node.below):
        y[b] = out[b] / pivot
        out[b] = 0
    while start < node.below:
        later = block_of(node.layout, node.values, node.layout.owner[node.rows[start]])
        find_rows(node.rows + start, node.below - start, &later, places + start)
        a = start
        while a < node.below and places[a] < later.width:
            z = entry(&later, 0, places[a])
            total = z[places[a]] * y[a]
            for b in range(a + 1, node.below):
                value = z[places[b]]
                total += value * y[b]
                out[b] -= value * y[a]
            out[a] -= total
            a += 1
        start = a
    node.block.values[0] = 1 / (pivot * pivot) - fp_dot(y, out, node.below)
    flush(node.block.values, node.block.height)


cdef void invert_node(const Layout* layout, double* values, Py_ssize_t number, Scratch* scratches,
                      int threads) noexcept nogil:
    cdef Inversion node
    node.layout = layout
    node.values = values
    node.block = block_of(layout, values, number)
    node.rows = node.block.rows + node.block.width
    node.below = node.block.height - node.block.width
    node.tiles = count_tiles(node.below)
    node.y = scratches.panel
    cdef int width = node.block.width, a, b
    if width == 1:
        invert_lone(&node, scratches.places)
        return
    cdef double thin = <double>node.below * width * width
    share(divide_into_y, &node, node.tiles, scratches, sharers(threads, thin))
    share(multiply_tile, &node, node.tiles + 1, scratches, sharers(threads, thin * node.below / width))
    if node.below:
        share(finish_strip, &node, (width + STRIP - 1) // STRIP, scratches, sharers(threads, thin))
    for a in range(width):
        flush(entry(&node.block, a, a), width - a)
        for b in range(a):
            entry(&node.block, b, a)[0] = entry(&node.block, a, b)[0]


cdef void invert_siblings(const void* job, Py_ssize_t part, Scratch* scratch) noexcept nogil:
    """Invert a part of a run of supernodes, none of which needs another."""
    cdef const Siblings* run = <const Siblings*>job
    cdef Py_ssize_t k
    for k in range(cut(run.count, part, run.parts), cut(run.count, part + 1, run.parts)):
        invert_node(run.layout, run.values, run.start + k, scratch, 1)
