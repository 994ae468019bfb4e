"""What people type into a table, and what would be lost or split without a word."""

import datetime
import warnings
import zipfile

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_same_fit
from tests.tables.rows import hauls, read, said
from tests.tables.sheets import WRITERS, Merged

pytestmark = pytest.mark.filterwarnings("error")


def save(path, rows, separator=","):
    if path.suffix[1:] in WRITERS:
        WRITERS[path.suffix[1:]](path, {"Notes": [["By the port"]], "Hauls": rows})
    else:
        path.write_text("\n".join(separator.join("" if c is None else str(c) for c in row) for row in rows))
    return path


@pytest.mark.parametrize(
    ("one", "other", "words"),
    [
        ("0101", "101", "leading zeros"),
        ("SH-007", "SH-7", "leading zeros"),
        ("Marie J.", "Marie J", "a final full stop"),
        ("ＡＢ１", "AB1", "the width of their letters"),
        ("ﾏﾙ", "マル", "the width of their letters"),
        ("marie.", "Marie", "letter case or a final full stop"),
    ],
)
def test_labels_that_are_nearly_alike_are_named(one, other, words):
    with pytest.warns(fp.FishpowerWarning, match=f"only in {words}, and are kept apart") as caught:
        assert read([{"v": [one, "x"]}, {"v": [other]}], ["v"])["v"] == [one, "x", other]
    assert repr(one) in str(caught[0].message) and repr(other) in str(caught[0].message)


@pytest.mark.parametrize(
    ("labels", "where", "is_warned"),
    [
        (["upper(v)"], (), False),
        (["lower(left(v, 1))"], "upper(v) != 'X'", False),
        (["upper(v)", "v"], (), True),
        (["upper(v)"], "v != 'x'", True),
        (["upper(if(v = 'ab', 'x', 'y'))"], (), True),
    ],
)
def test_labels_that_a_formula_joins_are_not_said_to_be_apart(labels, where, is_warned, recwarn):
    fp.open_table({"v": ["ab", "AB", "x"]}, where=where).read(labels, [])
    assert ["only in letter case" in str(warning.message) for warning in recwarn] == [True] * is_warned


def test_a_change_of_case_hides_no_other_difference():
    with pytest.warns(fp.FishpowerWarning, match="only in leading zeros"):
        fp.open_table({"v": ["a01", "A1"]}).read(["upper(v)"], [])


def test_blanks_are_noted_once_however_their_column_is_spelled():
    table = fp.open_table({"Cod": [1.0, None]}, blank_as_zero="cod", where="cod < 5")
    table.read([], ["cod"])
    assert sum("read as 0" in note for note in table.notes) == 1


def test_labels_that_only_look_alike_pass():
    labels = ["4.05", "4.5", "101", "11", "110", "1001", "0", "A.1", "A1"]
    assert read({"v": labels}, ["v"])["v"] == labels


def test_zeros_lost_in_a_typed_file_are_named(tmp_path):
    pl.DataFrame({"v": [101]}).write_parquet(tmp_path / "2.parquet")
    with pytest.warns(fp.FishpowerWarning, match="'0101' and '101'"):
        read([save(tmp_path / "1.csv", [["v"], ["0101"]]), tmp_path / "2.parquet"], ["v"])


@pytest.mark.parametrize(
    ("day", "words"),
    [(day, "a placeholder") for day in ("1899-12-30", "1900-01-01", "1970-01-01", "0001-01-01", "9999-12-31")]
    + [("2091-06-15", "far from the rest"), ("2002-06-15", "far from the rest")],
)
def test_dates_that_lie_apart_are_named(day, words):
    days = [f"{2018 + k % 4}-06-15" for k in range(40)] + [day] * 2
    for table in ({"d": days}, {"d": np.array(days, "datetime64[D]")}):
        with pytest.warns(fp.FishpowerWarning, match=f"{words}.* in 2 rows.*{day}.*between 2018 and 2021"):
            read(table, ["year(d)"])
        assert len(read(table, ["year(d)"], where="year(d) between 2018 and 2021")["year(d)"]) == 40


