"""One Markov chain for the delay-difference model with a stock-recruit curve.

A chain owns its state and its bit generator, so chains may advance on any threads, in pieces of any length,
and give the same draws.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer

import numpy as np

include "random.pxi"
include "laplace_state.pxi"
include "laplace_single.pxi"
include "laplace_joint.pxi"

MOST_JOINED = SR_MOST_JOINED
MOVES = ("observation variance", "B", "walk", "leap")

cdef enum:
    # B0, h, vW, d and the harvest rate before the first year. Each index's q, then its variance, follow.
    SCALARS = 5
    # After warm-up, a sweep updates one year in so many singly: the guide does nearly all the work.
    YEARS_APART = 4


cdef void sweep(State* s) noexcept nogil:
    cdef Py_ssize_t i, apart = 1 if s.newton_steps > 1 else YEARS_APART
    s.sweeps += 1
    if s.m.fixed[<int>SR_PROCESS] == 0:
        update_process_variance(s)
    for i in range(s.m.indices):
        update_index(s, i)
    i = s.sweeps % apart
    while i < s.m.years:
        update_year(s, i)
        i += apart
    move_theta(s)
    if isfinite(s.guide.log_volume[s.lane]):
        move_path(s, s.lane)


cdef void record(State* s, double[:, :] scalars, double[:, ::1] biomass, Py_ssize_t draw) noexcept nogil:
    cdef Py_ssize_t i
    scalars[0, draw], scalars[1, draw], scalars[2, draw] = s.stocks.B0[0], s.stocks.h[0], s.stocks.vW[0]
    scalars[3, draw], scalars[4, draw] = s.stocks.d[0], 1 - s.stocks.spared[0]
    for i in range(s.m.indices):
        scalars[SCALARS + i, draw] = exp(s.z[s.m.years + i])
        scalars[SCALARS + s.m.indices + i, draw] = s.series[i].variance
    for i in range(s.m.years):
        biomass[draw, i] = s.paths.B[i][s.lane]


cdef class LaplaceChain:
    """A chain at its starting point. Not to be shared between threads while it advances.

    log_index and known are (indices, years), and log_index is NaN where there is none. dynamics is
    (s, rho, omega, B0 / R0). priors has a pair, and fixed a known value or 0, for each part of theta.
    variances has (start, shape, scale) for each index, with a shape of 0 for one that is known.
    q_priors has the mean and precision of each log q, with a precision of 0 for a flat prior.
    """

    cdef State s
    cdef object generator
    cdef list blocks

    def __cinit__(self, generator, catches, log_index, known, timing, dynamics, Py_ssize_t lag, priors, fixed,
                  variances, q_priors, theta, log_biomass):
        cdef State* s = &self.s
        cdef Py_ssize_t years = len(catches), indices = len(log_index), i, lane
        seen = np.isfinite(log_index)
        # Also keeps the shapes of the gamma variates at 1 or more.
        if seen.shape != (indices, years) or indices < 1 or seen.sum(axis=1).min() < 2 or lag < 1:
            raise ValueError("A chain needs a lag, and two years or more of each index.")
        self.generator, self.blocks = generator, []
        s.bits = <bitgen_t*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")
        s.m.years, s.m.indices, s.m.lag, s.m.n_points = years, indices, lag, seen.sum()
        s.m.s, s.m.rho, s.m.omega, s.m.unfished = dynamics
        s.m.growth, s.m.delay = (1 + s.m.rho) * s.m.s, s.m.rho * s.m.s * s.m.s
        s.m.loss = s.m.rho * s.m.s * s.m.omega
        self.allocate()
        for i in range(SR_THETAS):
            s.m.prior[i][0], s.m.prior[i][1] = priors[i]
            s.m.fixed[i] = fixed[i]
            if s.m.fixed[i] == 0:
                s.free[s.n_free] = i
                s.n_free += 1
            for lane in range(SR_LANES):
                s.stocks.theta[i][lane] = theta[i]
        for i in range(years):
            s.m.catches[i], s.z[i] = catches[i], log_biomass[i]
            s.guide.floors[i] = log(SR_HEADROOM * s.m.catches[i]) if s.m.catches[i] > 0 else -DD_FAR
        self.list_points(log_index, known, timing, np.argwhere(seen.T).tolist())
        for i in range(indices):
            s.series[i].variance, s.series[i].shape, s.series[i].scale = variances[i]
            s.m.q_mean[i], s.m.q_precision[i] = q_priors[i]
            s.series[i].step = 1
            weigh(&s.series[i])
        s.step = 0.5
        sr_describe(&s.m, &s.stocks)
        rescore(s)
        if not s.paths.log_posterior[0] > -DD_FAR / 2:
            raise ValueError("The chain's starting point is not admissible.")

    cdef void* block(self, Py_ssize_t size) except NULL:
        """Return zeroed bytes that start a cache line and last as long as the chain."""
        self.blocks.append(np.zeros(size + 64, np.uint8))
        cdef size_t address = self.blocks[len(self.blocks) - 1].ctypes.data
        return <void*>(address + (64 - address % 64) % 64)

    cdef sr_row* rows(self, Py_ssize_t each=1) except NULL:
        """Return so many rows for each year and index, with the spare years at both ends."""
        cdef Py_ssize_t spare = self.s.m.lag + 1, n = self.s.m.years + self.s.m.indices + 2 * spare
        return <sr_row*>self.block(n * each * sizeof(sr_row)) + spare * each

    cdef double* numbers(self, Py_ssize_t each=1) except NULL:
        return <double*>self.block((self.s.m.years + self.s.m.indices) * each * sizeof(double))

    cdef void allocate_paths(self, sr_paths* p):
        p.z, p.B, p.E, p.phi = self.rows(), self.rows(), self.rows(), self.rows()
        p.R, p.F, p.mean = self.rows(), self.rows(), self.rows()

    cdef void allocate(self):
        cdef State* s = &self.s
        cdef sr_guide* g = &s.guide
        self.allocate_paths(&s.paths)
        self.allocate_paths(&g.origin)
        g.band, g.border = self.rows(s.m.lag + 2), self.rows(s.m.indices + 1)
        g.corner = <sr_row*>self.block((s.m.indices + 1) * (s.m.indices + 1) * sizeof(sr_row))
        g.slopes, g.pull, g.spread = self.rows(), self.rows(), self.rows()
        g.shape, g.floors = self.numbers(SR_THETAS + 1), self.numbers()
        g.begun = <Py_ssize_t*>self.block(s.m.years * sizeof(Py_ssize_t))
        s.mean, s.across = self.rows(), self.rows()
        s.m.catches, s.z, s.xi = self.numbers(), self.numbers(), self.numbers()
        s.noise, s.zeros, s.squares = self.numbers(), self.numbers(), self.numbers()
        s.m.q_mean, s.m.q_precision = self.numbers(), self.numbers()
        s.m.points = <sr_point*>self.block(s.m.n_points * sizeof(sr_point))
        s.m.weights = <sr_row*>self.block(s.m.n_points * sizeof(sr_row))
        s.first_point = <Py_ssize_t*>self.block((s.m.years + 1) * sizeof(Py_ssize_t))
        s.series = <Series*>self.block(s.m.indices * sizeof(Series))
        for j in range(s.m.indices):
            s.series[j].points = <sr_point**>self.block(s.m.years * sizeof(sr_point*))

    cdef void list_points(self, const double[:, :] log_index, const double[:, :] known, timing, list cells):
        cdef State* s = &self.s
        cdef Py_ssize_t t, j, i
        cdef Series* one
        if known.shape[0] != s.m.indices or known.shape[1] != s.m.years:
            raise ValueError("The known variances do not match the indices.")
        for i in range(s.m.n_points):
            t, j = cells[i]
            s.m.points[i] = sr_point(t, j, 0, log_index[j, t], timing[j] * s.m.catches[t], known[j, t], 0)
            one = &s.series[j]
            one.points[one.n] = &s.m.points[i]
            one.n += 1
            one.has_known |= known[j, t] > 0
            s.first_point[t + 1], s.guide.begun[t] = i + 1, j + 2
        for t in range(s.m.years):
            s.first_point[t + 1] = max(s.first_point[t + 1], s.first_point[t])
            s.guide.begun[t] = max(s.guide.begun[t], s.guide.begun[t - 1] if t else 1)

    def join(self, Py_ssize_t index):
        """Let an index's variance walk and leap as theta's next part. Call learn before the next sweep."""
        cdef State* s = &self.s
        cdef Py_ssize_t i, slot = SR_THETAS + s.m.n_joined
        if not (0 <= index < s.m.indices and slot < SR_ALL):
            raise ValueError("There is no such index, or no room in theta.")
        cdef Series* one = &s.series[index]
        if one.shape == 0 or one.points[0].slot:
            raise ValueError("That variance is known, or has joined already.")
        s.m.prior[slot][0], s.m.prior[slot][1] = one.shape, one.scale
        for i in range(one.n):
            one.points[i].slot = slot
        s.joined[s.m.n_joined], s.free[s.n_free] = one, slot
        s.m.n_joined += 1
        s.n_free += 1

    def learn(self, const double[:, :] shape, double log_size, centre, root):
        """Set the guide's origin, (years, 5), and the centre and lower factor of the leap."""
        cdef State* s = &self.s
        cdef Py_ssize_t a, b
        if shape.shape[0] != s.m.years or shape.shape[1] != SR_THETAS + 1:
            raise ValueError("The guide's origin has the wrong shape.")
        for a in range(s.m.years):
            for b in range(SR_THETAS + 1):
                s.guide.shape[a * (SR_THETAS + 1) + b] = shape[a, b]
        s.guide.log_size = log_size
        for a in range(s.n_free):
            s.centre[a] = centre[a]
            for b in range(a + 1):
                s.root[a][b] = root[a, b]

    def choose(self, int newton_steps, bint tuning):
        """Set the guide's Gauss-Newton steps and whether the walks adapt; restart the counts."""
        self.s.newton_steps, self.s.tuning, self.s.sweeps = max(newton_steps, 1), tuning, 0
        for i in range(N_MOVES):
            self.s.tried[i] = self.s.accepted[i] = 0

    def acceptance(self):
        """Return the share of proposals accepted, for each move that has made any."""
        return {name: self.s.accepted[i] / self.s.tried[i] for i, name in enumerate(MOVES) if self.s.tried[i]}

    def advance(self, int64_t start, int64_t stop, int64_t thin, double[:, :] scalars,
                double[:, ::1] biomass):
        """Make sweeps start to stop of a run that keeps every thin-th, in scalars and biomass."""
        cdef State* s = &self.s
        cdef int64_t done
        if start < 0 or thin < 1 or stop // thin > min(scalars.shape[1], biomass.shape[0]):
            raise ValueError("The sweeps do not fit the draws.")
        if scalars.shape[0] != SCALARS + 2 * s.m.indices or biomass.shape[1] != s.m.years:
            raise ValueError("The arrays for the draws have the wrong shape.")
        if s.newton_steps < 1 or not s.root[s.n_free - 1][s.n_free - 1] > 0:
            raise ValueError("Call learn and choose first.")
        with nogil:
            for done in range(start + 1, stop + 1):
                sweep(s)
                if done % thin == 0:
                    record(s, scalars, biomass, done // thin - 1)
