"""Choosing between mixed models: Wald tests, AIC under REML, and terms left out of presence."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fishpower as fp
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.fixture(scope="module")
def logbook():
    fleet = fp.simulate_fleet(
        vessels=10, years=4, areas=4, seasons=1, hauls=700, year_area_sd=0.4, zero_share=0.4, rng=2
    )
    trip = pl.concat_str("vessel", "year", "month", separator="-")
    return fleet.logbook.with_columns(
        trip=trip, km=pl.col("depth") / 1000, count=pl.col("catch").sqrt().floor()
    )


def fit_of(logbook, **options):
    return fp.fit(logbook, **{"year": "year", "stratum": "area", "threads": 1} | options)


def test_wald_tests_of_a_balanced_design_are_the_textbooks():
    rng = np.random.default_rng(0)
    year, area, vessel, _ = np.indices((6, 5, 3, 2)).reshape(4, -1)
    y = rng.normal(size=(6, 5))[year, area] + 0.3 * year + rng.normal(size=len(year))
    logbook = {"year": year, "stratum": area, "vessel": vessel, "catch": np.exp(y)}
    options = {"effort": None, "year": "year"}
    wald = fp.fit(logbook, **options, random=[["year", "stratum"]]).anova()
    by_term = (
        fp.fit(logbook, **options, factors=[["year", "stratum"]])
        .anova()
        .rows_by_key("term", named=True, unique=True)
    )
    errors = {"vessel": "residual", "year": "year:stratum", "stratum": "year:stratum"}
    assert wald["term"].to_list() == list(errors)
    for row, error in zip(wald.iter_rows(named=True), errors.values(), strict=True):
        ratio = by_term[row["term"]]["mean_sq"] / by_term[error]["mean_sq"]
        expected = [by_term[row["term"]]["df"], ratio, by_term[error]["df"]]
        assert_close([row["df"], row["F"], row["df_denominator"]], expected, 1e-4)
        assert_close(row["p"], stats.f.sf(ratio, expected[0], expected[2]), 1e-4)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("family", ["lognormal", "negative-binomial", "delta-gamma"])
def test_a_wald_statistic_is_that_of_the_parameters_covariance(logbook, family, reml):
    catch = "count" if family == "negative-binomial" else "catch"
    fit = fit_of(
        logbook, catch=catch, family=family, splines={"depth": 3}, random=[["year", "area"]], reml=reml
    )
    parameters, covariance = fit.parameters(), fit.covariance()
    for row in fit.anova().iter_rows(named=True):
        in_part = parameters["part"] == row["part"] if "part" in row else True
        is_curve = "depth" in row["term"]
        in_term = parameters["term"].str.contains("depth") if is_curve else parameters["term"] == row["term"]
        picker = np.eye(len(parameters))[(in_term & in_part).to_numpy()]
        contrasts = picker if is_curve else np.diff(picker, axis=0)
        effects = contrasts @ parameters["coefficient"].to_numpy()
        assert row["df"] == len(effects)
        assert_close(
            row["chi_sq"], effects @ np.linalg.solve(contrasts @ covariance @ contrasts.T, effects), 1e-6
        )


def differences(**fits):
    return fp.compare(fits).table["delta_aic"].to_numpy()


@pytest.mark.parametrize("family", ["lognormal", "delta-gamma"])
def test_reml_fits_are_compared_by_their_designs(logbook, family):
    def fit(rows=logbook, **options):
        return fit_of(rows, family=family, random=[["year", "area"]], **options)

    assert np.isnan(differences(slope=fit(covariates="month"), factor=fit(factors="month"))).all()
    in_metres = fit(covariates="depth")
    in_km = fit(logbook.with_columns(depth="km"), covariates="depth")
    assert np.isnan(differences(m=in_metres, km=in_km)).all()
    renamed = fit(logbook.reverse().with_columns(below=pl.col("depth") + 5), covariates="below")
    assert_close(differences(one=in_metres, other=renamed), 0, 1e-4)


@pytest.mark.parametrize("family", ["lognormal", "delta-gamma", "negative-binomial"])
def test_fits_that_differ_only_in_random_terms_are_compared_under_reml(logbook, family):
    # Both copies of a row are alike, so the variance between copies is zero, and only its parameter counts.
    twice = pl.concat([logbook.with_columns(copy=pl.lit(k)) for k in range(2)])
    options = {"family": family, "catch": "count" if family == "negative-binomial" else "catch"}
    none, useless, cells = (fit_of(twice, **options, random=r) for r in ((), "copy", [["year", "area"]]))
    found = differences(none=none, useless=useless, cells=cells)
    assert_close(found[1] - found[2], useless.aic - cells.aic)
    assert_close(found[1] - found[0], 4 if family == "delta-gamma" else 2, 1e-4)
    assert np.isnan(differences(other=fit_of(twice, **options, covariates="depth"), cells=cells)).all()


def test_folders_are_compared_as_their_fits_are(logbook, command, tmp_path, no_report):
    logbook.write_csv(path := tmp_path / "hauls.csv")
    runs = {"none": [], "cells": ["--random", "year,area"]}
    for name, flags in runs.items():
        status, shown, _ = command(
            "fit", path, "--year", "year", "--stratum", "area", *flags, "--anova", "--out", tmp_path / name
        )
    assert status == 0
    assert "Wald tests" in shown
    expected = differences(none=fit_of(logbook), cells=fit_of(logbook, random=[["year", "area"]]))
    assert expected[0] > 2
    assert_close(differences(**{name: tmp_path / name for name in runs}), expected, 1e-6)

    # A summary with only the names of the fixed terms cannot vouch for their design.
    summary = json.loads((stored := tmp_path / "cells" / "summary.json").read_text(encoding="utf-8"))
    del summary["likelihood"]["fixed_terms_alone"]
    stored.write_text(json.dumps(summary), encoding="utf-8")
    table = fp.compare({"one": stored.parent, "other": stored.parent}).table
    assert table["delta_aic"].is_nan().all()
    assert "run it again" in table["aic_note"][0]


FULL = {"covariates": "month", "splines": {"depth": 2}}
OMISSIONS = [
    (FULL, "vessel", FULL | {"vessel": None}),
    (FULL, ["depth", "stratum"], {"covariates": "month", "stratum": None}),
    (FULL, ["month"], {"splines": {"depth": 2}}),
    ({"random": ["trip", ["year", "area"]]}, "trip", {"random": [["year", "area"]]}),
    ({"random": [["year", "area"]]}, [["area", "year"]], {}),
    ({"random": "trip", "weights": "effort"}, "trip", {}),
]


@pytest.mark.parametrize(("whole", "omitted", "smaller"), OMISSIONS)
def test_an_omitted_term_leaves_each_part_that_of_its_own_model(logbook, whole, omitted, smaller):
    fit = fit_of(logbook, family="delta-gamma", **whole, omit_from_presence=omitted)
    for_presence = fit_of(logbook, family="delta-gamma", **smaller)
    positive = fit_of(logbook, family="delta-gamma", **whole).positive
    index = fit.index()
    assert_close(index["presence"], for_presence.index()["presence"], 1e-6)
    combined = np.log(index["presence"]) + positive.index()["log_effect"]
    assert_close(index["log_effect"], combined - combined.mean(), 1e-6)
    assert_close(fit.aic, for_presence.presence.aic + positive.aic, 1e-8)
    assert_close(fit.presence.index()["se"], for_presence.presence.index()["se"], 1e-6)
    assert_close(
        fit.predict(logbook), for_presence.presence.predict(logbook) * positive.predict(logbook), 1e-6
    )
    of_presence = for_presence.index()["se"] ** 2 - for_presence.positive.index()["se"] ** 2
    assert_close(index["se"] ** 2, of_presence + positive.index()["se"] ** 2, 1e-6)
    tested = fit.anova().filter(part="presence")["term"].to_list()
    assert [term for term in tested if term != "residual"] == [
        term for term in for_presence.presence.anova()["term"] if term != "residual"
    ]
    assert "Separation" not in fit.summary()


@pytest.mark.parametrize("se", ["classical", "robust", "cluster", "jackknife"])
def test_a_factor_omitted_from_presence_has_the_effects_of_the_positive_part(logbook, se):
    fit = fit_of(logbook, family="delta-lognormal", omit_from_presence="area")
    ours, positive = fit.effects("area", se=se), fit.positive.effects("area", se=se)
    assert_close(ours["log_effect"], positive["log_effect"])
    assert_close(ours["se"], positive["se"], 1e-6)
    assert_close(ours["presence"], (logbook["catch"] > 0).mean())


@pytest.mark.parametrize("random", [(), [["year", "area"]]])
def test_an_area_index_leaves_out_of_presence_what_the_fit_does(logbook, random):
    omitted = ["year", "area", *random]
    fit = fit_of(logbook, family="delta-lognormal", random=random, omit_from_presence=omitted)
    areas = dict.fromkeys(logbook["area"].unique(), 1)
    for column in ("log_effect", "se"):
        assert_close(fit.area_index(areas)[column], fit.positive.area_index(areas)[column], 1e-6)


def test_the_command_omits_a_term_and_reports_it(logbook, command, tmp_path):
    logbook.write_csv(path := tmp_path / "hauls.csv")
    model = ("--year", "year", "--stratum", "area", "--family", "delta-gamma", "--spline", "depth")
    omitted = ("--omit-from-presence", "trip", "--omit-from-presence", "depth")
    status, _, error = command(
        "fit", path, *model, "--random", "trip", *omitted, "--diagnostics", "--out", tmp_path / "out"
    )
    assert status == 0, error
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert summary["formula"].startswith("logit P(catch > 0) ~ vessel + year + area and, where positive")
    assert pl.read_csv(tmp_path / "out" / "variances.csv")["part"].to_list() == ["positive", "positive"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omit_from_presence": "vessel"}, "two parts of a delta family"),
        ({"omit_from_presence": "vesel", "family": "delta-gamma"}, "Did you mean 'vessel'"),
        ({"omit_from_presence": 3, "family": "delta-gamma"}, "a list of terms"),
    ],
)
def test_a_wrong_omission_is_refused(logbook, options, message):
    with pytest.raises(fp.InputError, match=message):
        fit_of(logbook, **options)