def test_a_long_or_broken_series_of_dates_passes():
    for years in (range(1895, 1975), [*range(1980, 1985), *range(2010, 2020)]):
        assert read({"d": [f"{year}-01-01" for year in years]}, ["year(d)"])["year(d)"] == list(years)


def test_durations_are_hours(tmp_path):
    import pandas as pd

    spans = [datetime.timedelta(hours=5.5), datetime.timedelta(hours=30, seconds=36), datetime.timedelta(0)]
    tables = [{"e": spans}, pd.DataFrame({"e": spans}), pl.DataFrame({"e": spans})]
    tables += [{"e": ["05:30", "30:00:36", "0"]}, {"e": ["5h30", "1 days 06:00:36", "00:00"]}]
    tables += [
        save(tmp_path / f"log.{kind}", [["v", "e"], *(["A", own] for own in spans)]) for kind in WRITERS
    ]
    for table in tables:
        source = fp.open_table(table)
        np.testing.assert_allclose(source.read([], ["e"]).numbers["e"], [5.5, 30.01, 0], rtol=1e-14)
        assert "durations in 'e' taken in hours" in source.notes
    for table in (clock := {"e": [datetime.time(5, 30)]}, pl.DataFrame(clock)):
        assert read(table, [], ["60 * e"])["60 * e"] == [330]
    with pytest.warns(fp.FishpowerWarning, match="5.30 is not 5:30"):
        read({"e": ["5:30", "5.30"]}, [], ["e"])
    with pytest.raises(fp.InputError, match="the text '5:75'"):
        read({"e": ["5:30", "5:75"]}, [], ["e"])
    with pytest.raises(fp.InputError, match="the text '2020-01-01'"):
        read(save(tmp_path / "log.xlsx", [["v", "e"], ["A", datetime.date(2020, 1, 1)]]), [], ["e"])


@pytest.mark.parametrize("kind", WRITERS)
def test_merged_cells_are_filled(tmp_path, kind):
    rows = [[Merged("Logbook", 1, 3)], [], [Merged("v", 2), Merged("Catch", 1, 2), None, "e"]]
    rows += [[None, "sole", "plaice", "hours fished"], [Merged("A", 3), 1, 1, Merged(2.5, 2)]]
    rows += [
        [None, 2, 1, None],
        [None, 3, 1, 4],
        [None, 4, 1, 4],
        ["B", 5, 1, 4],
        [Merged("Source: us", 1, 4)],
    ]
    source = fp.open_table(save(tmp_path / f"log.{kind}", [[None, *row] for row in rows]))
    assert read(source, ["v"], ["sole"]) == {"v": ["A", "A", "A", None, "B"], "sole": [1, 2, 3, 4, 5]}
    assert "merged cells of 'v' filled into 2 rows" in source.notes
    with pytest.warns(fp.FishpowerWarning, match="counts several times"):
        assert read(source, [], ["hours fished"])["hours fished"] == [2.5, 2.5, 4, 4, 4]


@pytest.mark.parametrize("kind", ["csv", *WRITERS])
def test_a_spreadsheets_errors_are_missing_and_never_zero(tmp_path, kind):
    path = save(tmp_path / f"log.{kind}", [["v", "c"], ["A", "#DIV/0!"], ["#REF!", 1], ["A", None], ["B", 2]])
    expected = {"v": ["A", None, "A", "B"], "c": [np.nan, 1, 0, 2]}
    np.testing.assert_equal(read(path, ["v"], ["c"], blank_as_zero="c", missing=[]), expected)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "labels",
    [
        lambda v, y: [None, v, y, "Total"],
        lambda v, y: [None, f"{v} Total", None, None],
        lambda v, y: [None, f"Total {v}", y, "A"],
        lambda v, y: ["Sous-total", v, y, "A"],
    ],
)
def test_subtotals_are_dropped(tmp_path, shrink_blocks, kind, labels):
    shrink_blocks()
    table = hauls(150).with_columns(pl.col("vessel").replace("V3", "Total Eclipse")).sort("vessel", "year")
    rows, groups = [["haul", *table.columns]], table.partition_by("vessel", "year")
    for group in groups:
        rows += [[1, *row] for row in group.rows()]
        rows.append([*labels(*group.row(0)[:2]), group["effort"].sum(), round(group["catch"].sum())])
    rows.append([None, "Grand Total", None, None, table["effort"].sum(), table["catch"].sum()])
    path = save(tmp_path / f"log.{kind}", rows)
    fit, clean = fp.fit(path, year="year"), fp.fit(table, year="year")
    assert_same_fit(fit, clean)
    np.testing.assert_allclose(fit.residuals(), clean.residuals(), atol=1e-10)
    assert fit.dropped == {} and "rows of totals dropped, the first at" in said(fit)
    assert len(read(path, [], ["catch"], totals_row="keep")["catch"]) == len(rows) - 1


