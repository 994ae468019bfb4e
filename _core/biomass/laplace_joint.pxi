# Moves of theta and the whole path, in the guide's standard coordinates xi.
#
# In (theta, xi) the log posterior is l + log_volume. Lane 0 holds the chain's theta, lane 1 a random walk
# from it, and the others leaps, which do not depend on where the chain is. So all are scored in one pass, and
# then accepted or refused one after another.

cdef enum:
    # Degrees of freedom of the leap's t distribution. Its draws below are written for 4.
    FREEDOM = 4
    MAX_TURNS = 12


cdef inline double leap_density(State* s, double distance) noexcept nogil:
    return -0.5 * (FREEDOM + s.n_free) * log(1 + distance / <double>FREEDOM)


cdef double leap_density_at(State* s, int lane) noexcept nogil:
    cdef double[SR_ALL] standard
    cdef double distance = 0
    cdef int a, b
    for a in range(s.n_free):
        standard[a] = s.stocks.theta[s.free[a]][lane] - s.centre[a]
        for b in range(a):
            standard[a] -= s.root[a][b] * standard[b]
        standard[a] /= s.root[a][a]
        distance += standard[a] * standard[a]
    return leap_density(s, distance)


cdef double scatter(State* s, int lane, const double* start, double width) noexcept nogil:
    """Set a lane's theta to start plus a normal step, and return the step's squared standard length."""
    cdef double[SR_ALL] standard
    cdef double distance = 0, value
    cdef int a, b
    for a in range(s.n_free):
        standard[a] = width * normal(s.bits)
        distance += standard[a] * standard[a]
        value = start[a]
        for b in range(a + 1):
            value += s.root[a][b] * standard[b]
        s.stocks.theta[s.free[a]][lane] = value
    return distance


cdef void build_guide(State* s) noexcept nogil:
    cdef Py_ssize_t t
    cdef int step, lane
    sr_describe(&s.m, &s.stocks)
    sr_learned_origin(&s.m, &s.stocks, &s.guide)
    for step in range(s.newton_steps):
        if step:
            sr_place(&s.m, &s.guide, 1, s.zeros, s.mean)
            for t in range(s.m.years):
                for lane in range(SR_LANES):
                    s.guide.origin.z[t][lane] = s.mean[t][lane]
        sr_linearise(&s.m, &s.stocks, &s.guide)
        sr_factorise(&s.m, &s.guide)


cdef void move_theta(State* s) noexcept nogil:
    """Walk once and leap six times, with xi held."""
    cdef sr_row proposal, target
    cdef double[SR_ALL] here
    cdef double width
    cdef Py_ssize_t i
    cdef int lane, now = 0
    for i in range(s.m.n_joined):
        s.stocks.theta[SR_THETAS + i][0] = log(s.joined[i].variance)
    for i in range(s.n_free):
        here[i] = s.stocks.theta[s.free[i]][0]
    scatter(s, 1, here, s.step)
    for lane in range(2, SR_LANES):
        width = sqrt(-2 / log(uniform(s.bits) * uniform(s.bits)))
        proposal[lane] = leap_density(s, scatter(s, lane, s.centre, width))
    build_guide(s)
    sr_standardise(&s.m, &s.guide, s.z, s.xi)
    sr_place(&s.m, &s.guide, 1, s.xi, s.paths.z)
    for i in range(s.m.years + s.m.indices):
        s.paths.z[i][0] = s.z[i]
    sr_score(&s.m, &s.stocks, &s.paths)
    for lane in range(SR_LANES):
        target[lane] = s.paths.log_posterior[lane] + s.guide.log_volume[lane]

    if accept(s, MOVE_WALK, target[1] - target[0]):
        now = 1
    tune(s, &s.step, now == 1, 0.3)
    proposal[now] = leap_density_at(s, now)
    for lane in range(2, SR_LANES):
        if accept(s, MOVE_LEAP, target[lane] - target[now] + proposal[now] - proposal[lane]):
            now = lane
    adopt_stock(s, now)
    adopt_path(s, now)


cdef void move_path(State* s, int guide_lane) noexcept nogil:
    """Make an elliptical slice step on xi, under the guide in that lane.

    The angle that follows a refusal is known beforehand, so eight in a row are tried at once.
    """
    cdef Py_ssize_t i, n = s.m.years + s.m.indices
    cdef sr_row cosine, sine
    cdef double current = 0, shared = 0, other = 0, level, length
    cdef double angle = 2 * M_PI * uniform(s.bits), low = angle - 2 * M_PI, high = angle
    cdef int lane, turn
    for i in range(n):
        s.noise[i] = normal(s.bits)
        current += s.xi[i] * s.xi[i]
        shared += s.xi[i] * s.noise[i]
        other += s.noise[i] * s.noise[i]
    sr_place(&s.m, &s.guide, 1, s.zeros, s.mean)
    sr_place(&s.m, &s.guide, 0, s.noise, s.across)
    level = s.paths.log_posterior[s.lane] + log(uniform(s.bits))
    for turn in range(MAX_TURNS):
        for lane in range(SR_LANES):
            cosine[lane], sine[lane] = cos(angle), sin(angle)
            if angle < 0:
                low = angle
            else:
                high = angle
            angle = low + (high - low) * uniform(s.bits)
        sr_turn(n, s.z, s.mean, s.across, guide_lane, cosine, sine, s.paths.z)
        sr_score(&s.m, &s.stocks, &s.paths)
        for lane in range(SR_LANES):
            length = cosine[lane] * (cosine[lane] * current + 2 * sine[lane] * shared)
            length += sine[lane] * sine[lane] * other
            if s.paths.log_posterior[lane] + (length - current) / 2 > level:
                adopt_path(s, lane)
                return
    rescore(s)


cdef void rescore(State* s) noexcept nogil:
    """Put the chain's own z in every lane."""
    cdef Py_ssize_t i
    cdef int lane
    for i in range(s.m.years + s.m.indices):
        for lane in range(SR_LANES):
            s.paths.z[i][lane] = s.z[i]
    sr_score(&s.m, &s.stocks, &s.paths)
