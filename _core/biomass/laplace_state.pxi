# The state of a chain for the stock-recruit model.

from libc.math cimport NAN, M_PI, cos, exp, fabs, isfinite, log, sin, sqrt

cdef extern from "guide.h" nogil:
    enum:
        SR_LANES, SR_SIZE, SR_STEEPNESS, SR_PROCESS, SR_START, SR_THETAS, SR_MOST_JOINED, SR_ALL
    const double DD_FAR, SR_HEADROOM
    ctypedef double sr_row[8]

    ctypedef struct sr_point:
        Py_ssize_t year, series, slot
        double y, taken, known, w

    ctypedef struct sr_model:
        Py_ssize_t years, lag, indices, n_points, n_joined
        double s, rho, omega, growth, delay, loss, unfished
        double prior[SR_ALL][2]
        double fixed[SR_THETAS]
        double* catches
        double* q_mean
        double* q_precision
        sr_point* points
        sr_row* weights

    ctypedef struct sr_stocks:
        sr_row theta[SR_ALL]
        sr_row B0, h, c, vW, d, spared, log_density

    ctypedef struct sr_paths:
        sr_row* z
        sr_row* B
        sr_row* E
        sr_row* phi
        sr_row* R
        sr_row* F
        sr_row* mean
        sr_row SW, log_posterior

    ctypedef struct sr_guide:
        double* shape
        double log_size
        double* floors
        Py_ssize_t* begun
        sr_paths origin
        sr_row* band
        sr_row* border
        sr_row* corner
        sr_row* slopes
        sr_row* pull
        sr_row* spread
        sr_row log_volume

    double sr_recruits(const sr_model* m, const sr_stocks* k, int lane, double spawners)
    double sr_expected(const sr_model* m, const sr_paths* p, Py_ssize_t t, int lane)
    void sr_describe(const sr_model* m, sr_stocks* k)
    void sr_score(const sr_model* m, const sr_stocks* k, sr_paths* p)
    void sr_learned_origin(const sr_model* m, const sr_stocks* k, sr_guide* g)
    void sr_linearise(const sr_model* m, const sr_stocks* k, sr_guide* g)
    void sr_factorise(const sr_model* m, sr_guide* g)
    void sr_place(const sr_model* m, const sr_guide* g, double centre, const double* xi, sr_row* z)
    void sr_standardise(const sr_model* m, const sr_guide* g, const double* z, double* xi)
    void sr_turn(Py_ssize_t n, const double* z, sr_row* mean, sr_row* across, int lane, const double* cosine,
                 const double* sine, sr_row* out)

# In the order of MOVES.
cdef enum:
    MOVE_VARIANCE, MOVE_YEARS, MOVE_WALK, MOVE_LEAP, N_MOVES

ctypedef struct Series:
    double variance, shape, scale  # the shape is 0 where the variance is known
    double step
    bint has_known
    Py_ssize_t n
    sr_point** points

ctypedef struct State:
    bitgen_t* bits
    sr_model m
    Series* series
    Series* joined[SR_MOST_JOINED]  # those whose variance is in theta
    Py_ssize_t* first_point  # of each year, and then their number

    # Between moves, every lane of stocks holds the chain's theta, and one lane of paths holds its z.
    sr_stocks stocks
    sr_paths paths
    int lane
    double* z

    sr_guide guide
    int newton_steps
    double* xi
    double* noise
    double* zeros
    double* squares  # of one index's residuals
    sr_row* mean
    sr_row* across

    # The leap's t distribution, over the free parts of theta. root is the lower factor of its scale matrix.
    int n_free
    int free[SR_ALL]
    double centre[SR_ALL]
    double root[SR_ALL][SR_ALL]
    double step

    bint tuning
    int64_t sweeps
    double tried[N_MOVES]
    double accepted[N_MOVES]


cdef inline bint accept(State* s, int move, double log_ratio) noexcept nogil:
    """Make a Metropolis-Hastings decision. A ratio of NaN is refused."""
    cdef bint passes = log_ratio >= 0 or (log_ratio > -40 and log(uniform(s.bits)) < log_ratio)
    s.tried[move] += 1
    s.accepted[move] += passes
    return passes


cdef inline void tune(State* s, double* step, bint accepted, double aim) noexcept nogil:
    if s.tuning:
        step[0] *= exp((accepted - aim) / sqrt(s.sweeps + 4.0))


cdef void adopt_path(State* s, int lane) noexcept nogil:
    cdef Py_ssize_t i
    s.lane = lane
    for i in range(s.m.years + s.m.indices):
        s.z[i] = s.paths.z[i][lane]


cdef void adopt_stock(State* s, int lane) noexcept nogil:
    cdef sr_row* rows = <sr_row*>&s.stocks
    cdef double value
    cdef size_t i
    cdef int other
    for i in range(sizeof(sr_stocks) // sizeof(sr_row)):
        value = rows[i][lane]
        for other in range(SR_LANES):
            rows[i][other] = value
    for other in range(s.m.n_joined):
        s.joined[other].variance = exp(s.stocks.theta[SR_THETAS + other][0])
    for i in range(<size_t>s.m.n_points):
        if s.m.points[i].slot:
            value = s.m.points[i].w = s.m.weights[i][lane]
            for other in range(SR_LANES):
                s.m.weights[i][other] = value