def test_totals_that_are_wanted_or_do_not_add_up_are_kept(tmp_path):
    parts = [["landed", 5], ["discarded", 2], ["total", 7]]
    path = save(tmp_path / "log.csv", [["kind", "c"], *parts * 9])
    assert read(path, ["kind"], ["c"], where="kind = 'total'")["c"] == [7] * 9
    path = save(
        tmp_path / "log.csv", [["v", "c"], ["Total", 9], ["A", 4], ["B", 5], ["Total", 30], *[["A", 6]] * 5]
    )
    with pytest.warns(fp.FishpowerWarning, match="2 rows may hold totals.*line 2 "):
        assert len(read(path, ["v"], ["c"])["c"]) == 9
    for seed in range(20):
        table = hauls(60, seed).with_columns(pl.col("vessel").replace("V1", "Total"), effort=1)
        table.write_csv(path)
        with warnings.catch_warnings(action="ignore"):
            assert len(read(path, ["vessel"], ["catch", "effort"])["catch"]) == 60


@pytest.mark.parametrize("word", ["Total", "All", "(all)", "Ensemble"])
@pytest.mark.parametrize("left_out", ["East", "Baie de Somme", "Somme", "Total"])
def test_subtotals_are_found_whatever_a_condition_quotes(tmp_path, word, left_out):
    where = f"area != '{left_out}'"
    rows = [["vessel", "area", "catch"], ["Cleo", left_out, 0]]
    for area in ("North", "South", "West"):
        rows += [["Anna", area, 30], ["Bert", area, 45], [word, area, 75]]
    assert read(save(tmp_path / "log.csv", rows), ["vessel"], ["catch"], where=where)["catch"] == [30, 45] * 3


@pytest.mark.parametrize("port", ["Baie de Somme", "Somme", "All Saints", "Total Eclipse"])
@pytest.mark.parametrize("numbers", [["days"], ["catch", "days"]])
def test_one_coincidence_drops_no_trip(tmp_path, port, numbers):
    rows = [["port", "catch", "days"], ["Dieppe", 50, 1], ["Dieppe", 60, 1], [port, 45, 2]]
    path = save(tmp_path / "log.csv", [*rows, ["Dieppe", 55, 1], ["Dieppe", 70, 3]])
    with warnings.catch_warnings(action="ignore"):
        assert read(path, ["port"], numbers)["days"] == [1, 1, 2, 1, 3]


def test_a_last_trip_whose_days_add_up_is_kept(tmp_path):
    rows = [["vessel", "catch", "days"], ["Anna", 50, 1], ["Bert", 60, 1], ["Total Eclipse", 45, 2]]
    with pytest.warns(fp.FishpowerWarning, match="kept"):
        assert read(save(tmp_path / "log.csv", rows), ["vessel"], ["catch", "days"])["days"] == [1, 1, 2]


