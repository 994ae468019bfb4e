"""Data that break the model give the right number, a warning, or a clear refusal."""

import ast
import re

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower import _machine
from tests.checks import assert_close
from tests.model.fields.fleets import assert_same_fields, domain, fit_and_warnings, fitted, fleet

HAULS = fleet(2, rows=500, shape=(6, 4), spatial=0.8)
YEAR, LON, LAT, CATCH = (pl.col(name) for name in ("year", "lon", "lat", "catch"))
DELTA = {"family": "delta-lognormal", "catch": "kg"}


def where(condition, column, value):
    return HAULS.with_columns(pl.when(condition).then(value).otherwise(column).alias(column))


def with_places(*positions, area=500.0):
    return pl.concat(
        [domain(), pl.DataFrame([(x, y, area) for x, y in positions], domain().schema, orient="row")]
    )


def estimate_of(fit, term):
    return fit.variances().filter(pl.col("term") == term)["estimate"][0]


def noise(seed=0):
    return pl.Series(np.random.default_rng(seed).lognormal(0, 0.3, len(HAULS)))


FIRST = pl.int_range(pl.len()) < 2
CHEQUERED = ((LON.floor() + LAT.floor()) % 2).exp()
SPREAD_OUT = [LON.floor() * 2, LAT.floor() * 2 - 60]
BANDED = HAULS.with_columns(band=LAT.floor())
HABITAT = domain(places=2)
WARNINGS = {
    "far from all the others": lambda: (where(FIRST, "lat", -LAT), {}),
    "share no side with a region": lambda: (HAULS, {"domain": with_places((12.5, 55.5), (13.5, 55.5))}),
    "share no side with another": lambda: (
        HAULS.with_columns(SPREAD_OUT),
        {"domain": domain().with_columns(SPREAD_OUT)},
    ),
    "outside the domain": lambda: (HAULS, {"domain": domain((2, 2))}),
    "were not fished in 2003": lambda: (HAULS.filter((YEAR != 2003) | (LON < 4)), {}),
    "barely known": lambda: (HAULS.with_columns(CATCH**3), {"domain": with_places((12.5, 55.5))}),
    "fished area shrinks": lambda: (HAULS.filter((YEAR < 2004) | (LON < 5)), {}),
    "fished area grows": lambda: (HAULS.filter((YEAR > 2001) | (LON < 5)), {}),
    "'band' follow the map": lambda: (BANDED, {"factors": "band"}),
    "of 'band' follow the map": lambda: (
        BANDED.with_columns(CATCH * (2 * (LAT.floor() % 2)).exp()),
        {"random": "band"},
    ),
    "'depth' follow the map": lambda: (HAULS.with_columns(depth=LAT * 30 + noise()), {"covariates": "depth"}),
    "values of 'depth' follow": lambda: (HAULS.with_columns(depth=LAT * 30 + noise()), {"splines": "depth"}),
    "under two cells": lambda: (HAULS.with_columns(catch=noise() * CHEQUERED), {}),
    "range is at its bound": lambda: (HAULS.with_columns(catch=noise() ** 0.3 * (LON.floor() / 4).exp()), {}),
    "rho is at its bound": lambda: (
        HAULS.with_columns(catch=noise() * ((-1) ** (YEAR % 2) * LON.floor().sin()).exp()),
        {"field": "ar1"},
    ),
    "'depth' lies far beyond": lambda: (
        HAULS,
        {"covariates": "depth", "domain": HABITAT.with_columns(-pl.col("depth"))},
    ),
    "where 'depth' lies far": lambda: (
        HAULS,
        {"splines": "depth", "domain": HABITAT.with_columns(pl.col("depth") * 2)},
    ),
    "take the place of the column": lambda: (HAULS.with_columns(stratum="ground"), {}),
}


@pytest.mark.parametrize("words", WARNINGS)
def test_a_warning_fires(words):
    hauls, options = WARNINGS[words]()
    assert words in fit_and_warnings(hauls, **options)[1]


@pytest.mark.parametrize(
    "options",
    [
        {"factors": "ground", "covariates": "depth"},
        {"domain": HABITAT, "splines": "depth", "random": "trip"},
        {"domain": HABITAT.with_columns(band=LAT.floor()), "factors": "band", "covariates": "depth"},
    ],
)
def test_sound_data_give_no_warning(options):
    smooth = BANDED.with_columns(CATCH * (2 * (LON / 2).sin()).exp())
    assert fit_and_warnings(smooth, **options)[1] == ""


