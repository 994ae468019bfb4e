# Moves of the whole path at once, along the directions in which single-component updates crawl.
# The ratios are those of the density of (log K, R, log q, log B, log variances), times the move's Jacobian.

cdef enum:
    # The bracket halves on average each time, so by then it is a point and the chain stays where it is.
    MAX_SHRINKS = 200

# Nearer to 0 or 1, u has too few digits to locate log q. The shear neither enters nor leaves those tails.
cdef double FARTHEST = 1e-10


cdef double balancing_recruitment(State* s, double* B) noexcept nogil:
    """Return the R for which the expected biomasses add up to the path's own."""
    cdef double gap = 0, weight = 0
    cdef Py_ssize_t t
    (B - 1)[0] = B[0]  # the year before the first
    for t in range(1, s.m.years):
        gap += B[t] - dd_carried(&s.m, B, t)
        weight += dd_recruited(&s.m, B, t)
    return gap / weight


cdef void scale(State* s) noexcept nogil:
    """Multiply B and K by c and divide q by c, with R following. Needs no learning, so starts warm-up."""
    cdef double e = s.step[MOVE_SCALE] * normal(s.bits), log_ratio = 0
    cdef double surplus = s.now.R - balancing_recruitment(s, s.now.B)
    s.trial.log_K, s.trial.log_q, s.trial.SV = s.now.log_K + s.K_follows * e, s.now.log_q - e, s.now.SV
    dd_displace(&s.m, s.now.x, e, 0, s.slopes, s.trial.x, s.trial.B)
    s.trial.R = balancing_recruitment(s, s.trial.B) + exp(e) * surplus
    cdef bint possible = within_priors(s, &s.trial)
    if possible:
        dd_score_process(&s.m, &s.trial, s.work[0])
        log_ratio = (1 + s.K_follows * s.K.power - s.q.power) * e + process_gain(s)
    if decide(s, MOVE_SCALE, possible, log_ratio):
        adopt_trial(s)


cdef void shear(State* s) noexcept nogil:
    """Slice-sample log q while (log qB, log qK, qR) follow straight lines in q. Exact for any slopes.

    The slice is taken in u, the distribution function of a two-piece t with 2 degrees of freedom, fitted to
    log q in warm-up. The density of u is nearly flat, so the first point tried is often taken, and owes
    little to the last.
    """
    cdef double q = exp(s.now.log_q), low = 0, high = 1, u, root, e, growth, change, log_ratio
    cdef double width = s.widths[s.now.log_q > s.centre]
    cdef double z = (s.now.log_q - s.centre) / width
    cdef double here = 0.5 + z / (2 * sqrt(2 + z * z))
    if not FARTHEST < here < 1 - FARTHEST:
        return
    # d log q / du is proportional to width / root^3.
    root = sqrt(2 * here * (1 - here))
    cdef double level = uniform(s.bits) * width / (root * root * root)
    cdef int _
    for _ in range(MAX_SHRINKS):
        u = low + (high - low) * uniform(s.bits)
        width, root = s.widths[u > 0.5], sqrt(2 * u * (1 - u))
        s.trial.log_q = s.centre + width * (2 * u - 1) / root
        e = s.trial.log_q - s.now.log_q
        growth = exp(e)
        change = q * (growth - 1)
        s.trial.log_K = s.now.log_K + s.K_follows * (s.slope_K * change - e)
        s.trial.R = (s.now.R + s.slope_R * (growth - 1)) / growth
        s.tried[MOVE_SHEAR] += 1
        if within_priors(s, &s.trial) and FARTHEST < u < 1 - FARTHEST:
            dd_displace(&s.m, s.now.x, -e, change, s.slopes, s.trial.x, s.trial.B)
            score(s, &s.trial)
            log_ratio = s.K.power * (s.trial.log_K - s.now.log_K) + (s.q.power - 1) * e
            log_ratio += process_gain(s) + (s.now.SV - s.trial.SV) / 2
            if exp(log_ratio) * width > level * root * root * root:
                s.accepted[MOVE_SHEAR] += 1
                adopt_trial(s)
                return
        if u < here:
            low = u
        else:
            high = u


