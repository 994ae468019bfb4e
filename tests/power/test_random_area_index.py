"""The area-weighted index beside random terms."""

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

CELLS = {"year": "year", "stratum": "area", "random": [["year", "area"]]}


def simulated(seed=0, **options):
    sizes = {"vessels": 15, "years": 6, "areas": 8, "seasons": 1, "hauls": 2500, "year_area_sd": 0.5}
    fleet = fp.simulate_fleet(**sizes | options, rng=seed)
    areas = dict(zip(fleet.logbook["area"].unique().sort(), fleet.areas[:, -1], strict=True))
    withdrawn = (pl.col("year") > 2003) & pl.col("area").is_in(list(areas)[:3])
    return fleet, fleet.logbook.filter(~withdrawn), areas


def centred(values):
    return np.log(values) - np.log(values).mean()


@pytest.mark.parametrize("group", ["area", "band"])
def test_the_index_sums_the_predicted_cells(group):
    _, table, areas = simulated()
    band = (pl.col("area").rank("dense") - 1) // 2
    fit = fp.fit(
        table := table.with_columns(band=band), **CELLS | {"random": [["year", group]], "factors": ["band"]}
    )
    grid = table.select("year").unique().join(table.select("area", "band").unique(), how="cross")
    grid = grid.join(table.group_by("year", group).len(), ["year", group], how="left").sort("year", "area")
    variance = fit.variances()["variance"][0]
    left = 1 / (1 / variance + grid["len"].fill_null(0).to_numpy() / fit.sigma2)
    density = (fit.predict(grid.with_columns(vessel=pl.lit(table["vessel"][0]))) * np.exp(left / 2)).reshape(
        6, 8
    )
    index, amounts = fit.area_index(areas), density * list(areas.values())
    assert_close(index["log_effect"], centred(amounts.sum(axis=1)))
    assert index["empty_cells"].to_list() == [0, 0, 0, 3, 3, 3]
    assert_close(index["imputed"][3:], amounts[3:, :3].sum(axis=1) / amounts[3:].sum(axis=1))
    assert_close(fit.area_index(areas, empty="common")["log_effect"], centred(amounts[:, 3:].sum(axis=1)))
    amounts[3:, :3] = 0
    assert_close(fit.area_index(areas, empty="zero")["log_effect"], centred(amounts.sum(axis=1)))
    with pytest.raises(fp.InputError, match="9 year x stratum cells are empty"):
        fit.area_index(areas, empty="refuse")


def test_a_delta_cell_has_the_mean_presence_of_all_the_rows():
    _, table, areas = simulated(presence=(0.7, 0.4))
    fit, area = fp.fit(table, **CELLS, family="delta-gamma"), list(areas)[-1]
    one = fit.area_index(dict.fromkeys(areas, 0) | {area: 1}, 2001)
    moved = [table.with_columns(year=year, area=pl.lit(area)) for year in range(2001, 2007)]
    expected = [fit.presence.predict(own).mean() * fit.positive.predict(own)[0] for own in moved]
    assert_close(one["estimate"], np.divide(expected, expected[0]), 0.02)  # but for the variance that is left


@pytest.mark.parametrize("family", ["lognormal", "delta-lognormal"])
@pytest.mark.slow
def test_errors_allow_for_the_cells_that_nobody_fished(family):
    scores = []
    for seed in range(40 if family == "lognormal" else 12):
        fleet, table, areas = simulated(seed, presence=None if family == "lognormal" else (0.7, 0.4))
        index = fp.fit(table, **CELLS, family=family).area_index(areas)
        scores.append((index["log_effect"] - fleet.area_index["log_effect"]) / index["se"])
    assert np.std(scores) == pytest.approx(1, abs=0.22)
    assert abs(np.mean(np.array(scores)[:, 3:])) < 0.35


def test_other_random_terms_stay_beside_fixed_cells():
    _, table, areas = simulated(power_drift=0, vessel_year_sd=0.3)
    random = ["vessel", ["vessel", "year"]]
    index = fp.fit(table, year="year", stratum="area", random=random).area_index(areas, empty="zero")
    cells = fp.fit(table, stratum=["year", "area"], random=random).effects("stratum")
    year, area = zip(*(level.split(":") for level in cells["level"]), strict=True)
    amounts = cells["estimate"].to_numpy() * [areas[own] for own in area]
    assert_close(index["log_effect"], centred(np.bincount(np.array(year, int) - 2001, amounts)), 1e-6)


def test_strata_that_cannot_be_compared_are_refused():
    _, table, areas = simulated()
    apart = pl.col("area") == (last := list(areas)[-1])
    fit = fp.fit(table.with_columns(vessel=pl.when(apart).then(pl.lit("local")).otherwise("vessel")), **CELLS)
    with pytest.raises(fp.InputError, match=f"6 year x stratum cells .*{last}.* cannot be compared"):
        fit.area_index(areas)
    assert fit.area_index(areas | {last: 0})["se"].is_finite().all()


def test_a_model_with_no_fixed_term_has_the_index_of_its_cells():
    _, table, areas = simulated()
    model = {"year": "year", "stratum": "area"}
    ours = fp.fit(table, **model, random=["vessel", "year", "area"]).area_index(areas)
    assert_close(ours["estimate"], fp.fit(table, **model, random="vessel").area_index(areas)["estimate"])
