"""The guided chains against rejection sampling and NumPyro, and on series unlike any they were built on."""

import json
import signal
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fishpower._core.biomass.laplace_mcmc import LaplaceChain
from fishpower.biomass import Beta, InverseGamma, LogNormal, assess, simulate_fishery
from fishpower.biomass.beverton_holt.model import Stock
from fishpower.biomass.dynamics import Dynamics

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")]

OWN = Path(__file__).parent.parent / "data" / "stock_recruit"
LIFE = {"M": 0.3, "rho": 0.8, "omega": 0.5, "recruit_age": 3}
TOY = {"catch": OWN / "toy_two_indices.csv", **LIFE}
LIMIT = 4.5  # standard errors, over some hundreds of comparisons


def case_of(name, expected=OWN, data=OWN):
    """Return a reference and the arguments of its fit."""
    case = json.loads((expected / f"stock_recruit_{name}.json").read_text())
    options = {key: case["constants"][key] for key in LIFE} | {"catch": data / case["data"]}
    options |= {"columns": {"index": case["indices"]}, "timing": case["timing"]}
    for key, prior in case["priors"].items():
        if isinstance(prior, dict):
            [(kind, values)] = prior.items()
            law = {"beta": Beta, "lognormal": LogNormal, "inverse_gamma": InverseGamma}[kind]
            prior = law(*list(values.values())[:2])
        options |= {} if key == "q" else {key: prior}
    return case, options


def quantities(result):
    status = result._ratios()
    found = {name: result._pooled(name) for name in ("B0", "h", "process_variance", "start_depletion")}
    found |= {name: getattr(result._stock, name) for name in ("MSY", "B_MSY", "u_MSY")}
    found |= {f"last_{name}": values[:, -1] for name, values in vars(status).items()}
    found |= {f"depletion[{year}]": status.depletion[:, t] for t, year in enumerate(result.years)}
    for j, name in enumerate(result.indices):
        found[f"log_q[{name}]"] = np.log(result._pooled("q")[:, j])
        found[f"observation_variance[{name}]"] = result._pooled("observation_variance")[:, j]
    return found | {"log_B0": np.log(found["B0"])}


def gaps_to_reference(result, case):
    """Return, in standard errors, how far each reference quantile and Kobe probability is from the draws'."""

    def gap(events, share, error):
        batches = events.reshape(80, -1).mean(axis=1)
        spread = max(batches.std(ddof=1) / np.sqrt(80), 1 / len(events))
        return abs(batches.mean() - share) / np.hypot(spread, error)

    found, gaps = quantities(result), {}
    for name, known in case["posterior"].items():
        for p, value, error in zip(
            case["probabilities"], known["quantiles"], known["mcse_quantiles"], strict=True
        ):
            gaps[name, p] = gap(found[name] < value, p, np.mean(np.abs(found[name] - value) < error) / 2)
    low, heavy = found["last_B_over_BMSY"] < 1, found["last_u_over_uMSY"] > 1
    events = {"green": ~low & ~heavy, "yellow": low & ~heavy, "orange": ~low & heavy, "red": low & heavy}
    for name, known in case["kobe_last_year"].items():
        assert result.kobe()[name][-1] == pytest.approx(events[name].mean())
        gaps[name] = gap(events[name], known["p"], known["mcse"])
    return gaps


def assert_matches(case, options, **sizes):
    gaps = gaps_to_reference(assess(**options, **sizes, rng=1), case)
    assert max(gaps.values()) < LIMIT, max(gaps.items(), key=lambda pair: pair[1])


class Misguided(LaplaceChain):
    """A chain that learns a wrong guide and a wrong leap. It mixes worse, but must be as exact."""

    def learn(self, shape, log_size, centre, root):
        wrong = shape.copy()
        wrong[:, 0] += 0.4 * np.cos(2.0 * np.arange(len(shape)))
        super().learn(wrong, log_size, centre + 0.3, root)


@pytest.mark.parametrize("name", ["toy", "toy_known"])
def test_the_toy_matches_rejection_sampling(name):
    assert_matches(*case_of(name), draws=25_000)


def test_the_toy_matches_under_a_poor_guide(use_chain, leaping_variances):
    """Both variances leap with theta here, so this also tests their terms."""
    use_chain(Misguided)
    assert_matches(*case_of("toy"), draws=25_000)


def test_a_depleted_stock_matches_numpyro_and_is_seen_as_depleted():
    case, options = case_of("schaefer")
    result = assess(**options, rng=1)
    assert max(gaps_to_reference(result, case).values()) < LIMIT
    last = result.depletion().row(-1, named=True)
    assert last["lower"] < case["comparison"]["last_depletion"] < last["upper"] < 0.2


