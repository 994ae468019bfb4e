"""One Markov chain for the delay-difference state-space model.

A sweep costs a few vector passes over the years for each move. A chain owns its state and its bit generator,
so chains may advance on any threads, in pieces of any length, and give the same draws.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer

import numpy as np

include "random.pxi"
include "state.pxi"
include "single.pxi"
include "joint.pxi"

MOVES = (
    "K", "R", "R from all years", "q", "B", "K with B", "process variance", "observation variance", "scale",
    "shear", "process stretch", "observation stretch", "K and R together", "process errors",
)

cdef enum:
    ROWS = 23
    # K, R, q and the two variances.
    SCALARS = 5


cdef void sweep(State* s) noexcept nogil:
    update_K(s)
    if s.uses[MOVE_R]:
        update_R(s)
    if s.uses[MOVE_NEWTON]:
        update_R_from_all_years(s)
    update_q(s)
    update_years(s)
    if s.uses[MOVE_PROCESS]:
        update_process_variance(s)
    if s.uses[MOVE_OBSERVATION]:
        update_observation_variance(s)
        weigh_years(s)
    if s.uses[MOVE_SCALE]:
        scale(s)
    if s.uses[MOVE_SHEAR]:
        shear(s)
    if s.uses[MOVE_PAIR]:
        walk_K_and_R(s)
    if s.uses[MOVE_ERRORS]:
        refresh_errors(s)
    if s.uses[MOVE_STRETCH_PROCESS]:
        stretch_process(s)
    if s.uses[MOVE_STRETCH_OBSERVATION]:
        stretch_observation(s)
    if s.uses[MOVE_PROCESS] or s.uses[MOVE_OBSERVATION]:
        weigh_years(s)


cdef class Chain:
    """A chain at its starting point. Not to be shared between threads while it advances.

    log_index is NaN in a year with no index. K and q are (log low, log high, power), R is (low, high), the
    variances are (start, shape, scale), and start is (log K, R, log q).
    """

    cdef State s
    cdef object generator, rows
    cdef double* unused

    def __cinit__(self, generator, catches, log_index, known, dynamics, K, R, q, process, observation, start,
                  log_biomass):
        cdef State* s = &self.s
        cdef Py_ssize_t years = len(catches), i
        observed = np.isfinite(log_index)
        # Also keeps the shapes of the gamma variates at 1 or more.
        if observed.sum() < 2 or not (process[1] >= 0 and observation[1] >= 0):
            raise ValueError("A chain needs two years with an index, and no negative shape.")
        self.generator = generator
        s.bits = <bitgen_t*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")
        s.m.years, s.m.padded = years, (years + DD_LANES - 1) // DD_LANES * DD_LANES
        s.m.growth, s.m.delay, s.m.loss = dynamics
        s.K.low, s.K.high, s.K.power = K
        s.q.low, s.q.high, s.q.power = q
        s.R_low, s.R_high = R
        s.K_follows = s.K.high - s.K.low > 2 * sqrt(process[0])
        s.process.value, s.process.shape, s.process.scale = process
        s.observation.value, s.observation.shape, s.observation.scale = observation
        s.now.log_K, s.now.R, s.now.log_q = start
        s.n_observed, s.has_known = observed.sum(), bool(np.any(known))

        # Each row starts a cache line.
        self.rows = np.zeros(ROWS * (s.m.padded + 2 * DD_LANES) + DD_LANES)
        cdef double[::1] cells = self.rows
        self.unused = &cells[(DD_LANES - <size_t>&cells[0] // sizeof(double) % DD_LANES) % DD_LANES]
        s.m.catches, s.m.live = self.row(catches), self.row(1.0)
        s.m.y, s.observed = self.row(np.where(observed, log_index, 0.0)), self.row(observed)
        s.known, s.slopes = self.row(known), self.row()
        s.precision, s.gain, s.spread = self.row(), self.row(), self.row()
        s.now.x, s.now.B, s.now.mean = self.row(log_biomass), self.row(np.exp(log_biomass), 1), self.row()
        s.trial.x, s.trial.B, s.trial.mean = self.row(), self.row(1.0, 1), self.row()
        for i in range(3):
            s.turns[i] = self.row(np.arange(years) % 3 == i)
        for i in range(5):
            s.work[i] = self.row()

        for i in (MOVE_OBSERVATION, MOVE_SCALE, MOVE_STRETCH_PROCESS, MOVE_STRETCH_OBSERVATION, MOVE_ERRORS):
            s.step[i] = 0.1
        s.step[MOVE_PAIR] = 0.5
        weigh_years(s)
        score(s, &s.now)
        if not (s.now.SW < DD_FAR and within_priors(s, &s.now)):
            raise ValueError("The chain's starting point is not admissible.")

    cdef double* row(self, values=None, double padding=0) except NULL:
        cdef double* first = self.unused + DD_LANES
        cdef Py_ssize_t t
        self.unused += self.s.m.padded + 2 * DD_LANES
        for t in range(-DD_LANES, self.s.m.padded + DD_LANES):
            first[t] = padding
        if values is not None:
            np.asarray(<double[:self.s.m.years]>first)[:] = values
        return first

    def choose(self, moves, bint tuning):
        """Set the moves that join K, q and B in a sweep and whether their steps adapt; restart the counts."""
        self.s.tuning = tuning
        for i, name in enumerate(MOVES):
            self.s.uses[i] = name in moves
            self.s.tried[i] = self.s.accepted[i] = 0

    def learn(self, slopes, double slope_K, double slope_R, q_shape, pair):
        """Set the slopes of log qB, log qK and qR on q, the centre and the two widths of a t distribution for
        log q, and the lower Cholesky factor of the covariance of (log R, log K), by rows."""
        np.asarray(<double[:self.s.m.years]>self.s.slopes)[:] = slopes
        self.s.slope_K, self.s.slope_R = slope_K, slope_R
        self.s.centre, self.s.widths[0], self.s.widths[1] = q_shape
        self.s.pair[0], self.s.pair[1], self.s.pair[2] = pair

    def acceptance(self):
        """Return the share of proposals accepted, for each move that has made any."""
        return {name: self.s.accepted[i] / self.s.tried[i] for i, name in enumerate(MOVES) if self.s.tried[i]}

    def advance(self, int64_t start, int64_t stop, int64_t thin, double[:, :] scalars,
                double[:, ::1] biomass):
        """Make sweeps start to stop of a run that keeps every thin-th, in scalars (5, draws) and biomass."""
        cdef State* s = &self.s
        cdef int64_t done
        cdef Py_ssize_t draw
        if start < 0 or thin < 1 or stop // thin > min(scalars.shape[1], biomass.shape[0]):
            raise ValueError("The sweeps do not fit the draws.")
        if scalars.shape[0] != SCALARS or biomass.shape[1] != s.m.years:
            raise ValueError("The arrays for the draws have the wrong shape.")
        with nogil:
            for done in range(start + 1, stop + 1):
                sweep(s)
                if done % thin == 0:
                    draw = done // thin - 1
                    scalars[0, draw], scalars[1, draw] = exp(s.now.log_K), s.now.R
                    scalars[2, draw] = exp(s.now.log_q)
                    scalars[3, draw], scalars[4, draw] = s.process.value, s.observation.value
                    memcpy(&biomass[draw, 0], s.now.B, s.m.years * sizeof(double))


def variates(generator, Py_ssize_t n, double shape=0):
    """Return the chains' normal variates, or their gamma variates for a shape of 1 or more, for checking."""
    cdef bitgen_t* bits = <bitgen_t*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")
    cdef double[::1] out = np.empty(n)
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = gamma(bits, shape) if shape >= 1 else normal(bits)
    return np.asarray(out)
