"""Where rho is weak the power compares only efforts: the warning, and the catch-rate power beside it."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.hermite import power_functions, simulate_tows

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def by_hand(tows, catch, effort, reference):
    totals = tows.group_by("vessel").agg(rate=pl.sum(catch) / pl.sum(effort), effort=pl.mean(effort))
    own = totals.filter(vessel=reference)
    return totals.select(
        "vessel", rate=pl.col("rate") / own["rate"][0], efforts=own["effort"][0] / pl.col("effort")
    )


def test_a_vessel_that_catches_three_times_as_much_in_the_same_hours():
    tows = simulate_tows(vessels=1, hauls=2000, rho=0.05, rounded=False, rng=1)
    tows = pl.concat([tows, tows.with_columns(vessel=pl.lit("V2"), catch=3 * pl.col("catch"))])
    with pytest.warns(fp.FishpowerWarning, match="V1, V2, rho is below 0.2.*catch_rate_power"):
        result = power_functions(tows, reference="V1", rng=1)
    row = result.powers().row(1, named=True)
    assert (row["catch_rate_power"], row["effort_ratio"]) == pytest.approx((3, 1))
    assert row["upper"] < 1.1 and 2.7 < row["catch_rate_lower"] < 3 < row["catch_rate_upper"] < 3.3
    _, rates, efforts = fp.report.plot_mean_powers(result).axes[1].lines
    assert_allclose([rates.get_ydata(), efforts.get_ydata()], [[1, 3], [1, 1]])


def test_only_the_weak_are_named():
    tows = simulate_tows(vessels=4, rho=[0.5, 0.05, 0.35, -0.4], rng=1)
    with pytest.warns(fp.FishpowerWarning, match="For vessels V2, V4, rho is below") as caught:
        power_functions(tows, se=None)
    assert len(caught) == 1


def test_local_catch_rates_are_those_of_the_stratum():
    tows = simulate_tows(vessels=3, rng=1)
    local = (
        power_functions(tows, reference="V2", stratum="stratum", se=None)
        .local_powers()
        .filter(stratum="bank")
    )
    wanted = by_hand(tows.filter(stratum="bank"), "catch", "effort", "V2").sort("vessel")
    assert_allclose(local["catch_rate_power", "effort_ratio"], wanted["rate", "efforts"])


@pytest.mark.slow
def test_the_catch_rate_intervals_cover():
    # Each vessel meets its own reference, or all would share one error.
    truth, covered = np.exp(0.3 + 0.2), []
    for seed in range(150):
        tows = simulate_tows(vessels=2, hauls=150, rho=0.1, rounded=False, rng=seed)
        row = power_functions(tows, reference="V1", degree=2, rho="slope", replicates=100, rng=seed).powers()[
            1
        ]
        covered.append(row["catch_rate_lower"][0] < truth < row["catch_rate_upper"][0])
    assert 0.89 < np.mean(covered) < 0.99


def test_british_columbia(reference):
    path, columns = reference / "data/bc_trawl_1996_2007.csv", ("ocean_perch_kg", "duration_min")
    tows = pl.read_csv(path).filter(pl.col("ocean_perch_kg") > 0)
    with pytest.warns(fp.FishpowerWarning, match="rho is below 0.2"):
        result = power_functions(tows, catch=columns[0], effort=columns[1], se=None)
    table = result.powers().join(by_hand(tows, *columns, result.reference), "vessel")
    assert_allclose(table["catch_rate_power", "effort_ratio"], table["rate", "efforts"])
    power, rate, efforts = np.log(table["estimate", "rate", "efforts"].to_numpy().T)
    assert abs(table["rho"].median()) < 0.2
    assert np.corrcoef(power, efforts)[0, 1] > 0.95 and np.std(power - rate) > 5 * np.std(power - efforts)