@pytest.mark.parametrize("name", ["hake", "hake_start", "swordfish"])
def test_real_stocks_match_numpyro(name, reference):
    case, options = case_of(name, reference / "expected", reference / "data")
    defaults = {key: options.pop(key) for key in ("B0", "process_variance", "steepness")}
    result = assess(**options, rng=1)
    model = result._model
    assert model.B0.median == pytest.approx(defaults["B0"].median, rel=5e-4)
    assert model.process_variance.scale == pytest.approx(defaults["process_variance"].scale, rel=5e-4)
    assert result.converged
    assert max(gaps_to_reference(result, case).values()) < LIMIT


# Short-lived fish of low steepness, so that every term of the recursion weighs.
BRISK = {"M": 0.7, "rho": 1.0, "omega": 1.0, "steepness": 0.21, "process_variance": 0.04}
BRISK |= {"catch": [30, 0, 25, 20, 0, 10, 15], "index": [1.0, 0.7, 0.9, 0.5, 0.45, 0.6, 0.5]}
BRISK |= {"observation_variance": 0.1, "B0": LogNormal(150, 0.5)}


def by_importance(B0, lag, timing, rng):
    """Return log B0 and each log B, drawn from the prior by the equations, and their weights."""
    s, rho, omega, h, catch = np.exp(-BRISK["M"]), *map(BRISK.get, ("rho", "omega", "steepness", "catch"))
    c, R0 = (1 - h) / (4 * h), B0 * (1 - s) * (1 - rho * s) / (1 - rho * omega * s)
    B, E = dict.fromkeys(range(-lag - 1, 0), B0), dict.fromkeys(range(-lag - 1, 0), B0)
    alive = np.ones(len(B0), bool)
    for t, caught in enumerate(catch):
        R, earlier = (R0 * E[u - lag] / (c * B0 + (1 - c) * E[u - lag]) for u in (t, t - 1))
        F = (1 + rho) * s * E[t - 1] - E[t - 1] / B[t - 1] * rho * s * (s * E[t - 2] + omega * earlier) + R
        B[t] = F * rng.lognormal(0, np.sqrt(BRISK["process_variance"]), len(B0))
        alive &= (F > 0) & (B[t] > caught)
        B[t] = np.where(alive, B[t], 2 * caught + 1)
        E[t] = B[t] - caught
    path = np.array([B[t] for t in range(len(catch))])
    gaps = np.log(BRISK["index"] / (path.T - timing * np.array(catch)))
    weights = alive * np.exp(-gaps.var(axis=1) * len(catch) / (2 * BRISK["observation_variance"]))
    return np.log([B0, *path]), weights


class Unguided(LaplaceChain):
    """A chain whose guide always fails. theta stays put, and the years move one at a time."""

    def learn(self, shape, log_size, centre, root):
        super().learn(np.full_like(shape, np.inf), log_size, centre, root)


@pytest.mark.parametrize(
    ("kind", "lag", "timing"),
    [(Unguided, 1, 1.0), (Unguided, 2, 0.0), (Unguided, 3, 0.5), (Misguided, 1, 1.0), (Misguided, 9, 0.0)],
)
@pytest.mark.slow
def test_each_kind_of_move_matches_importance_sampling_at_any_lag(kind, lag, timing, use_chain):
    use_chain(kind)
    # The transition lag + 1 years on is the faintest term, and a lag of 3 is the first to keep it apart.
    n, rng = 120_000 if lag == 3 else 20_000, np.random.default_rng(lag)
    draws = assess(**BRISK, recruit_age=lag, timing=timing, chains=1, draws=n, thin=2, rng=1).draws
    found = np.log([draws["B0"][0], *draws["B"][0].T])
    assert (np.ptp(found[0]) == 0) == (kind is Unguided)
    B0 = np.full(4 * n, draws["B0"][0, 0]) if kind is Unguided else 150 * rng.lognormal(0, 0.5, 4 * n)
    exact, weights = by_importance(B0, lag, timing, rng)

    def moments(values, weights):
        """Return the means of each log B, and of the products of process errors so many years apart."""
        stock = Stock(
            Dynamics(BRISK["M"], BRISK["rho"], BRISK["omega"]), lag, np.exp(values[0]), BRISK["steepness"]
        )
        with np.errstate(invalid="ignore"):  # in paths of no weight
            errors = np.nan_to_num(stock.process_errors(np.exp(values[1:].T), np.array(BRISK["catch"])).T)
        products = [(errors[: len(errors) - gap] * errors[gap:]).mean(axis=0) for gap in range(len(errors))]
        terms = np.vstack([values[1:], products]) * weights
        batches = terms.reshape(len(terms), 100, -1).sum(axis=2) / weights.reshape(100, -1).sum(axis=1)
        return batches.mean(axis=1), batches.std(axis=1, ddof=1) / 10

    (own, own_error), (wanted, error) = moments(found, np.ones(found.shape[1])), moments(exact, weights)
    gaps = np.abs(own - wanted) / np.hypot(own_error, error)
    assert gaps.max() < LIMIT, gaps.max()


