"""The chains against exact rejection sampling and against JAGS."""

import json
import signal
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fishpower as fp
from fishpower._core.biomass.chain import variates
from fishpower.biomass import InverseGamma, LogUniform, mcmc, sample

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

# Five invented years on which every Jacobian, the bounds on K and the constraint B > C matter.
TOY = {"catch": [30, 45, 20, 40, 30], "index": [100, 60, 30, 55, 30], "M": 0.2, "rho": 0.8, "omega": 0.5}
TOY |= {"K": (40, 150), "R": (0, 80), "q": (0.3, 3), "process_variance": 0.16, "observation_variance": 0.25}
# Posterior means of K, R, q and the last biomass from 590,000 independent draws, and their standard errors.
EXACT, EXACT_SE = (
    np.array([104.171, 35.9142, 0.729805, 66.4172]),
    np.array([0.0372, 0.0222, 0.000355, 0.0436]),
)
# The same means from samplers with one mistake each.
WRONG = {
    "K without its range": (247.0, 37.1, 0.583, 79.2),
    "no B > C": (93.7, 32.7, 1.113, 45.2),
    "q without its factor": (107.0, 36.7, 0.638, 73.7),
    "R without its factor": (104.3, 32.7, 0.735, 64.6),
    "K without its factor": (94.7, 36.0, 0.758, 64.7),
    "B without the second transition": (102.6, 35.5, 0.748, 65.1),
    "B with a spurious Jacobian": (118.2, 40.3, 0.452, 120.5),
}
LIMIT = 4.0  # standard errors


def mean_and_error(draws):
    batches = draws.reshape(40, -1).mean(axis=1)
    return batches.mean(), batches.std(ddof=1) / np.sqrt(40)


def expected_biomass(past, catch, R, M, rho, omega):
    """F of the year after the list of biomasses `past`, as the paper prints it."""
    s, t = np.exp(-M), len(past)
    left = past[-1] - catch[t - 1]
    recruits = R * (1 - rho * s * omega * left / past[-1])
    if t == 1:
        return (1 + rho - rho * s) * s * left + recruits
    return (1 + rho) * s * left - rho * s**2 * left / past[-1] * (past[-2] - catch[t - 2]) + recruits


def rejection_sample(case, n, rng):
    """Independent posterior draws: run the model from its priors and accept on the likelihood."""
    index, catch = np.array(case["index"], float), case["catch"]
    seen, known = ~np.isnan(index), np.broadcast_to(case.get("index_se", 0.0), index.shape) ** 2
    draws = {}
    for name in "KRq":
        prior = case[name]
        is_log = isinstance(prior, LogUniform)
        draws[name] = (
            np.exp(rng.uniform(*np.log([prior.low, prior.high]), n)) if is_log else rng.uniform(*prior, n)
        )
    # The proposal for the observation variance takes in the likelihood's v^(-years / 2), which has no bound.
    for name, extra in (("process_variance", 0), ("observation_variance", seen.sum() / 2)):
        if isinstance(prior := case[name], InverseGamma):
            draws[name] = prior.scale / rng.gamma(prior.shape + extra, size=n)
    path, growth = [], (case["M"], case["rho"], case["omega"])
    for t in range(len(catch)):
        process, observation = ((case | draws)[f"{kind}_variance"] for kind in ("process", "observation"))
        mean = expected_biomass(path, catch, draws["R"], *growth) if t else draws["K"]
        path.append(mean * np.exp(np.sqrt(process) * rng.standard_normal(len(mean))))
        chance = 1.0 * (path[-1] > catch[t])
        if seen[t]:
            variance = observation + known[t]
            chance *= np.exp(-(np.log(index[t] / draws["q"] / np.abs(path[-1])) ** 2) / (2 * variance))
            chance *= np.sqrt(observation / variance) if "observation_variance" in draws else 1
        kept = np.flatnonzero(rng.random(len(mean)) < chance)
        draws, path = {name: values[kept] for name, values in draws.items()}, [past[kept] for past in path]
    return draws | {"B": np.column_stack(path)}


def assert_same_law(draws, exact):
    """Compare the mean and the spread of the logarithm of every unknown."""
    assert draws.keys() == exact.keys()
    for name in draws:
        ours, theirs = (np.log(one[name]).reshape(one["K"].size, -1).T for one in (draws, exact))
        for year, (a, b) in enumerate(zip(ours, theirs, strict=True)):
            for u, v in ((a, b), (np.abs(a - b.mean()), np.abs(b - b.mean()))):
                mean, error = mean_and_error(u)
                assert abs(mean - v.mean()) < LIMIT * np.hypot(error, v.std() / np.sqrt(len(v))), (name, year)


