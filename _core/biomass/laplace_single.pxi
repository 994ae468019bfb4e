# Moves of one unknown at a time. They need no guide, so they keep a chain going where the guide is poor.

cdef inline double unscaled(State* s, sr_point* at) noexcept nogil:
    """Return the log index less the log of the biomass that it saw."""
    return at.y - (log(s.paths.B[at.year][s.lane] - at.taken) if at.taken > 0 else s.z[at.year])


cdef void update_process_variance(State* s) noexcept nogil:
    """Draw vW. Only theta is set: the rest of the stock follows when the guide is next built."""
    cdef double* prior = s.m.prior[<int>SR_PROCESS]
    cdef double vW = (prior[1] + s.paths.SW[s.lane] / 2) / gamma(s.bits, prior[0] + s.m.years / 2.0)
    s.stocks.vW[0], s.stocks.theta[<int>SR_PROCESS][0] = vW, log(vW)


cdef double index_log_likelihood(State* s, Series* one, double variance) noexcept nogil:
    cdef double total = 0, product = 1, w
    cdef Py_ssize_t i
    for i in range(one.n):
        w = 1 / (variance + one.points[i].known)
        total -= w * s.squares[i]
        product *= w
        if not 1e-100 < product < 1e100:
            total, product = total + log(product), 1
    return (total + log(product)) / 2


cdef void walk_variance(State* s, Series* one) noexcept nogil:
    """Update the variance that adds to an index's known ones, which leave it no conjugate form."""
    cdef double now = index_log_likelihood(s, one, one.variance), e, trial, then
    cdef bint moved
    for _ in range(3):
        e = one.step * normal(s.bits)
        trial = one.variance * exp(e)
        then = index_log_likelihood(s, one, trial)
        moved = accept(
            s, MOVE_VARIANCE, then - now - one.shape * e - one.scale * (1 / trial - 1 / one.variance)
        )
        if moved:
            one.variance, now = trial, then
        tune(s, &one.step, moved, 0.44)


cdef void weigh(Series* one) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(one.n):
        one.points[i].w = 1 / (one.variance + one.points[i].known)


cdef void update_index(State* s, Py_ssize_t j) noexcept nogil:
    """Draw an index's log q, then its variance."""
    cdef Series* one = &s.series[j]
    cdef double weight = s.m.q_precision[j], total = weight * s.m.q_mean[j], squares = 0, log_q
    cdef Py_ssize_t i
    for i in range(one.n):
        s.squares[i] = unscaled(s, one.points[i])
        weight += one.points[i].w
        total += one.points[i].w * s.squares[i]
    log_q = total / weight + normal(s.bits) / sqrt(weight)
    s.z[s.m.years + j] = log_q
    if one.shape == 0:
        return
    for i in range(one.n):
        s.squares[i] = (s.squares[i] - log_q) * (s.squares[i] - log_q)
        squares += s.squares[i]
    if one.has_known:
        walk_variance(s, one)
    else:
        one.variance = (one.scale + squares / 2) / gamma(s.bits, one.shape + one.n / 2.0)
    weigh(one)


cdef inline void set_biomass(State* s, Py_ssize_t t, double B) noexcept nogil:
    cdef double E = B - s.m.catches[t]
    cdef int lane = s.lane
    s.paths.B[t][lane], s.paths.E[t][lane], s.paths.phi[t][lane] = B, E, E / B
    s.paths.R[t + s.m.lag][lane] = sr_recruits(&s.m, &s.stocks, 0, E)


cdef void update_year(State* s, Py_ssize_t t) noexcept nogil:
    """Propose log B from its transition and the indices taken before any catch; the rest is the ratio."""
    cdef int lane = s.lane, n = 0, a
    cdef Py_ssize_t i, lag = s.m.lag
    cdef Py_ssize_t[4] later = [t + 1, t + 2, t + max(lag, 3), t + lag + 1]
    cdef double[4] means
    cdef double vW = s.stocks.vW[0], weight = 1 / vW, total = s.paths.mean[t][lane] / vW
    cdef double before = s.paths.B[t][lane], log_ratio = 0, x, B, F, old, new
    cdef sr_point* at
    for i in range(s.first_point[t], s.first_point[t + 1]):
        at = &s.m.points[i]
        if at.taken == 0:
            weight += at.w
            total += at.w * (at.y - s.z[s.m.years + at.series])
    x = total / weight + normal(s.bits) / sqrt(weight)
    B = exp(x)
    if not (B > s.m.catches[t] and fabs(x) < 250):
        accept(s, MOVE_YEARS, NAN)
        return
    for i in range(s.first_point[t], s.first_point[t + 1]):
        at = &s.m.points[i]
        if at.taken > 0:
            old = unscaled(s, at) - s.z[s.m.years + at.series]
            new = at.y - log(B - at.taken) - s.z[s.m.years + at.series]
            log_ratio += at.w * (old * old - new * new) / 2
    set_biomass(s, t, B)
    while n < min(lag + 1, 4) and later[n] < s.m.years:
        F = sr_expected(&s.m, &s.paths, later[n], lane)
        means[n] = log(F) if F > 0 else DD_FAR
        old, new = s.z[later[n]] - s.paths.mean[later[n]][lane], s.z[later[n]] - means[n]
        log_ratio += (old * old - new * new) / (2 * vW)
        n += 1
    if accept(s, MOVE_YEARS, log_ratio):
        s.z[t] = x
        for a in range(n):
            s.paths.mean[later[a]][lane] = means[a]
    else:
        set_biomass(s, t, before)
