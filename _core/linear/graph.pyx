"""The graph in which two columns are joined when one level meets both."""

include "common.pxi"

cdef enum:
    LINKS = 4  # edges a level adds to the sketch of the graph


cdef inline int32_t find_root(int32_t[::1] parent, int32_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


def components(const int32_t[::1] starts, const int32_t[::1] columns, Py_ssize_t width):
    """Return each column's connected component, numbered in order of first column, and their number."""
    cdef int32_t[::1] parent = np.arange(width, dtype=np.int32)
    cdef Py_ssize_t level, p, left = width
    cdef int32_t root, other, found = 0
    with nogil:
        for level in range(starts.shape[0] - 1):
            if left == 1:
                break
            if starts[level] == starts[level + 1]:
                continue
            root = find_root(parent, columns[starts[level]])
            for p in range(starts[level] + 1, starts[level + 1]):
                if parent[columns[p]] != root:
                    other = find_root(parent, columns[p])
                    left -= other != root
                    parent[max(root, other)] = min(root, other)
                    root = min(root, other)
        # A parent always precedes its child, so it already holds its component's number.
        for p in range(width):
            if parent[p] == p:
                parent[p] = found
                found += 1
            else:
                parent[p] = parent[parent[p]]
    return parent.base, found


def anchor(const int32_t[::1] component, Py_ssize_t count, const double[::1] weight):
    """Return for each column the first heaviest of its component; and those weights, zero elsewhere."""
    cdef Py_ssize_t width = component.shape[0], column
    cdef int64_t[::1] best = np.zeros(count, np.int64), held = np.empty(width, np.int64)
    cdef double[::1] anchors = np.zeros(width)
    with nogil:
        for column in range(width):
            best[component[column]] = column
        for column in range(width - 1, -1, -1):
            if weight[column] >= weight[best[component[column]]]:
                best[component[column]] = column
        for column in range(width):
            held[column] = best[component[column]]
            anchors[held[column]] = weight[held[column]]
    return held.base, anchors.base


cdef Py_ssize_t sketch(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                       int32_t[::1] parent, int32_t[:, ::1] pairs) noexcept nogil:
    """Join each level's heaviest cell to a few of its others, and to any that would be left unconnected."""
    cdef Py_ssize_t level, p, k, start, cells, taken, found = 0
    cdef int32_t hub, root, other
    cdef double largest
    for level in range(starts.shape[0] - 1):
        start, cells = starts[level], starts[level + 1] - starts[level]
        if cells < 2:
            continue
        hub, largest = 0, 0
        for p in range(start, start + cells):
            if weights[p] > largest:
                hub, largest = columns[p], weights[p]
        taken = min(cells, <Py_ssize_t>LINKS)
        for k in range(taken):
            # Each level starts elsewhere, or the same columns would be passed over every time.
            pairs[found, 0], pairs[found, 1] = hub, columns[start + (level + k * cells // taken) % cells]
            found += 1
        root = find_root(parent, hub)
        for p in range(start, start + cells):
            if parent[columns[p]] != root:
                other = find_root(parent, columns[p])
                if other != root:
                    parent[max(root, other)] = min(root, other)
                    root = min(root, other)
                    pairs[found, 0], pairs[found, 1] = hub, columns[p]
                    found += 1
    return found


cdef Py_ssize_t sweep(const int64_t[::1] starts, const int32_t[::1] neighbours, int32_t source, int32_t base,
                      int32_t[::1] depth, int32_t[::1] queue) noexcept nogil:
    """Search breadth first from source, whose depth is base. Return the number of columns queued."""
    cdef Py_ssize_t head = 0, tail = 1, p
    queue[0], depth[source] = source, base
    while head < tail:
        for p in range(starts[queue[head]], starts[queue[head] + 1]):
            if depth[neighbours[p]] < 0:
                depth[neighbours[p]] = depth[queue[head]] + 1
                queue[tail] = neighbours[p]
                tail += 1
        head += 1
    return tail


def depths(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
           Py_ssize_t width):
    """Return each column's distance from one end of its component, the components laid end to end."""
    cdef Py_ssize_t capacity = min(LINKS * (starts.shape[0] - 1), columns.shape[0]) + width
    cdef Py_ssize_t found, k, side, size
    cdef int32_t[:, ::1] pairs = np.empty((capacity, 2), np.int32)
    cdef int32_t[::1] neighbours = np.empty(2 * capacity, np.int32), queue = np.arange(width, dtype=np.int32)
    cdef int32_t[::1] depth = np.full(width, -1, np.int32)
    cdef int64_t[::1] bounds = np.zeros(width + 2, np.int64)
    cdef int32_t column, base = 0
    with nogil:
        found = sketch(starts, columns, weights, queue, pairs)
        for k in range(found):
            for side in range(2):
                bounds[pairs[k, side] + 2] += 1
        for k in range(width):
            bounds[k + 2] += bounds[k + 1]
        for k in range(found):
            for side in range(2):
                neighbours[bounds[pairs[k, side] + 1]] = pairs[k, 1 - side]
                bounds[pairs[k, side] + 1] += 1
        for column in range(width):
            if depth[column] < 0:
                # The last column reached from anywhere is at an end: search again from there.
                size = sweep(bounds, neighbours, column, 0, depth, queue)
                for k in range(size):
                    depth[queue[k]] = -1
                sweep(bounds, neighbours, queue[size - 1], base, depth, queue)
                base = depth[queue[size - 1]] + 1
    return depth.base
