"""What the reader refuses to guess, what it finds far down a file, and its limits."""

import argparse
import gzip
import zipfile

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fishpower as fp
from fishpower.cli import _flags, _reading
from fishpower.tables.formats import csv_dialect
from tests.tables.rows import lists
from tests.tables.sheets import WRITERS, write_xlsx

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("error")]

# Longer than the head from which the layout is taken.
MANY = 2 * csv_dialect.HEAD_ROWS


@pytest.fixture
def read(tmp_path, shrink_blocks, set_limits):
    """Read labels and numbers, named in that order, from a file's content. Missing labels come as None."""
    shrink_blocks()
    set_limits(head_bytes=256)

    def columns(content, labels=("v",), numbers=("c",), **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = fp.open_table(path, **options)
        passes = [lists(source.read(labels, numbers, threads)) for threads in (2, 1)]
        np.testing.assert_equal(*passes)
        columns.notes = " ".join(source.notes)
        return passes[0]

    return columns


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("v,c\nA,1\n\nB,12 kg\n", r"'c' holds the text '12 kg' at line 4 of log\.csv"),
        ('Title\nv,c\n"A\nB",1\nB,<5\n', r"'c' holds the text '<5' at line 5 of log\.csv"),
        ("v,c\n" + "A,1\r\n" * MANY + "B,1_0\n", f"'1_0' at line {MANY + 2} "),
        ("v,c,e\n" + "A,1,1\n" * MANY + "B,1\nA,1,1\n", rf"line {MANY + 2} of log\.csv is ragged.*'e'"),
        ("v,c,e\nA,1,1\nA,1,1\nB,1", "line 4 .* ragged"),
        ("v,c,e\nA,1,1\nA,1,1\nMarie Jean", "line 4 .* ragged"),
        ("v,c,e\nA,1,1\nA,1,1\nA,1,5,1\nB,1\n", "line 4 .* ragged.*'e'"),
        ("v,c,note\nA,1,\nA,1,\nA,1,5,\nB,1,\n", "line 4 .* ragged"),
        ("v,c\n1,2,5\n2,3,5\n3,4,5\n", "line 2 .* ragged"),
        ("v,c,e,c \nA,1,2,3\n", r"line 1 of log\.csv has the duplicate name 'c', in columns 2 and 4"),
        ("V,v ,C, C\u00a0,e\nA,B,1,2,3\n", "duplicate name 'C'"),
        ('v,c\nA,1\n"B,2\nC,3\n"D,4\nE,5\n', "quote opens a cell on line 3 "),
        ('v,c\nA,1\nB,"2\n' + "C,3\n" * MANY, "quote opens a cell on line 3 "),
        ("v;c\nA;1,234\nB;12\n", r"'1,234' at line 2 .* ambiguous.*decimal=',' \(--decimal comma\)"),
        ("v;c\nA;1.234\nB;12\n", "ambiguous"),
        ('v,c\nA,"1,234"\nB,12\n', "ambiguous"),
        ("v;c\n" + "A;2,5\n" * MANY + "B;1.234\n", r"ambiguous.*thousands='\.' \(--thousands point\)"),
        ("v;c\n" + "A;2,5\n" * MANY + "B;1.5\n", f"'1.5' at line {MANY + 2} .* decimal comma"),
        ("v;c\n" + "A;2.5\n" * MANY + "B;1.234,5\n", "decimal point"),
        ("v;c\nA;12,34,5\n", "the text"),
        ("v,c\nA,1\nВолна,2\n".encode("cp1251"), r"line 3 .*encoding=.*--encoding"),
        ("v,c\nA,1\nPêcheur,2\n".encode("cp850"), "line 3 .*--encoding"),
        ("v,c\nA,1\nDoña".encode() + b"\xe9,2\n", "line 3 .* neither UTF-8"),
        (b"v,c\nA\0,1\n", "Line 2 .* NUL"),
        (b"\xef\xbb\xbfv,c\nA,1\n\xe9,2\n", "line 3 .* not UTF-8"),
        ("v,c\nA,1\n".encode("utf-16") + b"\x00\xd8A\x00", "Line 3 .* encoding"),
        (gzip.compress(b"v,c\n" + b"A,1\n" * 9999)[:-9], "cannot be read"),
        ("v,c\nA,1\nB,2\nB,2\nTotal,4\n", r"line 5 .*totals_row='drop' \(--totals-row drop\)"),
        ("v,c\n" + "A,2\n" * 20 + "Flotte,40\n", "may hold totals"),
    ],
    ids=lambda value: "",
)
def test_refusals_name_the_place_and_the_remedy(read, content, message):
    with pytest.raises(fp.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "labels", "numbers"),
    [
        ("v;c\nA;1,234\n", {"decimal": ","}, ["A"], [1.234]),
        ("v;c\nA;1,234\n", {"decimal": "point"}, ["A"], [1234]),
        ("v;c\nA;1,234\n", {"thousands": ","}, ["A"], [1234]),
        ("v;c\nA;1,234\n", {"thousands": "none"}, ["A"], [1.234]),
        ("v,c\nA,1.234\n", {}, ["A"], [1.234]),
        ("v,c\nA,1.234\n", {"thousands": "."}, ["A"], [1234]),
        ("v:c\nA:1\n", {"separator": ":"}, ["A"], [1]),
        ("a,b,c\nv,c,7\nA,1,2\n", {"header_line": 2}, ["A"], [1]),
        ("v,c\nВолна,2\n".encode("cp1251"), {"encoding": "cp1251"}, ["Волна"], [2]),
        ("v|c\nポ丸|2\n".encode("shift_jis"), {"encoding": "shift_jis"}, ["ポ丸"], [2]),
        ("v,c\nNA,1\nZA,NA\n", {}, [None, "ZA"], [1, np.nan]),
        ("v,c\nNA,1\n,NA\n", {"missing": []}, ["NA", None], [1, np.nan]),
        ("v,c\nNA,-999.0\n?,?\n", {"missing": [-999, "?", ""]}, ["NA", None], [np.nan, np.nan]),
        ("v,c\nA,1\nB,2\nTotal,3\n", {"totals_row": "keep"}, ["A", "B", "Total"], [1, 2, 3]),
        ("v,c\nA,1\nB,2\nMean,n.a.\n", {"totals_row": "drop"}, ["A", "B"], [1, 2]),
        ("c,v\n1,A\n2,B\nTotal,\n", {}, ["A", "B"], [1, 2]),
        ("v,c\nA,1\nB,2\nC,3\n", {}, ["A", "B", "C"], [1, 2, 3]),
        ("v,c\nTotal,1\nB,2\nTotal,3\n", {}, ["Total", "B", "Total"], [1, 2, 3]),
        ("v,c\nA,1\nB,2\nSumatra,3\n", {}, ["A", "B", "Sumatra"], [1, 2, 3]),
        ("v,c\nA,1\nB,2\nTotal Eclipse,9\n", {}, ["A", "B", "Total Eclipse"], [1, 2, 9]),
        ("v,c,kind\nA,1,total\nB,2,total\nC,3,total\n", {}, ["A", "B", "C"], [1, 2, 3]),
        ("v,c\n#1,1\n#2,2\n", {}, ["#1", "#2"], [1, 2]),
        ('v,c\n6" mesh,1\n"Big" Boat,2\n', {}, ['6" mesh', '"Big" Boat'], [1, 2]),
    ],
    ids=lambda value: "",
)
def test_overrides_and_near_misses(read, content, options, labels, numbers):
    np.testing.assert_equal(read(content, **options), {"v": labels, "c": numbers})


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        ("7;1", "7;2.5", [7, 1, 7, 2.5]),
        ("7;1", "7;2,5", [7, 1, 7, 2.5]),
        ("7;1,234", "7;2,5", [7, 1.234, 7, 2.5]),
        ("7;1,234", "7;1,234.5", [7, 1234, 7, 1234.5]),
        ("7,1.234", '7,"1.234,5"', [7, 1234, 7, 1234.5]),
        ("7;1", "08;1", ["7", 1, "08", 1]),
        ("7;1", "Måløy;1", ["7", 1, "Måløy", 1]),
    ],
)
def test_the_last_row_can_change_how_the_first_is_read(read, first, last, expected):
    found = read((f"v{first[1]}c\n" + f"{first}\n" * MANY + last).encode("cp1252"))
    assert [found[column][row] for row in (0, -1) for column in "vc"] == expected