@pytest.mark.parametrize("kind", [LaplaceChain, Misguided, Unguided])
def test_a_prior_on_q_matches_importance_sampling(kind, use_chain):
    """The second index has the prior, and is in a unit far from the biomass's."""
    use_chain(kind)
    survey = 1e4 * np.array([0.9, 0.8, np.nan, 0.7, 0.5, np.nan, 0.4])
    prior = LogNormal(35, 0.15)
    options = BRISK | {"index": {"cpue": BRISK["index"], "survey": survey}, "q": {"survey": prior}}
    draws = assess(**options, recruit_age=2, timing=0.5, chains=1, draws=20_000, rng=1).draws
    found = np.log([draws["B0"][0], *draws["B"][0].T, draws["q"][0, :, 1]])

    rng, n = np.random.default_rng(1), 300_000
    B0 = np.full(n, draws["B0"][0, 0]) if kind is Unguided else 150 * rng.lognormal(0, 0.5, n)
    logs, without_survey = by_importance(B0, 2, 0.5, rng)
    log_q = rng.normal(np.log(prior.median), prior.log_sd, n)
    gaps = np.log(survey / (np.exp(logs[1:].T) - 0.5 * np.array(BRISK["catch"]))) - log_q[:, None]
    weights = without_survey * np.exp(-np.nansum(gaps**2, axis=1) / (2 * BRISK["observation_variance"]))
    exact = np.vstack([logs, log_q])

    def moments(values, weights):
        """Return the means and mean squares of the shifts that the survey makes, and their errors."""
        centred = values - np.average(exact, axis=1, weights=without_survey)[:, None]
        terms = np.vstack([centred, centred**2]) * weights
        batches = terms.reshape(len(terms), 40, -1).sum(axis=2) / weights.reshape(40, -1).sum(axis=1)
        return batches.mean(axis=1), batches.std(axis=1, ddof=1) / np.sqrt(40) + 1e-9

    sampled, sampled_error = moments(found, np.ones(found.shape[1]))
    wanted, error = moments(exact, weights)
    assert (np.abs(sampled - wanted) / np.hypot(sampled_error, error)).max() < LIMIT
    # The survey moves the last biomass by far more than the comparison could miss.
    assert abs(wanted[7]) > 3 * LIMIT * np.hypot(sampled_error, error)[7]


def test_one_seed_gives_the_same_draws_on_any_threads_and_in_any_pieces(limit_sweeps_per_call):
    options = TOY | {"start_depletion": Beta(6, 3), "timing": [0, 0.5], "draws": 50, "warmup": 400, "thin": 3}
    first = assess(**options, rng=5, threads=1).draws
    limit_sweeps_per_call(500)
    for threads in (1, 3):
        again = assess(**options, rng=5, threads=threads).draws
        assert all(np.array_equal(first[name], again[name]) for name in first)
    assert not np.array_equal(first["B0"], assess(**options, rng=6).draws["B0"])


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_ends_a_run_of_hours(threads):
    before = threading.active_count()
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            assess(**TOY, draws=100, thin=10**8, threads=threads)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, earlier)
    assert threading.active_count() == before


def test_kilograms_give_what_tonnes_give():
    fishery = simulate_fishery(years=30, rng=1)
    tonnes = assess(fishery.catch, fishery.index, **LIFE, draws=1500, rng=1).parameters()
    catch = fishery.catch.with_columns(pl.col("catch") * 1000)
    kilograms = assess(catch, fishery.index.with_columns(pl.col("index") / 1e6), **LIFE, draws=1500, rng=1)
    for first, second in zip(tonnes.rows(named=True), kilograms.parameters().rows(named=True), strict=True):
        name = first["parameter"]
        unit = 1e-9 if name.startswith("q") else 1000 if name in ("B0", "MSY", "B_MSY", "B[2004]") else 1
        assert abs(second["mean"] / unit - first["mean"]) < 6 * first["mcse"], name


def test_150_years_15_indices_and_closed_seasons_converge_on_the_truth():
    rates = np.interp(np.arange(150), [0, 90, 110, 149], [0.01, 0.4, 0.3, 0.15])
    rates[[*range(5), *range(40, 46), *range(145, 150)]] = 0
    names = [f"fleet {j}" for j in range(15)]
    seen = {name: np.arange(1930 + 5 * j, 1960 + 5 * j, 1 + j % 3) for j, name in enumerate(names)}
    timing = {name: j % 3 / 2 for j, name in enumerate(names)}
    q = {name: 10.0 ** (j - 8) for j, name in enumerate(names)}
    fishery = simulate_fishery(
        years=150, first_year=1875, harvest_rate=rates, q=q, index_years=seen, timing=timing, rng=1
    )
    result = assess(fishery.catch, fishery.index, **LIFE, timing=timing, draws=2000, rng=1)
    assert result.converged
    status, truth = result.status(confidence=0.99), fishery.truth["B_over_BMSY"]
    assert truth.is_between(status["B_over_BMSY_lower"], status["B_over_BMSY_upper"]).mean() > 0.9
    assert status["u_over_uMSY"][-1] == 0


