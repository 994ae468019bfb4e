"""A table of tows and a table of catches with implied zeros; indices by class; the DATRAS files."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.survey import indices, simulate_survey

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

AREA = {"A": 1}
HAULS = pl.DataFrame({"year": 2001, "stratum": "A", "haul": range(1, 9)})
ROWS = pl.DataFrame(
    {"haul": [1, 1, 1, 2, 2, 3, 4], "length": [20, 21, 22, 20, 25, 30, 31], "catch": [1, 2, 1, 3, 3, 4, 6]}
)
LONG = ROWS.join(HAULS, "haul", maintain_order="left")


def joined(rows=ROWS, hauls=HAULS, **options):
    return indices(hauls, AREA, catches=rows, **{"tow": "haul"} | options)


def said(result, words):
    return any(words in doubt for doubt in result.warnings)


def test_a_tow_with_no_row_is_empty():
    result = joined()
    assert result.table["estimate", "n_tows", "n_zero"].row(0) == (2.5, 8, 4) and not result.warnings
    assert result.table["se"][0] == pytest.approx(np.std([4, 6, 4, 6, 0, 0, 0, 0], ddof=1) / 8**0.5)
    assert "4 tows have none, and are empty" in result.summary()


def test_a_table_with_no_empty_tow_is_warned_of():
    with pytest.warns(fp.FishpowerWarning, match="No tow is empty.*as catches.*name it with tow"):
        indices(LONG, AREA)
    with pytest.warns(fp.FishpowerWarning, match="No tow is empty.*as catches"):
        assert indices(LONG, AREA, tow="haul").table["estimate", "n_tows"].row(0) == (5, 4)
    assert said(indices(LONG, AREA, tow="haul", by="length"), "No tow is empty")
    assert said(joined(hauls=HAULS[:4]), "holds them all")


def test_one_table_with_several_rows_a_tow():
    empty = HAULS[4:].with_columns(catch=pl.lit(0, pl.Int64))
    table = pl.concat([LONG, empty], how="diagonal").reverse().with_columns(nm=pl.col("haul") / 2)
    both = pl.concat([table, table.with_columns(pl.col("year") + 1)])  # haul numbers start again each year
    result = indices(both, AREA, tow="haul", distance="nm")
    assert_allclose(result.table["estimate"], [(8 + 6 + 8 / 3 + 3) / 8] * 2)
    assert result.residuals()["row"].to_list()[:4] == [4, 5, 6, 8] and not result.warnings
    by_length = indices(table, AREA, tow="haul", by="length", classes=10)
    assert by_length.table.equals(joined(by="length", classes=10).table) and not by_length.dropped
    with pytest.raises(fp.InputError, match="'length' is 21 at.*Another row of that tow differs"):
        indices(LONG, AREA, tow="haul", distance="length")


@pytest.mark.parametrize("method", ["stratified", "delta-gamma", "model"])
def test_against_a_join_made_by_hand(method):
    tows, areas, _ = simulate_survey(strata=4, years=4, tows=240, rng=1)
    rng = np.random.default_rng(1)
    hauls = tows.select(
        "year", "stratum", ship=pl.Series(rng.choice(["a", "b"], 240)), nm=pl.Series(rng.uniform(1, 2, 240))
    )
    hauls = hauls.with_columns(number=pl.int_range(pl.len()).over("year", "ship"))
    key = ["year", "ship", "number"]
    rows = hauls[rng.integers(240, size=500)].select(
        *key,
        age=pl.Series(rng.integers(3, size=500)),
        n=pl.Series(rng.integers(1, 30, 500)),
        factor=pl.Series(rng.uniform(1, 4, 500)),
    )
    options = {"distance": "nm", "method": method}
    listed = {"catches": rows, "tow": key, "catch": "n", "subsampling": "factor"} | options
    by_age = indices(hauls, areas, by="age", **listed)
    assert list(by_age) == [0, 1, 2] and by_age.table.columns[:2] == ["age", "year"]
    for own, result in [(rows, indices(hauls, areas, **listed)), (rows.filter(age=1), by_age[1])]:
        totals = own.group_by(key).agg(catch=(pl.col("n") * pl.col("factor")).sum())
        wanted = indices(hauls.join(totals, key, "left").fill_null(0), areas, **options)
        assert_allclose(result.table, wanted.table, rtol=1e-7)


def test_classes():
    def means(**options):
        return dict(joined(by="length", **options).table["length", "estimate"].iter_rows())

    assert means() == pytest.approx({20: 4 / 8, 21: 2 / 8, 22: 1 / 8, 25: 3 / 8, 30: 4 / 8, 31: 6 / 8})
    assert means(classes=5) == pytest.approx({20: 7 / 8, 25: 3 / 8, 30: 10 / 8})
    assert means(classes=[0, 20, 25]) == pytest.approx({0: 0, 20: 7 / 8, 25: 13 / 8})
    tenths = ROWS.with_columns(length=pl.Series([0.3, 0.39, 0.6, 0.7, 0.7, 2.3, 2.3]))
    assert list(joined(tenths, by="length", classes=0.1)) == [0.3, 0.6, 0.7, 2.3]
    with pytest.warns(fp.FishpowerWarning, match="no class of 'length'.* 2, .* 20% of the catch"):
        assert joined(by="length", classes=[21, 30]).dropped == {"catch row with no class": 2}


def test_an_unknown_amount_is_never_taken_for_zero():
    rows = ROWS.with_columns(catch=pl.Series([1, 2, 1, 3, 3, 4, None]))
    assert joined(rows).dropped == {"missing catch": 1} and joined(rows).table["estimate"][
        0
    ] == pytest.approx(2)
    assert joined(rows, by="length", classes=10).table["n_tows"].to_list() == [8, 7]
    unmeasured = rows.with_columns(length=pl.when(pl.col("haul") < 4).then("length"))
    assert joined(unmeasured, by="length", classes=10).table["n_tows"].to_list() == [7, 7]
    assert joined(ROWS.with_columns(f=pl.Series([1, 1, 1, 1, 1, 1, None])), subsampling="f").n_obs == 7


def test_rows_and_years_that_the_other_table_lacks():
    with pytest.warns(fp.FishpowerWarning, match=r"name no tow.*3 of 7, as at .*\(haul 1\)"):
        result = joined(hauls=HAULS[1:])
    assert result.dropped == {"catch row with no tow": 3} and "7 used, 0 dropped" in result.summary()
    later = HAULS.with_columns(pl.col("year") + 1, pl.col("haul") + 8)
    assert said(joined(hauls=pl.concat([HAULS, later])), "The catches have no row in 2002")
    nameless = HAULS.with_columns(haul=pl.when(pl.col("haul") < 7).then("haul"))
    assert joined(hauls=nameless).dropped == {"missing haul": 2}


def test_labels_match_across_types_and_where_a_part_is_empty():
    hauls = HAULS.with_columns(station=pl.Series(["1", None, "3", "4", "N5", "6", "7", "8"]))
    rows = ROWS.with_columns(station=pl.when(pl.col("haul") != 2).then(1.0 * pl.col("haul")))
    result = joined(pd.DataFrame(rows.to_dict(as_series=False)), hauls, tow=["Station", "haul"])
    assert result.table["estimate"][0] == 2.5 and not result.dropped


def test_several_species():
    rows = ROWS.with_columns(species=pl.Series(["cod", "ling"] * 3 + ["cod"]), kg=pl.col("catch") / 2)
    assert said(joined(rows), "several species are added up (species: cod, ling)")
    result = joined(rows, by="species")
    assert result["ling"].table["estimate"][0] == pytest.approx(9 / 8) and not result.warnings
    assert_allclose(joined(rows, catch=["catch", "kg"]).table["estimate"], [2.5, 1.25])


def test_many_classes_give_few_warnings_and_one_plot():
    hauls = pl.DataFrame({"year": np.repeat(range(20), 2), "stratum": "A", "haul": range(40)})
    rows = pl.DataFrame({"haul": range(0, 40, 2), "length": range(20), "catch": range(2, 42, 2)})
    result = joined(rows, hauls, by="length")
    (doubt,) = result.warnings
    assert doubt.startswith("length 0: No tow is positive") and "The like holds for length 1, 2" in doubt
    areas = fp.report.plot_survey_classes(result).axes[0].collections[0].get_sizes().reshape(20, 20)
    assert_allclose(areas / areas.max(), np.diag(range(1, 21)) / 20)
    line = fp.report.plot_survey_classes(joined(by="length", classes=5)).axes[0].lines[0]
    assert_allclose(line.get_xydata(), [[20, 7 / 8], [25, 3 / 8], [30, 10 / 8]])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"tow": None}, "Give tow"),
        (ROWS, {"tow": [3]}, "tow=3 must be the name"),
        (ROWS, {"tow": "year"}, "In the catches: There is no column 'year'"),
        (LONG, {"tow": "year"}, r"Two tows have the same name \(year 2001\)"),
        (ROWS.with_columns(pl.col("haul") + 50), {}, "No row of the catches names one.*haul 51.*haul 1"),
        (ROWS.with_columns(catch=-9), {}, "In the catches: Column 'catch' is -9.*name its code as missing"),
        (ROWS.with_columns(f=0), {"subsampling": "f"}, "'f' is 0.*whole catch over"),
        (ROWS.with_columns(length=-9), {"by": "length", "classes": 5}, "'length' is -9"),
        (ROWS, {"classes": 5}, "Name that column with by"),
        (ROWS, {"by": "length", "classes": 0}, "above 0"),
        (ROWS, {"by": "length", "classes": [30, 20]}, "rising order"),
        (ROWS, {"by": "length", "classes": [50]}, "No row of the catches has a class"),
        (ROWS, {"by": "length", "catch": ["catch", "haul"]}, "one catch column"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(fp.InputError, match=message):
        joined(rows, **options)


def test_a_share_given_as_the_factor_is_warned_of():
    assert said(joined(ROWS.with_columns(f=0.25), subsampling="f"), "give its inverse")


def test_datras_columns_that_a_call_ignores_are_warned_of():
    hauls = HAULS.with_columns(
        HaulVal=pl.Series(list("VVVVVVVI")), DataType=pl.Series(list("CR" * 4)), HaulDur=30
    )
    rows = ROWS.select(
        "haul", HLNoAtLngt="catch", LngtClass="length", SubFactor=2, LngtCode=pl.Series(list("1111..1"))
    )
    careless = joined(rows, hauls, catch="HLNoAtLngt", distance="HaulDur", by="LngtClass")
    assert all(said(careless, word) for word in ("HaulVal", "DataType", "SubFactor", "LngtCode"))
    minutes = hauls[:7].with_columns(minutes=pl.when(DataType="C").then(60).otherwise("HaulDur"))
    assert not joined(rows, minutes, catch="HLNoAtLngt", subsampling="SubFactor", distance="minutes").warnings


def test_command_by_class(command, tmp_path):
    HAULS.with_columns(area=1).write_csv(hauls := tmp_path / "hauls.csv")
    ROWS.with_columns(f=2).write_csv(rows := tmp_path / "rows.csv")
    flags = ["--tow", "haul", "--subsampling", "f", "--by", "length", "--classes", "20,30"]
    status, text, _ = command("survey", hauls, "--catches", rows, *flags, "--out", tmp_path / "out")
    assert status == 0 and "Index by length" in text
    assert pl.read_csv(tmp_path / "out/index.csv")["length", "estimate"].rows() == [(20, 2.5), (30, 2.5)]
    assert list(json.loads((tmp_path / "out/summary.json").read_text())["columns"]) == ["20", "30"]
    assert (tmp_path / "out/report.html").read_text().count("<img") == 1


TOW = ["Year", "Country", "Ship", "StNo", "HaulNo"]
MINUTES = "case when DataType = 'C' then 60 else HaulDur end"


@pytest.fixture(scope="module")
def datras(reference):
    by_r = json.loads((reference / "expected/survey_datras_cod.json").read_text())
    return *(reference / "data" / name for name in by_r["files"]), (by_r["mean"], by_r["se"])


def test_datras_in_one_call(datras):
    hh, hl, areas, by_r = datras
    hauls = fp.open_table(hh, where="HaulVal = 'V'")
    options = {"catches": hl, "tow": TOW, "stratum": "rfa", "distance": MINUTES, "standard_distance": 60}
    result = indices(hauls, areas, catch="HLNoAtLngt", subsampling="SubFactor", **options)
    assert result.table["estimate", "se"].row(0) == pytest.approx(by_r, rel=1e-12)
    assert result.dropped == {"missing rfa": 2, "catch row with no tow": 17} and len(result.warnings) == 2
    by_length = indices(hauls, areas, catch="HLNoAtLngt * SubFactor", by="LngtClass", classes=5, **options)
    assert by_length.table["estimate"].sum() == pytest.approx(by_r[0], rel=1e-12) and len(by_length) == 25


@pytest.mark.usefixtures("unarranged_figures")
def test_datras_in_one_command(datras, command, tmp_path):
    hh, hl, areas, by_r = datras
    tables = [hh, areas, "--catches", hl, "--where", "HaulVal = 'V'", "--where", "HLNoAtLngt >= 0"]
    columns = [
        "--stratum",
        "rfa",
        "--tow",
        ",".join(TOW),
        "--catch",
        "HLNoAtLngt",
        "--subsampling",
        "SubFactor",
    ]
    hours = ["--distance", MINUTES, "--standard-distance", 60]
    assert command("survey", *tables, *columns, *hours, "--out", tmp_path)[0] == 0
    assert pl.read_csv(tmp_path / "index.csv")["estimate", "se"].row(0) == pytest.approx(by_r, rel=1e-12)
