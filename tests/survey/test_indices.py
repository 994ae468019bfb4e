"""Survey input, units, the design methods' rules, the comparison, the plots and the command."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fishpower as fp
from fishpower.cli.survey import demo_files
from fishpower.survey import compare, delta_lognormal, indices, simulate_survey

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
every_method = pytest.mark.parametrize("method", ["stratified", "delta", "model", "delta-gamma"])

TOWS = {"year": [1, 1, 1, 2, 2], "stratum": list("aabaa"), "catch": [2.0, 6.0, 10.0, 0.0, 4.0]}
AREAS = {"a": 30, "b": 10}


@pytest.fixture(scope="module")
def survey():
    return simulate_survey(strata=5, years=6, tows=200, zeros=0.25, rng=1)


def test_missed_and_one_tow_strata_are_named():
    with pytest.warns(fp.FishpowerWarning) as caught:
        result = indices(TOWS, AREAS)
    assert "missed (2: b)" in str(caught[0].message) and "one tow (1: b)" in str(caught[1].message)
    assert_allclose(result.table["estimate"], [0.75 * 4 + 0.25 * 10, 2])
    assert_allclose(indices(TOWS, AREAS, total=True).table["estimate"], [220, 80])
    spread = stats.t.ppf(0.975, 1) * np.sqrt(np.log(2))
    assert_allclose(result.table["lower", "upper"].row(1), 2 * np.exp([-spread, spread]))


@pytest.mark.parametrize(
    ("rule", "added"),
    [("zero", 0), ("square", 6.25), ("average", 2.25), ("pooled", 6.25 * 16 / 28), ("unavailable", np.nan)],
)
def test_one_tow_rules(rule, added):
    result = indices(TOWS, AREAS, one_tow=rule)
    assert_allclose(result.covariance, np.diag([2.25 + added, 4]))
    assert repr(rule) in result.summary()


def test_a_year_of_single_tows_has_no_error_rather_than_none_at_all():
    table = indices({"year": [1, 1], "stratum": ["a", "b"], "catch": [1, 5]}, AREAS).table
    assert table["estimate"][0] == 2 and np.isnan(table["se", "lower", "upper"].row(0)).all()


def test_delta_weights_the_strata(survey):
    first = survey.tows.filter(year=2001)
    own = np.array([delta_lognormal(first.filter(stratum=s)["catch"])[:2] for s in survey.areas["stratum"]])
    weights = survey.areas["area"].to_numpy() / survey.areas["area"].sum()
    table = indices(survey.tows, survey.areas, method="delta").table
    assert_allclose(
        [table["estimate"][0], table["se"][0] ** 2], [weights @ own[:, 0], weights**2 @ own[:, 1]]
    )


def test_delta_with_few_positive_values():
    assert delta_lognormal([0, 0]) == (0, 0, 2, 0)
    assert delta_lognormal([0, 6, 0]) == pytest.approx((2, 4, 3, 1))
    assert delta_lognormal([3]) == pytest.approx((3, 9, 1, 1))
    for bad in ([], [1, -1], [1, None], [[1, 2]], ["x"], [np.inf]):
        with pytest.raises(fp.InputError):
            delta_lognormal(bad)


@every_method
def test_order_labels_and_units_do_not_matter(survey, method):
    plain = indices(survey.tows, survey.areas, method=method)
    name = pl.format("s{}", 9 - pl.col("stratum")).alias("stratum")
    tows = survey.tows.sample(fraction=1, shuffle=True, seed=1).with_columns(name, pl.col("catch") * 1000)
    other = indices(tows, survey.areas.with_columns(name, pl.col("area") * 3), method=method)
    assert_allclose(other.table["estimate", "lower"], 1000 * plain.table["estimate", "lower"].to_numpy())
    assert_allclose(other.covariance, 1e6 * plain.covariance)


@every_method
def test_standardising_and_totals(survey, method):
    plain, area = indices(survey.tows, survey.areas, method=method), survey.areas["area"].sum()
    towed = pl.Series(np.random.default_rng(0).uniform(1, 3, len(survey.tows)))
    tows = survey.tows.with_columns(catch=pl.col("catch") * towed / 2, nm=towed, swept=towed * 0.01)
    for factor, options in [
        (1, {"distance": "nm", "standard_distance": 2}),
        (50, {"swept_area": "swept"}),
        (50 * area, {"distance": "nm", "standard_distance": 2, "swept_area": 0.02, "total": True}),
    ]:
        result = indices(tows, survey.areas, method=method, **options)
        assert_allclose(
            result.table["estimate", "upper"], factor * plain.table["estimate", "upper"].to_numpy()
        )
        assert_allclose(result.covariance, factor**2 * plain.covariance)


@every_method
def test_several_columns(survey, method):
    older = pl.when(pl.col("year") > 2001).then(pl.col("catch").sqrt())
    tows = survey.tows.with_columns(older=older, absent=0)
    result = indices(tows, survey.areas, catch=["catch", "older", "absent"], method=method)
    alone = indices(tows.drop_nulls(), survey.areas, catch="older", method=method)
    assert result.table.filter(catch="older").drop("catch").equals(alone.table)
    assert result["older"].dropped == {"missing older": len(tows.filter(year=2001))}
    assert "older: These years have no usable tow" in result.summary()
    assert not result["absent"].table["estimate"].to_numpy().any() and len(result.table) == 17


def test_every_form_of_areas(survey):
    plain, (strata, areas) = indices(survey.tows, survey.areas).table, survey.areas
    for given in (dict(zip(strata.cast(str), areas, strict=True)), pd.Series(list(areas), list(strata))):
        assert indices(survey.tows, given).table.equals(plain)
    assert indices(survey.tows.join(survey.areas, "stratum", maintain_order="left")).table.equals(plain)
    with pytest.warns(fp.FishpowerWarning, match="no usable tow in any year.*: c"):
        assert indices(TOWS, AREAS | {"c": 5}, total=True).table["estimate"][0] == 220
    assert isinstance(indices(pd.DataFrame(TOWS), AREAS).cells(), pd.DataFrame)


def test_dropped_rows_are_counted():
    tows = TOWS | {"year": [None, 1, 1, 2, 2], "nm": [0, 0, None, 1, 1]}
    assert indices(tows, AREAS, distance="nm").dropped == {"missing year": 1, "missing nm": 1, "zero nm": 1}


@pytest.mark.parametrize(
    ("columns", "areas", "options", "message"),
    [
        ({}, {"a": 1}, {}, "no area for stratum b"),
        ({}, {"a": 1, "b": 0}, {}, "no area for stratum b"),
        ({}, {"a": 1, "b": None}, {}, "no area for stratum b"),
        ({}, {"a": 1, "b": -2}, {}, "In the areas.*-2"),
        ({}, {"stratum": list("aba"), "area": [1, 2, 1]}, {}, "duplicate rows for stratum a"),
        ({"area": [1, 1, 2, 1, 3]}, None, {}, "another area"),
        ({"catch": [1, -9, 1, 1, 1]}, AREAS, {}, "'catch' is -9 at"),
        ({"catch": [1, np.inf, 1, 1, 1]}, AREAS, {}, "'catch' is inf at"),
        ({"catch": [np.nan] * 5}, AREAS, {}, "No tow is left"),
        ({"nm": [1, -1, 1, 1, 1]}, AREAS, {"distance": "nm"}, "'nm' is -1"),
        ({}, AREAS, {"catch": "cach"}, "Did you mean 'catch'"),
        ({}, AREAS, {"catch": []}, "one or more catches"),
        ({}, AREAS, {"method": "mean"}, "not known"),
        ({}, AREAS, {"constant": 1}, "belong to the model"),
        ({}, AREAS, {"method": "model", "constant": 0}, "above 0"),
        ({}, AREAS, {"method": "model", "one_tow": "zero"}, "no one-tow rule"),
        ({}, AREAS, {"standard_distance": 2}, "needs the column"),
        ({}, AREAS, {"distance": "x", "swept_area": "y"}, "holds the distance already"),
    ],
)
def test_bad_input(columns, areas, options, message):
    with pytest.raises(fp.InputError, match=message):
        indices(TOWS | columns, areas, **options)


def test_comparison(survey):
    both = [indices(survey.tows, survey.areas, method=method) for method in ("stratified", "model")]
    with pytest.warns(fp.FishpowerWarning, match="leaves out 2001"):
        table = compare(both, dict(survey.truth[1:].reverse().iter_rows()))
    y, variances = survey.truth["abundance"].to_numpy()[1:], []
    for result, row in zip(both, table.iter_rows(named=True), strict=True):
        x = result.table["estimate"].to_numpy()[1:]
        variances.append(np.polyfit(x, y, 1, full=True)[1][0] / 3)
        assert row["ssd"] == pytest.approx(((x / x.mean() - y / y.mean()) ** 2).sum())
        assert row["correlation"] == pytest.approx(np.corrcoef(x, y)[0, 1])
    assert_allclose(table["residual_variance"], variances)
    assert_allclose(table["relative_efficiency"], [1, variances[0] / variances[1]])
    for outside, message in [(survey.truth[:2], "share 2 years"), (survey.truth[[0, 0, 1]], "several rows")]:
        with pytest.raises(fp.InputError, match=message):
            compare(both, outside)


def test_plots_draw_the_result(survey):
    result = indices(survey.tows, survey.areas, method="model")
    for plot, drawn in [
        (fp.report.plot_survey_index, result.table["estimate"]),
        (fp.report.plot_survey_methods, indices(survey.tows, survey.areas).table["estimate"]),
        (fp.report.plot_survey_residuals, result.residuals()["standardised"]),
        (fp.report.plot_survey_probit, result.residuals()["probit"]),
    ]:
        assert_allclose(plot(result).axes[0].lines[0].get_ydata(), drawn)


def test_importing_loads_no_plotting_library():
    code = "import sys, fishpower.survey; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.usefixtures("unarranged_figures")
def test_command(command, tmp_path):
    files = demo_files(1)
    for name, table in files.items():
        table.write_csv(tmp_path / name)
    (tows, areas, truth), out = (tmp_path / name for name in files), tmp_path / "out"
    status, text, _ = command(
        "survey", tows, areas, "--method", "model", "--compare", truth, "--export", "spict", "--out", out
    )
    result = indices(tows, areas, method="model")
    assert status == 0 and "presence part" in text and "relative_efficiency" in text
    assert_allclose(pl.read_csv(out / "index.csv"), result.table)
    assert_allclose(pl.read_csv(out / "covariance.csv")["covariance"], result.covariance.ravel())
    assert json.loads((out / "summary.json").read_text())["n_tows"] == 528
    assert len(pl.read_csv(out / "spict.csv")) == 10
    assert (out / "report.html").read_text().count("<img") == 7
    status, _, error = command("survey", tows, "--areas", truth)
    assert status == 2 and "In the areas" in error


def test_command_with_several_columns(command, survey, tmp_path):
    names = ["<b>$1$", "a/2", "c", "d", "none"]
    tows = survey.tows.join(survey.areas, "stratum").with_columns(
        (pl.col("catch") * (name != "none")).alias(name) for name in names
    )
    tows.write_csv(tmp_path / "tows.csv")
    flags = ["--catch", ",".join(names), "--export", "spict", "--out", tmp_path]
    assert command("survey", tmp_path / "tows.csv", *flags)[0] == 0
    assert pl.read_csv(tmp_path / "cells.csv")["catch"].unique(maintain_order=True).to_list() == names
    assert len(list(tmp_path.glob("*spict.csv"))) == 4
    assert "<b>$1$" not in (tmp_path / "report.html").read_text()
