"""An approximate Cholesky factor of the graph of levels and columns, for a preconditioner.

Eliminating a node with d neighbours joins them all. Here d - 1 links are drawn in their place, with the same
expectation (Kyng and Sachdeva, 2016), so the graph never grows. Trees and chains are factorised exactly.
"""

from libc.stdlib cimport qsort

include "common.pxi"

cdef struct Link:
    double weight
    int32_t node, end  # the neighbour, and the link's end at the node being eliminated


cdef int lighter(const void* one, const void* other) noexcept nogil:
    cdef const Link* a = <const Link*>one
    cdef const Link* b = <const Link*>other
    return a.node - b.node if a.weight == b.weight else -1 if a.weight < b.weight else 1


cdef class Graph:
    """Link e has the ends 2 e and 2 e + 1, each in the list of one node. A link of weight 0 is gone."""

    cdef int32_t[::1] head, following, across, degree, slot
    cdef double[::1] weight, below
    cdef uint8_t[::1] buffer
    cdef Link* links
    cdef uint64_t state

    def __init__(self, const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
                 Py_ssize_t width):
        cdef Py_ssize_t nodes = width + starts.shape[0] - 1, level, p
        self.head, self.slot = np.full((2, nodes), -1, np.int32)
        self.following, self.across = np.empty((2, 2 * columns.shape[0]), np.int32)
        self.degree, self.weight = np.zeros(nodes, np.int32), np.array(weights)
        self.buffer, self.below = np.empty(nodes * sizeof(Link), np.uint8), np.empty(nodes + 1)
        self.links, self.state = <Link*>&self.buffer[0], 1987
        for level in range(starts.shape[0] - 1):
            if starts[level + 1] - starts[level] > 1:
                for p in range(starts[level], starts[level + 1]):
                    self.attach(2 * p, width + level, columns[p])
                    self.attach(2 * p + 1, columns[p], width + level)

    cdef void attach(self, Py_ssize_t end, Py_ssize_t node, Py_ssize_t neighbour) noexcept:
        self.following[end], self.across[end] = self.head[node], <int32_t>neighbour
        self.head[node] = <int32_t>end
        self.degree[node] += 1

    cdef Py_ssize_t gather(self, Py_ssize_t node) noexcept:
        """List a node's links by rising weight, one to each neighbour, and return their number."""
        cdef Py_ssize_t count = 0, k
        cdef int32_t end = self.head[node], other
        while end >= 0:
            other = self.across[end]
            if self.weight[end >> 1] > 0 and self.slot[other] < 0:
                self.slot[other], self.links[count] = <int32_t>count, Link(self.weight[end >> 1], other, end)
                count += 1
            elif self.weight[end >> 1] > 0:
                self.links[self.slot[other]].weight += self.weight[end >> 1]
                self.weight[end >> 1] = 0
                self.degree[other] -= 1
            end = self.following[end]
        qsort(self.links, count, sizeof(Link), lighter)
        self.below[0] = 0
        for k in range(count):
            self.slot[self.links[k].node] = -1
            self.below[k + 1] = self.below[k] + self.links[k].weight
        return count

    cdef void rejoin(self, Py_ssize_t count) noexcept:
        """Turn each gathered link but the heaviest towards a heavier neighbour."""
        cdef Py_ssize_t k, low, high, middle
        cdef double total = self.below[count], above, drawn
        cdef Link link
        for k in range(count - 1):
            link, above = self.links[k], total - self.below[k + 1]
            self.state = self.state * 6364136223846793005ULL + 1442695040888963407ULL
            drawn, low, high = total - above * (self.state >> 11) / 9007199254740992.0, k + 1, count - 1
            while low < high:
                middle = (low + high) >> 1
                if self.below[middle + 1] < drawn:
                    low = middle + 1
                else:
                    high = middle
            self.weight[link.end >> 1] = link.weight * (above / total)
            self.across[link.end ^ 1] = self.links[low].node
            self.attach(link.end, self.links[low].node, link.node)
        self.weight[self.links[count - 1].end >> 1] = 0
        self.degree[self.links[count - 1].node] -= 1