def test_a_stray_cell_is_out_of_the_index_unless_the_domain_has_it():
    hauls = where(FIRST, "lat", 0.0).with_columns(lon=pl.when(FIRST).then(0.0).otherwise(LON))
    assert fitted(hauls).density()["y"].min() == 54.5
    fit, said = fit_and_warnings(hauls, domain=with_places((0.5, 0.5)))
    assert fit.density()["y"].min() == 0.5
    assert "far from all" not in said


@pytest.mark.slow
@pytest.mark.parametrize("options", [DELTA, {"family": "poisson", "catch": "count", "field": "ar1"}])
def test_a_year_with_no_catch_has_no_density_and_no_index(options):
    fit = fitted(where(YEAR == 2002, options["catch"], 0), **options)
    without = fitted(HAULS.filter(YEAR != 2002), **options)
    index = fit.index()
    assert np.isnan(index["estimate"][1]) and index["separated"][1]
    assert (fit.density().filter(YEAR == 2002)["estimate"] == 0).all()
    assert np.isnan(fit.centre_of_gravity()["x"].to_numpy()[1])
    for column in ("log_effect", "se"):
        assert_close(index[column].gather([0, 2, 3]), without.index()[column], 1e-3)


def test_a_year_with_no_zero_has_the_density_of_its_catches():
    fit = fitted(where(YEAR == 2002, "kg", CATCH), **DELTA)
    assert fit.index()["presence"][1] == pytest.approx(1)
    ours, positive = (part.density().filter(YEAR == 2002) for part in (fit, fit.positive))
    assert_close(ours["estimate"], positive["estimate"])
    assert np.isfinite(fit.index()["se"].to_numpy()).all()


def test_a_delta_fit_with_no_zero_is_its_positive_part():
    assert_close(fitted(HAULS, family="delta-lognormal").index()["se"], fitted(HAULS).index()["se"], 1e-6)


@pytest.mark.slow
def test_a_vessel_that_never_caught_anything_changes_nothing():
    idle = HAULS[:20].with_columns(vessel=pl.lit(99, pl.Int64), kg=0.0)
    ours, theirs = (fitted(hauls, **DELTA).index() for hauls in (pl.concat([HAULS, idle]), HAULS))
    assert_close(ours["log_effect"], theirs["log_effect"], 1e-4)


def test_years_that_no_vessel_links_have_no_index():
    fit, said = fit_and_warnings(where(YEAR == 2004, "vessel", pl.col("vessel") + 10))
    assert np.isnan(fit.index()["estimate"].to_numpy()).tolist() == [False, False, False, True]
    assert np.isnan(fit.density().filter(YEAR == 2004)["estimate"].to_numpy()).all()
    assert "2004" in said


def test_with_no_pattern_the_index_is_the_year_effects():
    # Each haul is repeated in every cell, so that the cells do not differ even by chance.
    hauls = HAULS[:60].drop("lon", "lat").join(domain((3, 2)), how="cross")
    fit, said = fit_and_warnings(hauls, field="ar1")
    assert "estimated at zero" in said
    assert estimate_of(fit, "spatial field") == estimate_of(fit, "yearly field") == 0
    assert np.isnan(fit.variances()["estimate"].to_numpy()[2:4]).all()
    plain = fp.fit(hauls, year="year", stratum=None).index()
    assert_close(fit.index()["se"], plain["se"], 1e-5)
    # A density is a mean, so it still has half the variance of its year's effect.
    corrected = plain["log_effect"] + fit.density()["se"].gather_every(6) ** 2 / 2
    assert_close(fit.index()["log_effect"], corrected - corrected.mean(), 1e-5)


def test_a_pattern_that_never_changes_is_the_constant_field():
    hauls = HAULS[:150].drop("year").join(pl.DataFrame({"year": [2001, 2002, 2003]}), how="cross")
    assert fitted(hauls, field="ar1").log_likelihood == pytest.approx(
        fitted(hauls, field="constant").log_likelihood, abs=1e-3
    )