def test_a_last_haul_that_looks_like_totals_is_kept_with_a_warning(read):
    with pytest.warns(fp.FishpowerWarning, match="line 22 .* kept"):
        assert read("v,c\n" + "A,2\n" * 20 + "A,40\n")["c"][-1] == 40
    with pytest.warns(fp.FishpowerWarning, match="line 4 .* kept"):
        assert read("v,s,c\nA,1,2\nB,1,7\nTotal,1,3\n", labels=["v", "s"])["v"][-1] == "Total"


def test_labels_in_another_case_stay_apart_with_a_warning(read):
    with pytest.warns(fp.FishpowerWarning, match="'MARIE' and 'Marie'"):
        assert set(read("v,c\n" + "Marie,1\n" * MANY + "MARIE,1\n")["v"]) == {"Marie", "MARIE"}


def test_files_joined_in_two_encodings_are_read_with_a_warning(read):
    with pytest.warns(fp.FishpowerWarning, match="two encodings"):
        assert read("v,c\nÆgir,1\n".encode() + "Ægir,1\n".encode("cp1252"))["v"] == ["Ægir", "Ægir"]


def test_a_duplicate_name_that_is_not_used_only_warns(read):
    with pytest.warns(fp.FishpowerWarning, match="duplicate name 'id'"):
        assert read("id,v,id,c\n1,A,2,3\n")["c"] == [3]