cdef bint rebuild(State* s, double* errors, double* log_ratio) noexcept nogil:
    """Run the trial forwards from its K and R with these process errors, and shift q to fit the index.

    Returns whether the trial is admissible, and if so adds the gain in the index and q's prior to log_ratio.
    """
    cdef double* B = s.trial.B
    cdef double* factors = s.work[2]
    cdef dd_model m = s.m
    cdef double R = s.trial.R, shift
    cdef Py_ssize_t t
    dd_displace(&m, errors, 0, 0, errors, s.work[0], factors)
    (B - 1)[0] = B[0] = exp(s.trial.log_K) * factors[0]
    for t in range(1, m.years):
        if not B[t - 1] > m.catches[t - 1]:
            return False
        B[t] = (dd_carried(&m, B, t) + dd_recruited(&m, B, t) * R) * factors[t]
    dd_logs(&m, B, s.trial.x)
    shift = dd_weighted_gap(&m, s.precision, s.trial.x, s.now.x, s.work[0]) / s.total_precision
    s.trial.log_q = s.now.log_q - shift
    if not within_priors(s, &s.trial):
        return False
    score(s, &s.trial)
    log_ratio[0] += (s.now.SV - s.trial.SV) / 2 - s.q.power * shift
    return s.trial.SW < DD_FAR


cdef inline double* process_errors(State* s, double factor) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(s.m.padded):
        s.work[1][t] = factor * (s.now.x[t] - s.now.mean[t])
    return s.work[1]


cdef void stretch_process(State* s) noexcept nogil:
    """Scale the process errors together with their standard deviation."""
    cdef double e = s.step[MOVE_STRETCH_PROCESS] * normal(s.bits), factor = exp(e)
    cdef double log_ratio = variance_prior_gain(&s.process, e)
    copy_parameters(s)
    cdef bint possible = rebuild(s, process_errors(s, factor), &log_ratio)
    if decide(s, MOVE_STRETCH_PROCESS, possible, log_ratio):
        s.process.value *= factor * factor
        adopt_trial(s)


cdef void stretch_observation(State* s) noexcept nogil:
    """Scale the observation errors together with their standard deviations."""
    cdef double e = s.step[MOVE_STRETCH_OBSERVATION] * normal(s.bits), factor = exp(e)
    cdef double old = s.observation.value, new = old * factor * factor
    cdef Py_ssize_t t
    for t in range(s.m.years):
        if s.has_known:
            factor = sqrt((new + s.known[t]) / (old + s.known[t]))
        s.work[1][t] = s.observed[t] * (factor - 1) * (s.now.x[t] + s.now.log_q - s.m.y[t])
    copy_parameters(s)
    dd_displace(&s.m, s.now.x, 0, 1, s.work[1], s.trial.x, s.trial.B)
    dd_score_process(&s.m, &s.trial, s.work[0])
    if decide(s, MOVE_STRETCH_OBSERVATION, True, process_gain(s) + variance_prior_gain(&s.observation, e)):
        s.observation.value = new
        adopt_trial(s)


cdef void walk_K_and_R(State* s) noexcept nogil:
    """Move log K and log R with the process errors held. Small errors tie the path to both."""
    cdef double first = s.step[MOVE_PAIR] * normal(s.bits), second = s.step[MOVE_PAIR] * normal(s.bits)
    cdef double in_R = s.pair[0] * first, in_K = s.pair[1] * first + s.pair[2] * second
    cdef double log_ratio = s.K.power * in_K + in_R
    s.trial.log_K, s.trial.R = s.now.log_K + in_K, s.now.R * exp(in_R)
    cdef bint possible = rebuild(s, process_errors(s, 1), &log_ratio)
    if decide(s, MOVE_PAIR, possible, log_ratio):
        adopt_trial(s)


cdef void refresh_errors(State* s) noexcept nogil:
    """Blend the process errors with new ones. That keeps their prior, so only the index has a say."""
    cdef double fresh = min(1.0, s.step[MOVE_ERRORS]), spread = fresh * sqrt(s.process.value), log_ratio = 0
    cdef double* errors = process_errors(s, sqrt(1 - fresh * fresh))
    cdef Py_ssize_t t
    for t in range(s.m.years):
        errors[t] += spread * normal(s.bits)
    copy_parameters(s)
    cdef bint possible = rebuild(s, errors, &log_ratio)
    if decide(s, MOVE_ERRORS, possible, log_ratio):
        adopt_trial(s)