def test_real_trips_with_a_word_for_a_total_are_never_dropped(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(60):
        n = int(rng.integers(5, 30))
        ports = rng.choice(["Dieppe", "Somme", "Baie de Somme", "All"], n, p=[0.7, 0.1, 0.1, 0.1])
        trips = zip(ports, rng.integers(20, 99, n), rng.integers(1, 4, n), strict=True)
        path = save(tmp_path / "log.csv", [["port", "catch", "days"], *trips, ["Dieppe", 50, 1]])
        with warnings.catch_warnings(action="ignore"):
            assert len(read(path, ["port"], ["catch", "days"])["days"]) == n + 1


def test_one_subtotal_with_an_odd_name_is_dropped_on_two_sums(tmp_path):
    rows = [["vessel", "catch", "days"], ["A", 30, 1], ["B", 45, 2], ["Total flotte", 75, 3], ["A", 20, 1]]
    path = save(tmp_path / "log.csv", rows)
    assert read(path, ["vessel"], ["catch", "days"])["catch"] == [30, 45, 20]
    with pytest.warns(fp.FishpowerWarning, match="1 row may hold totals"):
        assert read(path, ["vessel"], ["catch"])["catch"] == [30, 45, 75, 20]


def test_subtotals_may_hold_means_and_keys_too(tmp_path):
    rows = [["vessel", "year", "depth", "catch"]]
    for year in (2020, 2021):
        rows += [["A", year, 100, 30], ["B", year, 140, 45], ["Total", year, 120, 75]]
    path = save(tmp_path / "log.csv", [*rows, ["A", 2022, 90, 20]])
    assert read(path, ["vessel"], ["year", "depth", "catch"])["catch"] == [30, 45, 30, 45, 20]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "xls"])
def test_a_negative_duration_keeps_its_sign(tmp_path, kind):
    soak = "-6:30" if kind == "csv" else -datetime.timedelta(hours=6.5)
    assert read(save(tmp_path / f"log.{kind}", [["v", "soak"], ["A", soak]]), [], ["soak"]) == {
        "soak": [-6.5]
    }


@pytest.mark.parametrize("stored", ["", 0, "ods"])
def test_a_formula_with_no_stored_result_is_missing_and_never_zero(tmp_path, stored):
    import xlsxwriter

    path = tmp_path / "log"
    rows = [["v", "c"], ["A", 10], ["B", None], ["C", None]]
    if stored == "ods":
        WRITERS["ods"](path, {"A": rows})
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        formula = b'<table:table-cell table:formula="of:=5+7"/>'
        parts["content.xml"] = parts["content.xml"].replace(b"<table:table-cell/>", formula, 1)
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
    else:
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for line, row in enumerate(rows):
                sheet.write_row(line, 0, row)
            sheet.write_formula(2, 1, "=5+7", None, stored)
    with pytest.warns(fp.FishpowerWarning, match="'c' has 1 formula with no stored result.* row 3 "):
        np.testing.assert_equal(read(path, [], ["c"], blank_as_zero="c")["c"], [10, np.nan, 0])


def test_the_stored_results_of_formulas_are_read(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(path := tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, "vAB")
        sheet.write(0, 1, "c")
        sheet.write_formula(1, 1, "=5+7", None, 12)
        sheet.write_formula(2, 1, "=5-5", None, 0)
    assert read(path, [], ["c"]) == {"c": [12, 0]}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("units", [[None, None, None, "h", "kg"], ["name", "yyyy", "code", "(min)", "[t]"]])
def test_a_row_of_units_is_skipped(tmp_path, kind, units):
    table = hauls(60)
    fit = fp.fit(save(tmp_path / f"log.{kind}", [table.columns, units, *table.rows()]), year="year")
    assert_same_fit(fit, fp.fit(table, year="year"))
    assert fit.dropped == {} and "2 skipped" in said(fit)
    with pytest.raises(fp.InputError, match="'x' at (line|row) 4 "):
        fp.fit(
            save(
                tmp_path / f"log.{kind}",
                [table.columns, units, table.row(0), ["V1", 2010, "A", 1, "x"], *table.rows()],
            )
        )


def test_a_first_haul_is_not_taken_for_units(tmp_path):
    for first in (["A", "lost"], ["A", "kg"]):
        with pytest.raises(fp.InputError, match="holds the text"):
            read(save(tmp_path / "log.csv", [["v", "c"], first, ["A", 1], ["B", 2]], ";"), ["v"], ["c"])


@pytest.mark.parametrize("separator", ["\t", " ", ",", ";"])
def test_row_names_without_quotes(tmp_path, separator):
    table = hauls(60)
    rows = [table.columns, *([3 * k + 1, *row] for k, row in enumerate(table.rows()))]
    fit = fp.fit(save(tmp_path / "log.txt", rows, separator), year="year")
    assert_same_fit(fit, fp.fit(table, year="year"))
    assert "row names" in said(fit)
