"""The real surveys of the reference folder, and surveys of known truth that are drawn from them."""

import numpy as np
import polars as pl

import fishpower as fp

_COD = ("scotian_shelf_cod_tows", "scotian_shelf_strata", "area_nm2")
_BY_DISTANCE = {"distance": "distance_nm", "standard_distance": 1.75}
_HADDOCK = ("georges_bank_haddock_tows", "georges_bank_strata", "area_km2")
SURVEYS = {
    "cod_kg": (*_COD, _BY_DISTANCE),
    "cod_n": (*_COD, _BY_DISTANCE),
    "plaice_kg": (
        "gulf_st_lawrence_plaice_tows",
        "gulf_st_lawrence_strata",
        "area_nm2",
        {"swept_area": "swept_km2"},
    ),
    "haddock_kg": (*_HADDOCK, {}),
    "haddock_n": (*_HADDOCK, {}),
    "lingcod_kg": ("nwfsc_lingcod_tows", "nwfsc_strata", "area_km2", {"swept_area": "swept_km2"}),
}


def real_index(reference, catch, **options):
    tows, areas, area, standard = SURVEYS[catch]
    files = (reference / "data" / f"{name}.csv" for name in (tows, areas))
    return fp.survey.indices(*files, catch=catch, area=area, **standard, **options)


def resampled(reference, catch, count, *, within_cells=False):
    """Yield tows, areas and truth, with the real design and its real patchiness.

    A tow is its cell's mean times a ratio to that mean, drawn from the tows of its stratum. The means are
    stratum x year, matched to the margins. within_cells takes each cell's own tows as its population, so the
    truth has all the real interaction, and the survey's noise as more of it.
    """
    tows = real_index(reference, catch)._tows
    n, totals = tows.moments.n, tows.moments.n * tows.moments.mean
    means = np.ones(tows.shape)
    for axis in (0, 1) * 50:
        fitted = (n * means).sum(axis, keepdims=True)
        means *= totals.sum(axis, keepdims=True) / np.where(fitted > 0, fitted, 1)
    if within_cells:
        means = np.where(n > 0, tows.moments.mean, means)
    expected, pool = means.take(tows.cell), tows.cell if within_cells else tows.stratum
    ratios = tows.catch / np.where(expected > 0, expected, 1)
    sizes, sums = np.bincount(pool), np.bincount(pool, ratios)
    ratios = (ratios * sizes[pool] / np.where(sums > 0, sums, 1)[pool])[np.argsort(pool)]
    starts, rng = np.cumsum(sizes) - sizes, np.random.default_rng(1)
    areas, truth = dict(enumerate(tows.areas)), tows.areas @ means / tows.areas.sum()
    for _ in range(count):
        drawn = expected * ratios[starts[pool] + rng.integers(sizes[pool])]
        yield pl.DataFrame({"year": tows.year, "stratum": tows.stratum, "catch": drawn}), areas, truth


def simulated(count, **options):
    for seed in range(count):
        tows, areas, truth = fp.survey.simulate_survey(rng=seed, **options)
        yield tows, areas, truth["abundance"].to_numpy()


def performance(surveys, **options):
    """Return the mean of estimate / truth, the coverage, and the share of surveys whose trend is doubted."""
    relative, doubted = [], []
    for tows, areas, truth in surveys:
        result = fp.survey.indices(tows, areas, **options)
        relative.append(result.table["estimate", "lower", "upper"].to_numpy() / truth[:, None])
        doubted.append(any("trend departs" in doubt for doubt in result.warnings))
    ratio, lower, upper = np.concatenate(relative).T
    return ratio.mean(), ((lower <= 1) & (upper >= 1)).mean(), np.mean(doubted)