def test_the_order_of_dates_comes_from_the_whole_file(read):
    def months(last, **options):
        return read("d,c\n" + "03/04/2020,1\n" * MANY + f"{last},1\n", ["month(d)"], **options)["month(d)"]

    assert months("13/04/2020")[0] == 4 and "day first" in read.notes
    assert months("04/13/2020")[0] == 3 and "month first" in read.notes
    assert months("", date_order="dmy")[-2:] == [4, None]
    with pytest.raises(
        fp.InputError, match=r"'03/04/2020' at line 2 .*date_order='dmy' \(--date-order dmy\)"
    ):
        months("05/04/2020")
    with pytest.raises(fp.InputError, match=f"'04/13/2020' at line {MANY + 3} .* day first"):
        months("13/04/2020,1\n04/13/2020")
    with pytest.raises(fp.InputError, match="'13/04/2020' .* month first, as given"):
        months("13/04/2020", date_order="mdy")
    for cell in ("31/02/2020", "soon", "2004", "2004.5"):
        with pytest.raises(fp.InputError, match=f"{cell}' at line {MANY + 2} "):
            months(cell, date_order="dmy")
    assert read("d,c\n03/04/2020,1\n", ["year(d)"])["year(d)"] == [2020]  # the same in either order
    assert read("d,c\n366,1\n", ["year(d)"], date_order="excel-1904")["year(d)"] == [1905]
    assert read("d,year(d),c\n2020-01-01,7,1\n", ["year(d)"])["year(d)"] == [7]


def test_dates_that_cannot_be_reread_are_not_guessed():
    tables = [{"d": ["03/04/2020"]}, {"d": ["13/04/2020"]}]
    assert fp.open_table(tables).read(["month(d)"], []).labels["month(d)"].levels.tolist() == [4]
    with pytest.raises(fp.InputError, match="date_order"):
        fp.open_table(iter(tables)).read(["month(d)"], [])


def test_a_missing_code_applies_to_typed_columns_too():
    table = {"v": [1, -999, 2], "s": ["NA", "x", "?"], "c": [1.0, 2.0, -999.0]}
    found = lists(fp.open_table(table, missing=[-999, "?"]).read(["v", "s"], ["c"]))
    np.testing.assert_equal(found, {"v": [1, None, 2], "s": ["NA", "x", None], "c": [1, 2, np.nan]})


def test_numbers_are_rounded_as_python_rounds_them(tmp_path):
    rng = np.random.default_rng(0)
    cells = [repr(float(value)) for value in rng.normal(size=30_000) * 10.0 ** rng.integers(-30, 30, 30_000)]
    cells += [f"{a}.{b}" for a, b in rng.integers(0, 10**9, (30_000, 2))]
    cells += [f"{2**52 + k}.5" for k in range(50)]  # exact ties
    cells += ["0." + "0" * 30 + "7", "9" * 40, "1e400", "-0", "5.", ".5", "+5", " 7 ", '"8"', "1E5", "1e-007"]
    (tmp_path / "log.csv").write_text("\n".join(["c", *cells]))
    found = fp.open_table(tmp_path / "log.csv", totals_row="keep").read([], ["c"]).numbers["c"]
    assert found.tolist() == [float(cell.strip('"')) for cell in cells]


@given(st.lists(st.none() | st.text("abé", max_size=20), min_size=3), st.integers(0, 2))
def test_polars_text_is_coded_like_a_list(texts, start):
    series = pl.concat([pl.Series(texts[:2], dtype=str), pl.Series(texts[2:], dtype=str)])[start:]
    found = lists(fp.open_table({"v": series}).read(["v"], []))
    assert found["v"] == [text or None for text in texts[start:]]


