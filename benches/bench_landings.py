"""Raising measured fish from a CSV file, beside a polars read and group-by; and the chain's accuracy.

The floor reads the fish file and counts the fish by box and length class, which raising must do too.
fishpower also reads four tables of weights, and gives the numbers with their covariance.

    make bench ARGS="-k landings"
"""

from functools import partial

import numpy as np
import polars as pl
import pytest
from isolation import Job, Way

import fishpower as fp

SIZES = [250_000, 1_000_000, 4_000_000]
FISH_PER_BOX = 50
WIDTH = 5
CLASSES = range(20, 100, WIDTH)
TABLES = ("fish", "boxes", "boats", "days", "landings")
KEYS = ["quarter", "port", "day", "boat", "category", "box"]
DRAWS = 250


def write_market(folder, n_fish):
    """Write a balanced sample, in which every fish stands for 2 * 3 * 4 * 5 others. Return the numbers."""
    rng = np.random.default_rng(n_fish)
    shape = (4, 2, max(2, round(n_fish / (FISH_PER_BOX * 8 * 24))), 4, 3, 2)
    boxes = pl.DataFrame(dict(zip(KEYS, np.indices(shape).reshape(len(shape), -1) + 1, strict=True)))
    boxes = boxes.with_columns(pl.col("port").replace_strict({1: "Roscoff", 2: "Saint-Malo"}))
    fish = boxes[np.repeat(np.arange(boxes.height), FISH_PER_BOX)]
    lengths = 5 + 15 * fish["category"].to_numpy() + rng.integers(0, 40, fish.height)
    tables = [
        fish.with_columns(length=lengths),
        boxes.with_columns(box_weight=20.0, measured_weight=10.0),
        boxes.select(KEYS[:5]).unique().with_columns(boat_weight=3 * 40.0),
        boxes.select(*KEYS[:3], "category").unique().with_columns(day_weight=4 * 480.0),
        boxes.select(*KEYS[:2], "category").unique().with_columns(landed_weight=5 * 1920.0 * shape[2]),
    ]
    for name, table in zip(TABLES, tables, strict=True):
        table.write_csv(folder / f"{name}.csv")
    return np.bincount((lengths - CLASSES[0]) // WIDTH, minlength=len(CLASSES))


@pytest.fixture(scope="module", params=SIZES, ids=lambda n: f"{n}_fish")
def market(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    yield f"landings, {request.param:,} fish", folder, write_market(folder, request.param)
    for file in folder.glob("*.csv"):
        file.unlink()


def raising(folder, se):
    paths = [folder / f"{name}.csv" for name in TABLES]
    raise_samples = fp.landings.raise_samples
    return Job(lambda: raise_samples(*paths, classes=CLASSES, se=se), lambda result: result.numbers / 120)


def read_and_group(folder):
    def by_class(counts):
        return np.bincount(counts["length"].to_numpy() - CLASSES[0] // WIDTH, counts["len"], len(CLASSES))

    return Job(
        lambda: pl.read_csv(folder / "fish.csv").group_by(*KEYS, pl.col("length") // WIDTH).len(), by_class
    )


CONTENDERS = {
    "fishpower": partial(raising, se="between-day"),
    "fishpower three-stage": partial(raising, se="three-stage"),
    "floor": read_and_group,
}


@pytest.mark.parametrize("contender", CONTENDERS)
def test_landings_speed(market, contender, measure):
    case, folder, counts = market
    check = partial(np.testing.assert_allclose, desired=counts, rtol=1e-9)
    measure(case, contender, [Way(partial(CONTENDERS[contender], folder))], check=check)


DESIGNS = {
    "between-day": {},
    "three-stage": {"se": "three-stage"},
    "jackknife": {"se": "jackknife"},
    "ordering 2": {"ordering": 2},
    "single ratio": {"estimator": "single-ratio"},
    "30% headless": {"headless": 0.3},
}


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_landings_accuracy(design, record):
    """Sample one known population many times; give bias and coverage as ranges over its length classes."""
    population, rng = fp.landings.simulate_landings(rng=1), np.random.default_rng(2)
    options = dict(DESIGNS[design])
    headless = options.pop("headless", 0)
    found = {"numbers": [], "N": [], "F": []}
    for _ in range(DRAWS):
        if headless:
            fit = partial(fp.landings.fit_length_relation, population.calibration(rng=rng))
            to_total = fit(x="dorsal", y="total")
            options["conversions"] = {"dorsal": to_total, "ventral": [fit(x="ventral", y="dorsal"), to_total]}
        samples = population.sample(headless=headless, rng=rng)
        raised = fp.landings.raise_samples(*samples, classes=population.lower_lengths, step=0.1, **options)
        cohort = fp.landings.cohort_analysis(raised, **population.parameters)
        for name, table in zip(
            found, (raised.table, cohort.estimates("N"), cohort.estimates("F")), strict=True
        ):
            found[name].append(table.select("estimate", "lower", "upper").to_numpy().T)
    for name, draws in found.items():
        classes = slice(-1 if name == "F" else None)  # the last F is an input
        estimate, lower, upper = np.stack(draws, axis=1)[..., classes]
        truth = getattr(population, name)[classes]
        bias, coverage = estimate.mean(axis=0) / truth - 1, ((lower <= truth) & (truth <= upper)).mean(axis=0)
        figures = f"bias {bias.min():+.1%} to {bias.max():+.1%}, "
        figures += f"coverage {coverage.min():.0%} to {coverage.max():.0%}"
        record("landings accuracy", f"{design}: {name}", None, extra=figures)
        assert np.abs(bias).max() < 0.1