def factorise(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] weights,
              Py_ssize_t width):
    """Return the nodes in order of elimination, their pivots, and the neighbours' shares as a table.

    The columns are the first nodes, and the levels follow. There must be fewer than 2^30 cells.
    """
    cdef Graph graph = Graph(starts, columns, weights, width)
    cdef Py_ssize_t nodes = graph.head.shape[0], done = 0, filled = 0, limit = 1, node, count, k, other
    cdef int32_t[::1] order = np.empty(nodes, np.int32), neighbours = np.empty(nodes, np.int32)
    cdef int64_t[::1] bounds = np.zeros(nodes + 1, np.int64)
    cdef double[::1] pivots = np.empty(nodes), shares = np.empty(nodes)
    cdef uint8_t[::1] is_done = np.zeros(nodes, np.uint8)
    cdef int32_t[::1] waiting = np.empty(nodes, np.int32)
    cdef uint8_t[::1] is_waiting = np.zeros(nodes, np.uint8)
    cdef Py_ssize_t taken = 0, given = 0
    while done < nodes:
        # Nodes of few links go first: all those within a limit, which then rises.
        for node in range(nodes):
            if not is_done[node] and graph.degree[node] <= limit:
                waiting[given % nodes], is_waiting[node] = <int32_t>node, 1
                given += 1
        while taken < given:
            node = waiting[taken % nodes]
            taken, is_waiting[node] = taken + 1, 0
            if graph.degree[node] > limit:
                continue
            count = graph.gather(node)
            if filled + count > shares.shape[0]:
                neighbours = np.resize(neighbours, 2 * shares.shape[0])
                shares = np.resize(shares, 2 * shares.shape[0])
            for k in range(count):
                neighbours[filled + k] = graph.links[k].node
                shares[filled + k] = graph.links[k].weight / graph.below[count]
            order[done], pivots[done], is_done[node] = <int32_t>node, graph.below[count], 1
            filled, done = filled + count, done + 1
            bounds[done] = filled
            if count:
                graph.rejoin(count)
            for k in range(count):
                other = graph.links[k].node
                if graph.degree[other] <= limit and not is_waiting[other]:
                    waiting[given % nodes], is_waiting[other] = <int32_t>other, 1
                    given += 1
        limit += 1 + limit // 4
    # A node with no neighbour left is held at zero, and needs no step.
    linked = np.diff(bounds).nonzero()[0]
    return (np.take(order, linked), np.take(pivots, linked), np.append(np.take(bounds, linked), filled),
            np.asarray(neighbours)[:filled], np.asarray(shares)[:filled])


def solve(const int32_t[::1] order, const double[::1] pivots, const int64_t[::1] bounds,
          const int32_t[::1] neighbours, const double[::1] shares, const double[:, :] right, Py_ssize_t nodes,
          int threads):
    """Solve for each row of right, which is over the columns: the levels' right side is zero."""
    cdef Py_ssize_t width = right.shape[1], row, k, p
    cdef double[:, ::1] passed = np.zeros((right.shape[0], nodes)), x = np.zeros((right.shape[0], nodes))
    cdef double value
    threads = min(team(threads, right.shape[0] * shares.shape[0]), right.shape[0])
    for row in prange(right.shape[0], nogil=True, num_threads=threads):
        for k in range(width):
            passed[row, k] = right[row, k]
        for k in range(order.shape[0]):
            value = passed[row, order[k]]
            for p in range(bounds[k], bounds[k + 1]):
                passed[row, neighbours[p]] += shares[p] * value
        for k in range(order.shape[0] - 1, -1, -1):
            value = passed[row, order[k]] / pivots[k]
            for p in range(bounds[k], bounds[k + 1]):
                value = value + shares[p] * x[row, neighbours[p]]
            x[row, order[k]] = value
    return x.base[:, :width]