@pytest.mark.parametrize("suffix", WRITERS)
def test_workbooks_keep_precision_and_name_the_row(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    WRITERS[suffix](path, {"A": [["v", "c"], ["05", 1e-7 / 3], [4, "1.234,5"], [4, "1.234"], [4, 1.234]]})
    assert lists(fp.open_table(path).read(["v"], ["c"])) == {
        "v": ["05", "4", "4", "4"],
        "c": [pytest.approx(1e-7 / 3, rel=1e-15, abs=0), 1234.5, 1234, 1.234],
    }
    WRITERS[suffix](path, {"A": [[], [None, "v", "c"], [], [None, "B", "12 kg"], [None, "B", 1]]})
    with pytest.raises(fp.InputError, match=f"'12 kg' at row 4 of sheet 'A' in log.{suffix}"):
        fp.open_table(path).read(["v"], ["c"])


def test_limits(tmp_path, set_limits):
    def refusal(content):
        if content is not None:
            path.write_bytes(content)
        with pytest.raises(fp.InputError, match="limit") as caught:
            fp.open_table(path).read(["v"], ["c"])
        return str(caught.value)

    path = tmp_path / "log"
    long = b"x" * (csv_dialect.LONGEST_LINE + 1)
    assert "Line 1 " in refusal(gzip.compress(20 * long, 1))
    for times in (1, 9):
        assert "Line 30002 " in refusal(b"v,c\n" + b"A,1\n" * 30_000 + times * long + b",1\nA,1\n")
    assert "10,002 columns" in refusal(b"v,c" + b",x" * csv_dialect.MAX_COLUMNS + b"\n")
    write_xlsx(path, {"A": [["v", "c"], *[[]] * 9000, [None] * 16_000 + [1]]})
    assert "16,001 columns" in refusal(None)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "content.xml",
            '<table:table-row table:number-rows-repeated="999999">'
            '<table:table-cell table:number-columns-repeated="999" office:value="1"/>',
        )
    assert "999,999 rows" in refusal(None)
    set_limits(workbook_bytes=99)
    assert "unpacks" in refusal(None)


def test_labels_without_end_do_not_pile_up(tmp_path, shrink_blocks, set_limits):
    shrink_blocks()
    set_limits(labels_kept=50)
    (tmp_path / "log.csv").write_text("v\n" + "\n".join(f"haul{k}" for k in range(5000)))
    batches = list(fp.open_table(tmp_path / "log.csv").batches(["v"], []))
    assert sum(batch.n_rows for batch in batches) == 5000
    assert max(len(batch.labels["v"].levels) for batch in batches) < 200


@pytest.mark.parametrize(("n_rows", "group"), [(39, 25), (40, 25), (41, 25), (120, 25), (500, 500)])
def test_parquet_is_read_in_slices(tmp_path, shrink_blocks, set_limits, n_rows, group):
    shrink_blocks()
    set_limits(small_parquet_bytes=0)
    pl.DataFrame({"^c.*$": range(n_rows)}).write_parquet(tmp_path / "log.pq", row_group_size=group)
    batches = list(fp.open_table(tmp_path / "log.pq").batches([], ["^c.*$"]))
    assert max(batch.n_rows for batch in batches) <= 40
    assert np.concatenate([batch.numbers["^c.*$"] for batch in batches]).tolist() == list(range(n_rows))


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "base64"},
        {"encoding": 8},
        {"separator": "ab"},
        {"separator": "7"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": "comma"},
        {"header_line": 0},
        {"header_line": 9},
        {"missing": [None]},
        {"sheet": 0},
        {"date_order": "french"},
        {"totals_row": True},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(fp.InputError, match=next(iter(options))):
        read("v,c\nA,1\n", **options)


def test_options_that_would_do_nothing_are_refused():
    with pytest.raises(fp.InputError, match="sheet applies to files"):
        fp.open_table({"c": [1]}, sheet=1)
    with pytest.raises(fp.InputError, match="open already"):
        fp.open_table(fp.open_table({"c": [1]}), decimal=",")


def test_every_flag_reaches_the_reader(tmp_path):
    content = "a\tb\tc\td\nv\tc\tday\nNA\t1.234\t03/04/2020\nŁ\t?\t03/04/2020\nx\t1\t03/04/2020\n"
    (tmp_path / "log.txt").write_bytes(content.encode("cp1250"))
    parser = argparse.ArgumentParser()
    _flags.add_flags(parser, [_reading.READING])
    flags = "--encoding cp1250 --separator tab --decimal comma --thousands point --header-line 2"
    flags += " --missing-value ? --missing-value= --sheet 1 --date-order mdy --totals-row drop"
    source = _reading.opened([tmp_path / "log.txt"], parser.parse_args(flags.split()))
    expected = {"v": ["NA", "Ł"], "month(day)": [3, 3], "c": [1234, np.nan]}
    np.testing.assert_equal(lists(source.read(["v", "month(day)"], ["c"])), expected)