@settings(max_examples=40)
@given(
    years=st.integers(3, 41),
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1e-9, 1.0, 1e12]),
    life=st.tuples(st.floats(0.01, 3), st.floats(0, 1), st.floats(0, 1), st.sampled_from([1, 2, 3, 7, 50])),
    steepness=st.sampled_from([0.21, 1, Beta(0.5, 0.5)]),
    start=st.sampled_from([1, Beta(1, 3)]),
    process=st.sampled_from([None, 1e-8, 4.0, InverseGamma(0.001, 0.001)]),
    warmup=st.sampled_from([0, 7, 200]),
)
@pytest.mark.slow
def test_every_draw_is_admissible_on_wild_series(years, seed, unit, life, steepness, start, process, warmup):
    rng = np.random.default_rng(seed)
    catch = unit * rng.lognormal(0, 2, years) * np.r_[1, rng.random(years - 1) > 0.3]
    indices = {name: np.where(rng.random(years) < 0.3, np.nan, rng.lognormal(0, 2, years)) for name in "ab"}
    indices["a"][:2] = indices["b"][-2:] = 1.0
    options = {
        "steepness": steepness,
        "start_depletion": start,
        "process_variance": process,
        "timing": [0, 1],
    }
    life = dict(zip(LIFE, life, strict=True))
    result = assess(catch, indices, **life, **options, chains=2, draws=20, warmup=warmup, rng=seed, threads=1)
    assert all(np.isfinite(values).all() and (values > 0).all() for values in result.draws.values())
    assert (result.draws["B"] > catch).all()
    assert np.isfinite(result._process_errors()).all()
    assert np.isfinite(result.project(unit, years=3, rng=1).to_numpy()).all()


def stock_from_the_priors(rng):
    """Return a fishery drawn from the priors, the options that fit it, and the truth.

    Catches are fixed beforehand, and a stock that cannot supply them is drawn again, as the model has it.
    """
    life = {"M": rng.uniform(0.1, 0.6), "rho": rng.uniform(0.6, 0.95), "omega": 0.5}
    life["recruit_age"], years = int(rng.integers(1, 6)), int(rng.integers(20, 45))
    timing, process = {"cpue": 0.5, "survey": 0.0}, InverseGamma(4, 0.01)
    priors = {"B0": LogNormal(1000, 0.5), "start_depletion": Beta(8, 2), "process_variance": process}
    catch = simulate_fishery(years=years, **life, process_variance=0, rng=0).catch["catch"].to_numpy()
    while True:
        truth = {"B0": 1000 * rng.lognormal(0, 0.5), "steepness": 0.2 + 0.8 * rng.beta(4, 2)}
        truth |= {
            "start_depletion": rng.beta(8, 2),
            "process_variance": process.scale / rng.gamma(process.shape),
        }
        extra = {name: 0.01 / rng.gamma(2) for name in timing}
        try:
            fishery = simulate_fishery(
                catch=catch, **life, **truth, timing=timing, observation_variance=extra, rng=rng
            )
        except ValueError:
            continue
        truth |= {"h": truth.pop("steepness"), "MSY": fishery.MSY, "log_q[cpue]": np.log(0.002)}
        truth |= {f"last_{name}": fishery.truth[name][-1] for name in fishery.truth.columns[2:]}
        return (
            fishery,
            life | priors | {"timing": timing},
            truth | {"observation_variance[cpue]": extra["cpue"]},
        )


@pytest.mark.slow
def test_intervals_cover_on_stocks_drawn_from_the_priors():
    rng, ranks, stocks = np.random.default_rng(1), [], 400
    for _ in range(stocks):
        fishery, options, truth = stock_from_the_priors(rng)
        result = assess(fishery.catch, fishery.index, **options, chains=2, draws=1000, rng=rng, threads=1)
        found = quantities(result)
        ranks.append({name: np.mean(found[name] < value) for name, value in truth.items()})
    for name, values in pl.DataFrame(ranks).to_dict().items():
        shares = {level: ((values - 0.5).abs() < level / 2).mean() for level in (0.5, 0.95)}
        print(name, shares, f"mean rank {values.mean():.3f}")
        for level, share in shares.items():
            assert abs(share - level) < 3.5 * np.sqrt(level * (1 - level) / stocks), name
        assert abs(values.mean() - 0.5) < 3.5 / np.sqrt(12 * stocks), name