@pytest.mark.parametrize(("sampler", "thin"), [("shear", 2), ("single", 6)])
def test_exact_posterior_and_no_wrong_variant(sampler, thin):
    draws = sample(**TOY, sampler=sampler, draws=40_000, thin=thin, rng=1).draws
    means, errors = np.transpose([mean_and_error(x) for x in (*map(draws.get, "KRq"), draws["B"][..., -1])])
    allowed = LIMIT * np.hypot(errors, EXACT_SE)
    assert (np.abs(means - EXACT) < allowed).all()
    for mistake, wrong in WRONG.items():
        assert (np.abs(wrong - EXACT) > 2 * allowed).any(), f"too few draws to notice {mistake}"


GAPS = {"index": [100, np.nan, 30, 55, np.nan]}
ERRORS = {"index_se": [0.1, 0.7, 0.3, 0.0, 0.5]}
LOG_UNIFORM = {"K": LogUniform(40, 150), "q": LogUniform(0.3, 3)}
UNKNOWN = {"process_variance": InverseGamma(3, 0.3), "observation_variance": InverseGamma(3, 0.8)}
EXTENSIONS = {
    "missing years": GAPS,
    "first year missing": {"index": [np.nan, 60, 30, 55, 30]},
    "yearly errors": ERRORS,
    "yearly errors alone": {"index_se": [0.3, 0.7, 0.4, 0.6, 0.5], "observation_variance": 0},
    "log-uniform": LOG_UNIFORM,
    "unknown variances": UNKNOWN,
    "everything": GAPS | ERRORS | UNKNOWN | {"q": LOG_UNIFORM["q"]},
    "small process errors": {"process_variance": InverseGamma(4, 0.06), "K": LOG_UNIFORM["K"]},
    "small known process errors": {"process_variance": 0.02, "q": (0, 2)},
    "K nearly known": {"K": (80, 130)},
}


@pytest.mark.parametrize("name", EXTENSIONS)
@pytest.mark.slow
def test_extensions_match_rejection_sampling(name):
    case = TOY | EXTENSIONS[name]
    exact = rejection_sample(case, 1_500_000, np.random.default_rng(2))
    assert len(exact["K"]) > 5000
    posterior = sample(**case, draws=10_000, rng=3)
    assert ("process errors" in posterior.acceptance) >= name.startswith("small")
    assert_same_law(posterior.draws, exact)
    assert_same_law(sample(**case, sampler="single", draws=5000, thin=12, rng=4).draws, exact)


@pytest.mark.parametrize("name", ["A_yellowfin_known_variances", "B_yellowfin_unknown_variances"])
def test_yellowfin_matches_jags(reference, name):
    case = json.loads((reference / "expected" / f"case_{name}.json").read_text())
    priors, data = case["priors"], case["data"]
    options = {name: (priors[name]["lower"], priors[name]["upper"]) for name in "KRq"}
    for kind in ("process", "observation"):
        prior = priors[f"var_{kind}"]
        options[f"{kind}_variance"] = prior.get("value") or InverseGamma(prior["shape"], prior["scale"])
    posterior = sample(data, **case["constants"], **options, draws=25_000, rng=5)
    assert posterior.converged and not posterior._warnings
    draws, B = posterior.draws, posterior.draws["B"]
    ours = draws | {f"var_{kind}": draws.get(f"{kind}_variance") for kind in ("process", "observation")}
    ours |= {label: B[..., year - data["year"][0]] for label, year in case["years"].items()}
    ours["B_T_over_K"] = B[..., -1] / draws["K"]
    for label, theirs in case["reference"]["posterior"].items():
        mean, error = mean_and_error(ours[label])
        assert abs(mean - theirs["mean"]) < LIMIT * np.hypot(error, theirs["mcse"]["mean"]), label
        for key, share in (("q2.5", 0.025), ("q50", 0.5), ("q97.5", 0.975)):
            error = np.quantile(ours[label].reshape(40, -1), share, axis=1).std(ddof=1) / np.sqrt(40)
            gap = np.quantile(ours[label], share) - theirs[key]
            assert abs(gap) < LIMIT * np.hypot(error, theirs["mcse"][key]), (label, key)
    # What the moves along the ridge are for: the paper's sampler gets about 100 from these sweeps.
    assert mcmc.ess(B[..., -1]) > 20_000


