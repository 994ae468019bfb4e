# The single-component updates. Each draws from a part of the conditional density and accepts on the rest.


cdef void update_K(State* s) noexcept nogil:
    cdef double x = s.now.x[0], old = s.now.log_K
    # A prior narrower than the process error is the better proposal. The paper's sampler never uses it.
    cdef bint from_prior = s.uses[MOVE_FIRST] and not s.K_follows
    cdef double new = (s.K.low + (s.K.high - s.K.low) * uniform(s.bits) if from_prior
                       else x + sqrt(s.process.value) * normal(s.bits))
    cdef double rise = (x - new) * (x - new) - (x - old) * (x - old)
    cdef double log_ratio = s.K.power * (new - old) - (rise / (2 * s.process.value) if from_prior else 0)
    if decide(s, MOVE_K, s.K.low <= new <= s.K.high, log_ratio):
        s.now.SW += rise
        s.now.log_K = s.now.mean[0] = new


cdef void update_R(State* s) noexcept nogil:
    """Propose the R that one year's transition suggests, and accept on the other years."""
    cdef Py_ssize_t t = min(s.m.years - 1, 1 + <Py_ssize_t>(uniform(s.bits) * (s.m.years - 1)))
    cdef double z = normal(s.bits), old_error = s.now.x[t] - s.now.mean[t], log_ratio = 0
    cdef double mean = s.now.x[t] + sqrt(s.process.value) * z
    copy_path(s)
    s.trial.R = (exp(mean) - dd_carried(&s.m, s.now.B, t)) / dd_recruited(&s.m, s.now.B, t)
    cdef bint possible = within_priors(s, &s.trial)
    if possible:
        dd_score_process(&s.m, &s.trial, s.work[0])
        log_ratio = process_gain(s) + (z * z - old_error * old_error / s.process.value) / 2
        log_ratio += mean - s.now.mean[t]
    if decide(s, MOVE_R, possible, log_ratio):
        adopt_trial(s)


cdef void update_R_from_all_years(State* s) noexcept nogil:
    """Propose R from the normal approximation to its conditional, one Gauss-Newton step away."""
    cdef double here, there, back, z = normal(s.bits), log_ratio = 0
    copy_path(s)
    s.trial.R += dd_newton(&s.m, &s.now, &here, s.work[0], s.work[1])
    s.trial.R += z * sqrt(s.process.value / here)
    cdef bint possible = within_priors(s, &s.trial)
    if possible:
        dd_score_process(&s.m, &s.trial, s.work[0])
        possible = s.trial.SW < DD_FAR
    if possible:
        back = s.now.R - s.trial.R - dd_newton(&s.m, &s.trial, &there, s.work[0], s.work[1])
        log_ratio = process_gain(s) + (log(there / here) + z * z - there * back * back / s.process.value) / 2
    if decide(s, MOVE_NEWTON, possible, log_ratio):
        adopt_trial(s)


cdef void update_q(State* s) noexcept nogil:
    """Leaves SV out of date; update_years, which always follows, restores it."""
    cdef double centre = dd_weighted_gap(&s.m, s.precision, s.m.y, s.now.x, s.work[0]) / s.total_precision
    cdef double new = centre + normal(s.bits) / sqrt(s.total_precision)
    if decide(s, MOVE_Q, s.q.low <= new <= s.q.high, s.q.power * (new - s.now.log_q)):
        s.now.log_q = new


cdef inline void propose_first_year_with_K(State* s, double* noise, double* hurdle) noexcept nogil:
    """Draw B_1 from its index alone, for K to follow in proportion. Apart, each would hold the other back."""
    cdef double from_index = s.m.y[0] - s.now.log_q
    cdef double new = from_index + noise[0] / (s.spread[0] * sqrt(s.precision[0])), shift = new - s.now.x[0]
    noise[0] = new - s.now.log_K - s.gain[0] * (from_index - s.now.log_K)
    hurdle[0] -= 2 * s.process.value * s.K.power * shift
    if not s.K.low <= s.now.log_K + shift <= s.K.high:
        hurdle[0] = DD_FAR


cdef void update_years(State* s) noexcept nogil:
    """Propose each B_t from its own transition and index, and accept on the next two transitions."""
    cdef double* noise = s.work[1]
    cdef double* hurdle = s.work[2]
    cdef double twice_variance = 2 * s.process.value
    cdef double first = s.now.x[0]
    # Only where the first index says enough about B_1, and not in every sweep: K may be held by a bound.
    cdef bint with_K = s.uses[MOVE_FIRST] and s.K_follows and s.gain[0] > 0.2 and uniform(s.bits) < 0.9
    cdef bitgen_t* bits = s.bits
    cdef Py_ssize_t t, turn
    for t in range(s.m.years):
        noise[t] = s.spread[t] * normal(bits)
        s.work[0][t] = uniform(bits)
    dd_logs(&s.m, s.work[0], hurdle)
    for t in range(s.m.padded):
        hurdle[t] *= twice_variance
    if with_K:
        propose_first_year_with_K(s, noise, hurdle)
    for turn in range(3):
        s.accepted[MOVE_YEARS] += dd_update_years(
            &s.m, &s.now, &s.trial, s.turns[turn], s.gain, noise, hurdle, s.work[3], s.work[4]
        )
    s.tried[MOVE_YEARS] += s.m.years
    if with_K:
        s.now.log_K = s.now.mean[0] = s.now.log_K + (s.now.x[0] - first)
    for t in range(s.m.padded):
        noise[t] = s.now.x[t] - s.now.mean[t]
    s.now.SW = dd_weighted_gap(&s.m, noise, s.now.x, s.now.mean, s.work[0])
    dd_score_index(&s.m, &s.now, s.precision, s.work[0])


cdef void update_process_variance(State* s) noexcept nogil:
    s.process.value = (s.process.scale + s.now.SW / 2) / gamma(s.bits, s.process.shape + s.m.years / 2.0)


cdef void update_observation_variance(State* s) noexcept nogil:
    cdef Variance* v = &s.observation
    cdef double e, new, log_ratio, SV = 0, error, shrink
    cdef Py_ssize_t t
    if not s.has_known:
        new = (v.scale + s.now.SV * v.value / 2) / gamma(s.bits, v.shape + s.n_observed / 2)
        s.now.SV *= v.value / new
        v.value = new
        return
    # Added to known yearly variances, it is no longer conjugate: a random walk on its logarithm.
    e = s.step[MOVE_OBSERVATION] * normal(s.bits)
    new = v.value * exp(2 * e)
    for t in range(s.m.years):
        error = s.m.y[t] - s.now.log_q - s.now.x[t]
        shrink = (v.value + s.known[t]) / (new + s.known[t])
        SV += s.precision[t] * shrink * error * error
        s.work[0][t] = shrink
    dd_logs(&s.m, s.work[0], s.work[1])
    log_ratio = variance_prior_gain(v, e) + (s.now.SV - SV) / 2
    for t in range(s.m.years):
        log_ratio += s.observed[t] * s.work[1][t] / 2
    if decide(s, MOVE_OBSERVATION, True, log_ratio):
        v.value, s.now.SV = new, SV
