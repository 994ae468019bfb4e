"""The cells of the maps, against sums taken row by row."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def placed(lon, lat):
    rows = fp.simulate_fleet(vessels=12, years=6, hauls=len(lon), rng=1).logbook
    return rows.with_columns(lon=np.asarray(lon, float), lat=np.asarray(lat, float))


def test_squares_across_the_date_line_keep_their_own_cells(tmp_path):
    rng = np.random.default_rng(0)
    east = 162.5 + 5 * rng.integers(0, 8, 3000)
    rows = placed((east + 180) % 360 - 180, -12.5 + 5 * rng.choice([0, 1, 2, 4], 3000))
    fit = fp.fit(rows, year="year")
    effects = fit.effects("stratum").select(stratum="level", effect="log_effect")
    is_late = pl.col("year") > pl.col("year").max() - 2
    expected = (
        rows.with_columns(x=east, residual=fit.residuals(), is_late=is_late)
        .join(effects, on="stratum")
        .group_by("x", y="lat")
        .agg(
            pl.col("effort").sum(),
            pl.col("residual").mean(),
            n=pl.len(),
            density=pl.col("effect").mean().exp(),
            late_residual=pl.col("residual").filter("is_late").mean(),
        )
        .sort("y", "x")
    )
    assert_allclose(fp.diagnose(fit).grid("lon", "lat").select(expected.columns), expected, atol=1e-9)
    for kind in ("effort", "density", "residual", "late_residual"):
        drawn = fp.report.plot_map(fit, "lon", "lat", kind).axes[0].collections[0].get_array()
        assert_allclose(drawn.compressed(), expected[kind], atol=1e-9)
    fp.report.write(fit, tmp_path / "report.html", coordinates=("lon", "lat"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.partition("Maps</h2>")[2].partition("<h2")[0].count("<img") == 4 and ": left out." not in page


@pytest.mark.parametrize("seed", range(12))
def test_every_row_lies_in_a_cell(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 1, (2, 400)) * 10.0 ** rng.integers(-2, 6, (2, 1)) + rng.normal(0, 1e3, (2, 1))
    rows = placed(x.round(rng.integers(-1, 4)), y * (seed % 4 > 0))
    grid = fp.diagnose(fp.fit(rows)).grid("lon", "lat", degrees=False)
    assert grid["n"].sum() == 400 and grid["effort"].sum() == pytest.approx(rows["effort"].sum())


def test_strays_and_rows_with_no_position_are_counted_and_left_out():
    lon, lat = np.random.default_rng(0).uniform(0, 3, (2, 3000)) + np.array([[-8], [50]])
    lon[:2], lat[:2], lon[2:7] = 0, 0, np.nan
    with pytest.warns(fp.FishpowerWarning, match="leave out 7 rows"):
        grid = fp.diagnose(fp.fit(placed(lon, lat))).grid("lon", "lat")
    assert grid["y"].min() > 49 and grid.height > 100


def test_bad_coordinates_are_refused(tmp_path):
    fit = fp.fit(placed(np.full(300, 10), np.full(300, 120)))
    with pytest.raises(fp.InputError, match="longitude and then the latitude"):
        fp.diagnose(fit).grid("lon", "lat")
    with pytest.raises(fp.InputError, match="two columns"):
        fp.report.write(fit, tmp_path / "report.html", coordinates="lon")
    with pytest.raises(fp.InputError, match="kind"):
        fp.report.plot_map(fit, "lon", "lat", "catch", degrees=False)