def test_variates_follow_their_laws():
    normal = variates(np.random.SFC64(1), 2_000_000)
    edges = [-np.inf, -4, -3.654, *np.linspace(-3, 3, 61), 3.654, 4, np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(normal)
    assert stats.chisquare(np.histogram(normal, edges)[0], expected).pvalue > 0.001
    for shape in (1, 19):
        assert (
            stats.kstest(variates(np.random.PCG64(2), 100_000, shape), stats.gamma(shape).cdf).pvalue > 0.001
        )


def test_one_seed_gives_the_same_draws_on_any_threads_and_in_any_pieces(limit_sweeps_per_call):
    case = TOY | UNKNOWN | {"draws": 200, "warmup": 300, "thin": 3}
    first = sample(**case, rng=7, threads=1).draws
    limit_sweeps_per_call(35)
    for threads in (2, 5):
        np.testing.assert_equal(sample(**case, rng=np.random.default_rng(7), threads=threads).draws, first)
    assert len({*first["K"][:, -1], *sample(**case, rng=8).draws["K"][:, -1]}) == 8


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_ends_a_run_of_hours(threads):
    before = threading.active_count()
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    # A process started in the background inherits a SIGINT that is ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            sample(**TOY, draws=100, thin=10**8, threads=threads)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, earlier)
    assert threading.active_count() == before


@settings(max_examples=40)
@given(
    years=st.integers(3, 41),
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1e-9, 1.0, 1e12]),
    growth=st.tuples(st.floats(0.01, 3), st.floats(0, 1), st.floats(0, 1)),
    process=st.sampled_from([1e-6, 0.05, 4.0, InverseGamma(0.001, 0.001)]),
    sampler=st.sampled_from(["shear", "single"]),
)
def test_every_draw_is_admissible_on_wild_series(years, seed, unit, growth, process, sampler):
    rng = np.random.default_rng(seed)
    catch, index = unit * rng.lognormal(0, 1, years) * (rng.random(years) < 0.8), rng.lognormal(0, 2, years)
    index[2:][rng.random(years - 2) < 0.3] = np.nan
    ranges = {"K": (0, 1000 * unit), "R": (0, 1000 * unit), "q": (0, 100 / unit)}
    options = dict(zip(("M", "rho", "omega"), growth, strict=True)) | {"process_variance": process}
    draws = sample(catch, index, **ranges, **options, sampler=sampler, draws=30, warmup=100, rng=seed).draws
    assert (draws["B"] > catch).all() and np.isfinite(draws["B"]).all()
    for name, (low, high) in ranges.items():
        assert ((low < draws[name]) & (draws[name] <= high)).all()
    path = list(np.moveaxis(draws["B"], -1, 0))
    assert all((expected_biomass(path[:t], catch, draws["R"], *growth) > 0).all() for t in range(1, years))


STOCK = {"M": 0.3, "rho": 0.8, "omega": 0.5, "K": (300, 5000), "R": (0, 1000), "q": (0.001, 0.1)}


def test_units_only_rescale_the_posterior():
    stock = fp.biomass.simulate_stock(rng=1)
    plain = sample(stock, **STOCK, draws=2000, rng=1).draws
    ranges = {"K": (3e11, 5e12), "R": (0, 1e12), "q": (1e-18, 1e-16)}
    scaled = sample(stock["catch"] * 1e9, stock["index"] * 1e-6, **STOCK | ranges, draws=2000, rng=2)
    assert scaled.converged
    for name, factor in (("K", 1e9), ("R", 1e9), ("q", 1e-15), ("process_variance", 1)):
        assert np.median(scaled.draws[name]) / factor == pytest.approx(np.median(plain[name]), rel=0.05)
    assert 0 < scaled.parameters()["mcse"][2] < 0.02 * scaled.draws["q"].mean()


@pytest.mark.parametrize(
    "hard",
    [
        {"K": (1000, 1001)},
        {"process_variance": 1e-8},
        {"K": LogUniform(1, 1e8), "R": (0, 1e8), "q": (0, 1e3)},
    ],
    ids=["K known", "no process error", "vast ranges"],
)
def test_hard_priors_converge_unaided(hard):
    assert sample(
        fp.biomass.simulate_stock(process_variance=0, rng=1), **STOCK | hard, draws=2500, rng=1
    ).converged