@pytest.mark.parametrize(
    "hauls",
    [
        HAULS.unique(
            ["year", LON.floor().alias("i"), LAT.floor().alias("j")], keep="first", maintain_order=True
        ),
        HAULS.filter(LON < 4, LAT < 55),
        HAULS.filter(LON < 5, LAT < 55),
    ],
    ids=["one tow a cell", "two cells", "three cells"],
)
def test_very_few_tows_or_cells(hauls):
    index, plain = fitted(hauls).index(), fp.fit(hauls, year="year", stratum=None).index()
    assert ((index["log_effect"] - plain["log_effect"]).abs() < 2 * plain["se"]).all()
    assert (index["se"] / plain["se"]).is_between(0.3, 1.5).all()


def test_land_of_area_zero_is_not_summed():
    assert_same_fields(
        fitted(HAULS, domain=with_places((12.5, 55.5), area=0.0)), fitted(HAULS, domain=domain())
    )


@pytest.mark.parametrize(
    ("hauls", "options", "words"),
    [
        (HAULS, {"coordinates": ("lat", "lon")}, "swapped"),
        (HAULS.with_columns(x=LAT, y=LON + 120), {"coordinates": ("x", "y")}, "may be swapped"),
        (HAULS.with_columns(lon=LAT, lat=LON), {"domain": domain()}, "swapped in one of the tables"),
        (where(FIRST, "lat", -999), {}, "no latitude"),
        (where(FIRST, "lon", 999), {}, "no longitude"),
        (where(FIRST, "lon", np.inf), {}, "'lon'"),
        (HAULS.with_columns(LON * np.nan), {}, "missing lon"),
        (HAULS, {"cell": 30}, "one cell"),
        (HAULS, {"cell": None}, "size of a cell"),
        (HAULS, {"field": "rw"}, "field"),
        (HAULS, {"year": None}, "need a year"),
        (HAULS, {"random": "year"}, "year is fixed"),
        (HAULS, {"factors": [["year", "ground"]]}, "no year has a single density"),
        (HAULS.filter(YEAR < 2003), {"field": "ar1"}, "at least 3 years"),
        (HAULS, {"domain": domain().drop("area")}, "needs the columns"),
        (HAULS, {"domain": domain().clear()}, "no rows|is 0"),
        (HAULS, {"domain": domain().with_columns(year=2001)}, "same in every year"),
        (HAULS, {"domain": domain().with_columns(area=0)}, "is 0"),
        (HAULS, {"domain": with_places((3, 55), area=-1.0)}, "negative"),
        (HAULS, {"domain": with_places((3, None))}, "no value"),
        (HAULS, {"domain": domain().with_columns(-LON)}, "No row lies"),
        (HAULS, {"domain": domain().with_columns(ground=pl.lit("ooze")), "factors": "ground"}, "ooze"),
    ],
)
def test_a_clear_refusal(hauls, options, words):
    with pytest.raises(fp.InputError, match=words):
        fitted(hauls, **options).index()


@pytest.mark.slow
@pytest.mark.parametrize("field", ["ar1", "independent"])
def test_the_cell_that_a_refusal_names_does_fit(field, monkeypatch):
    monkeypatch.setattr(_machine, "total_memory", lambda: 1 << 20)
    hauls = fleet(rows=4000, shape=(6, 4))
    with pytest.raises(fp.InputError, match="Use larger cells") as raised:
        fitted(hauls, cell=(0.02, 0.025), field=field)
    cell = ast.literal_eval(re.search(r"cell=(.*) makes", str(raised.value))[1])
    n_cells = int(re.search(r"makes ([\d,]+)", str(raised.value))[1].replace(",", ""))
    assert len(fitted(hauls, cell=cell, field=field).density()) == 4 * n_cells


@pytest.mark.parametrize("field", ["independent", "ar1", "walk"])
@pytest.mark.parametrize("gap", [0, 1])
def test_one_haul_in_a_lone_cell_hardly_moves_the_default_index(field, gap):
    """The pattern is smooth and changes much from year to year, which is when a lone cell weighs most."""
    hauls = HAULS.with_columns(catch=noise() * ((LON / 3 + YEAR).sin() + (LAT / 3 - YEAR).cos()).exp())
    beyond = (pl.lit(hauls[name].max() // 1 + 1.5 + gap).alias(name) for name in ("lon", "lat"))
    with_lone = pl.concat([hauls, hauls.sort("lon", "lat").tail(1).with_columns(beyond)])
    expected = fitted(hauls, field=field)
    fit = fitted(with_lone, field=field)
    assert fit.density().height == expected.density().height + 4
    assert np.abs(fit.index()["log_effect"] - expected.index()["log_effect"]).max() < 0.25
