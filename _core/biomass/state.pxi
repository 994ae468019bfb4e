# A chain's state, and the steps that all its moves share.

from libc.math cimport exp, log, sqrt
from libc.string cimport memcpy

cdef extern from "biomass.h" nogil:
    const int DD_LANES
    const double DD_FAR

    ctypedef struct dd_model:
        Py_ssize_t years, padded
        double growth, delay, loss
        double* catches
        double* y
        double* live

    ctypedef struct dd_path:
        double* x
        double* B
        double* mean
        double log_K, R, log_q, SW, SV

    double dd_carried(const dd_model* m, const double* B, Py_ssize_t t)
    double dd_recruited(const dd_model* m, const double* B, Py_ssize_t t)
    void dd_score_process(const dd_model* m, dd_path* p, double* terms)
    void dd_score_index(const dd_model* m, dd_path* p, const double* precision, double* terms)
    double dd_weighted_gap(const dd_model* m, const double* weights, const double* a, const double* b,
                           double* terms)
    void dd_displace(const dd_model* m, const double* start, double shift, double along,
                     const double* direction, double* x, double* B)
    void dd_logs(const dd_model* m, const double* values, double* logs)
    double dd_newton(const dd_model* m, const dd_path* p, double* curvature, double* pulls, double* squares)
    double dd_update_years(const dd_model* m, dd_path* p, dd_path* trial, const double* turn,
                           const double* gain, const double* noise, const double* hurdle, double* drop,
                           double* moved)

# In the order of a sweep, and of MOVES.
cdef enum:
    MOVE_K, MOVE_R, MOVE_NEWTON, MOVE_Q, MOVE_YEARS, MOVE_FIRST, MOVE_PROCESS, MOVE_OBSERVATION, MOVE_SCALE
    MOVE_SHEAR, MOVE_STRETCH_PROCESS, MOVE_STRETCH_OBSERVATION, MOVE_PAIR, MOVE_ERRORS, N_MOVES

# The prior of K or q. Its density for the logarithm is proportional to value^power.
ctypedef struct Range:
    double low, high, power  # the ends are logarithms

ctypedef struct Variance:
    double value, shape, scale

ctypedef struct State:
    bitgen_t* bits
    dd_model m
    dd_path now, trial
    Range K, q
    double K_follows  # 1, or 0 where K is all but known and would pin the moves along the ridge
    double R_low, R_high
    Variance process, observation

    double* observed  # 1 in a year with an index
    double* known  # each year's known observation variance
    bint has_known
    double n_observed
    # What follows from the variances; see weigh_years.
    double* precision
    double* gain
    double* spread
    double total_precision

    double* turns[3]
    double* work[5]

    # What warm-up learns.
    double* slopes
    double slope_K, slope_R, centre
    double widths[2]
    double pair[3]
    double step[N_MOVES]
    bint tuning

    bint uses[N_MOVES]
    double tried[N_MOVES]
    double accepted[N_MOVES]


cdef void weigh_years(State* s) noexcept nogil:
    """Bring up to date what depends on the two variances."""
    cdef double vW = s.process.value, precision = 0, rest = 1, spread = 0, total = 0, previous = -1, kind
    cdef Py_ssize_t t
    for t in range(s.m.years):
        kind = s.known[t] if s.observed[t] else -2
        if kind != previous:  # most series have one kind of year, and need one square root
            previous = kind
            precision = 1 / (s.observation.value + kind) if s.observed[t] else 0
            rest = 1 / (1 + vW * precision)
            spread = sqrt(vW * rest)
        s.precision[t], s.gain[t], s.spread[t] = precision, 1 - rest, spread
        total += precision
    s.total_precision = total


cdef inline void score(State* s, dd_path* path) noexcept nogil:
    dd_score_process(&s.m, path, s.work[0])
    dd_score_index(&s.m, path, s.precision, s.work[0])


cdef inline void copy_parameters(State* s) noexcept nogil:
    s.trial.log_K, s.trial.R, s.trial.log_q, s.trial.SV = s.now.log_K, s.now.R, s.now.log_q, s.now.SV


cdef inline void copy_path(State* s) noexcept nogil:
    copy_parameters(s)
    memcpy(s.trial.x, s.now.x, s.m.padded * sizeof(double))
    memcpy(s.trial.B, s.now.B, s.m.padded * sizeof(double))


cdef inline void adopt_trial(State* s) noexcept nogil:
    s.now, s.trial = s.trial, s.now


cdef inline bint within_priors(State* s, dd_path* path) noexcept nogil:
    return (s.K.low <= path.log_K <= s.K.high and s.q.low <= path.log_q <= s.q.high
            and s.R_low <= path.R <= s.R_high)


cdef inline double process_gain(State* s) noexcept nogil:
    return (s.now.SW - s.trial.SW) / (2 * s.process.value)


cdef inline double variance_prior_gain(Variance* v, double e) noexcept nogil:
    """Return the log ratio of the priors of the log variance, when the variance grows by exp(2 e)."""
    return -2 * v.shape * e - v.scale / v.value * (exp(-2 * e) - 1)


cdef inline bint decide(State* s, int move, bint possible, double log_ratio) noexcept nogil:
    """Return whether a proposal is accepted. In warm-up, steer the move's step towards 40% acceptance."""
    cdef bint accepted = possible and (log_ratio >= 0 or log(uniform(s.bits)) < log_ratio)
    s.tried[move] += 1
    s.accepted[move] += accepted
    if s.tuning and s.step[move] > 0:
        s.step[move] = min(3.0, s.step[move] * exp((accepted - 0.4) / sqrt(s.tried[move])))
    return accepted
