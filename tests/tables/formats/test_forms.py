"""Every form in which a logbook is saved gives the fit of the clean file, and the summary says how."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import pickle
import unicodedata

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit
from tests.tables.rows import said
from tests.tables.sheets import WRITERS

pytestmark = [pytest.mark.kernels, pytest.mark.filterwarnings("error")]

HEADER = ["vessel", "year", "stratum", "catch", "effort"]
VESSELS = ["Étoile", "Ægir", "Doña Inés", "Måløy", "Total Eclipse", "L'Espoir, II"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(5)
    return [
        [
            str(rng.choice(VESSELS)),
            int(rng.integers(2001, 2005)),
            str(rng.choice(["04", "5", "10"])),
            round(float(rng.lognormal(7, 1)), 2),
            round(float(rng.uniform(1, 9)), 3),
        ]
        for _ in range(240)
    ]


@pytest.fixture(scope="module")
def clean(rows):
    return fp.fit(pl.DataFrame(rows, HEADER, orient="row"), year="year")


def text(rows, separator=",", number=str, header=HEADER, end="\n", **dialect):
    out = io.StringIO()
    cells = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    csv.writer(out, delimiter=separator, lineterminator=end, **dialect).writerows([header, *cells])
    return out.getvalue()


def spelled(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def totals(rows, *labels):
    return [*rows, [*labels, *(round(sum(row[k] for row in rows), 3) for k in (3, 4))]]


def numbered(rows):
    return [[str(k), *row] for k, row in enumerate(rows, 1)]


def r_table(rows, separator):
    return text(numbered(rows), separator, lambda value: value, quoting=csv.QUOTE_NONNUMERIC)


def halves(rows, between):
    return text(rows[:100]) + between + text(rows[100:]).partition("\n")[2]


# name: (the file's content from the rows, words expected in the summary)
FORMS = {
    "clean": (text, "UTF-8"),
    "byte-order mark": (lambda r: text(r).encode("utf-8-sig"), "byte-order mark"),
    "utf-16": (lambda r: text(r, "\t", end="\r\n").encode("utf-16"), "UTF-16"),
    "utf-16 with no mark": (lambda r: text(r).encode("utf-16-be"), "UTF-16-BE"),
    "utf-32": (lambda r: text(r).encode("utf-32"), "UTF-32"),
    "windows-1252": (lambda r: text(r).encode("cp1252"), "Windows-1252"),
    "latin-1 in gzip": (lambda r: gzip.compress(text(r).encode("latin-1")), "gzip"),
    "decomposed": (lambda r: text(r[:99]) + unicodedata.normalize("NFD", text(r[99:])), "accents"),
    "crlf": (lambda r: text(r, end="\r\n"), ""),
    "cr": (lambda r: text(r, end="\r"), ""),
    "no last line end": (lambda r: text(r).rstrip(), ""),
    "dos end of file": (lambda r: text(r) + "\x1a", ""),
    "bzip2": (lambda r: bz2.compress(text(r).encode()), "bzip2"),
    "xz of utf-16": (lambda r: lzma.compress(text(r).encode("utf-16")), "xz"),
    "semicolon": (lambda r: text(r, ";"), "semicolon"),
    "tab": (lambda r: text(r, "\t"), "tab"),
    "pipe": (lambda r: text(r, "|"), "pipe"),
    "sep line": (lambda r: "sep=;\r\n" + text(r, ";"), "semicolon"),
    "decimal comma": (lambda r: text(r, ";", spelled("", ",")), "decimal comma"),
    "quoted decimal comma": (lambda r: text(r, ",", spelled("", ",")), "decimal comma"),
    "spaced thousands": (lambda r: text(r, ";", spelled(" ", ",")), "space between thousands"),
    "no-break thousands": (lambda r: text(r, ";", spelled("\xa0", ",")).encode("cp1252"), "space between"),
    "narrow thousands": (lambda r: text(r, "\t", spelled("\u202f", ",")), "space between"),
    "point thousands": (lambda r: text(r, ";", spelled(".", ",")), "point between thousands"),
    "comma thousands": (lambda r: text(r, ",", spelled(",", ".")), "comma between thousands"),
    "swiss thousands": (lambda r: text(r, ";", spelled("’", ".")), "apostrophe"),
    "grouped years": (
        lambda r: text([[v, f"{y:,}", *rest] for v, y, *rest in r], ",", spelled(",", ".")),
        "comma between",
    ),
    "exponents": (lambda r: text(r, number="{:+.8E}".format), ""),
    "all quoted": (lambda r: text(r, quoting=csv.QUOTE_ALL), ""),
    "title": (lambda r: "Journal de pêche, 2001 à 2004\n\n" + text(r), "line 3"),
    "padded title": (lambda r: "Logbook;;;;\nBy;me;on;2020-01-01;\n;;;;\n" + text(r, ";"), "line 4"),
    "comments": (lambda r: "# a, b, c, d, e, f, g\n" * 300 + halves(r, "# checked\n"), "1 comment line"),
    "blank rows": (lambda r: halves(r, "\n  \n,,,,\n") + ",,,,\n" * 50, "3 blank lines"),
    "header again": (lambda r: text(r[:99]) + text(r[99:]), "1 repeated header"),
    "empty columns": (lambda r: text(r).replace("\n", ",,\n"), "2 columns with no name"),
    "separator ends each row": (lambda r: text([[*row, ""] for row in r]), ""),
    "separator ends the header": (lambda r: text(r, header=[*HEADER, ""]), "no name"),
    "write.csv": (lambda r: text(numbered(r), header=["", *HEADER]), "no name"),
    "write.table": (lambda r: r_table(r, " "), "row names"),
    "write.table with tabs": (lambda r: r_table(r, "\t"), "row names"),
    "names": (lambda r: text(r, header=[" Vessel", "YEAR ", "Stratum\xa0", "Catch", "effort"]), "'YEAR'"),
    "spaces": (lambda r: text([[" " * (k % 3) + v + " ", *rest] for k, (v, *rest) in enumerate(r)]), "trim"),
    "years as floats": (
        lambda r: text([[v, y + 0.0 if k % 2 else y, *rest] for k, (v, y, *rest) in enumerate(r)]),
        "",
    ),
    "years with a comma": (lambda r: text([[v, y + 0.0, *x] for v, y, *x in r], ";", spelled("", ",")), ""),
    "zeros kept by a formula": (lambda r: text([[v, y, f'="{s}"', *rest] for v, y, s, *rest in r]), ""),
    "remarks of several lines": (
        lambda r: text([[*row, 'torn\n"net", 6" mesh'] for row in r], header=[*HEADER, "remark"]),
        "several lines",
    ),
    "totals": (lambda r: text(totals(r, "Total", "", "")), "totals row at line 242"),
    "totals in full": (lambda r: text(totals(r, "TOTAL FLOTTE", "tous", "tous")), "totals row"),
    "totals with no word": (lambda r: text(totals(r, "", "", "")), "totals row"),
    "short totals": (lambda r: text([*r, ["Totalt", 5.5]]), "totals row"),
    "totals and notes": (
        lambda r: text(totals(r, "", "Sum", ""), ";") + ";;;;\nKilde: Fiskeridirektoratet;;;;\n(240 rows)\n",
        "2 notes at the foot",
    ),
}


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_like(fit, clean):
    assert_same_fit(fit, clean)
    for term in ("vessel", "year", "stratum"):
        assert fit.effects(term)["level"].to_list() == clean.effects(term)["level"].to_list()
    assert_close(fit.residuals(), clean.residuals())  # a second pass reads the same rows


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_fit(rows, clean, tmp_path, form):
    content, words = FORMS[form]
    fit = fp.fit(save(tmp_path / "log.csv", content(rows)), year="year")
    assert_like(fit, clean)
    assert fit.dropped == {} and words in said(fit)


@pytest.mark.parametrize("form", FORMS)
def test_blocks_may_end_anywhere(rows, tmp_path, shrink_blocks, form):
    shrink_blocks()
    source = fp.open_table(save(tmp_path / "log.csv", FORMS[form][0](rows)))
    found = source.read(HEADER[:3], HEADER[3:], threads=2)
    columns = [own.levels[own.codes.levels()] for own in found.labels.values()] + [*found.numbers.values()]
    assert [list(row) for row in zip(*columns, strict=True)] == rows


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "NULL", "N/A", "#N/A", ".", "-"])
def test_missing_values(rows, clean, tmp_path, cell):
    gaps = [[cell, 2001, "5", 1.5, 1.5], ["Ægir", 2001, "5", cell, 1.5], ["Ægir", cell, "5", 1.5, 1.5]]
    fit = fp.fit(save(tmp_path / "log.csv", text(gaps + rows)), year="year")
    assert_like(fit, clean)
    assert fit.dropped == {"missing vessel": 1, "missing catch": 1, "missing year": 1}
    assert (f"taken as missing in 'vessel': {cell!r}" in said(fit)) == bool(cell)


@pytest.mark.parametrize("suffix", WRITERS)
def test_workbooks(rows, clean, tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    typed = [
        [*row[:3], str(row[3]).replace(".", ",") if k % 7 else row[3], row[4]] for k, row in enumerate(rows)
    ]
    untidy = [[], ["Logbook"], HEADER, *typed[:9], [], *typed[9:], totals(rows, "Total", None, None)[-1]]
    WRITERS[suffix](path, {"Read me": [["Hauls of 2001 to 2004"]], "Hauls": [*untidy, [], ["By the port"]]})
    fit = fp.fit(path, year="year")
    assert_like(fit, clean)
    assert all(words in said(fit) for words in ("sheet 'Hauls'", "row 3", "totals row at row 245", "1 note"))

    WRITERS[suffix](path, {"Other": [HEADER, *rows[:50]], "Hauls": [HEADER, *rows]})
    with pytest.raises(fp.InputError, match=r"Other, Hauls.*sheet='Other' \(--sheet Other\)"):
        fp.fit(path)
    for sheet in ("hauls", 2, "2"):
        assert_like(fp.fit(fp.open_table(path, sheet=sheet), year="year"), clean)
    with pytest.raises(fp.InputError, match="Did you mean 'Hauls'"):
        fp.open_table(path, sheet="Haul")


def test_several_files_in_several_forms_are_one_logbook(rows, clean, tmp_path):
    backwards = text([row[::-1] for row in rows[60:120]], ";", spelled(".", ","), header=HEADER[::-1])
    paths = [save(tmp_path / "1.csv", text(totals(rows[:60], "Total", "", "")))]
    paths += [save(tmp_path / "2.txt", backwards.encode("cp1252")), tmp_path / "3.xlsx", tmp_path / "4.pq"]
    WRITERS["xlsx"](paths[2], {"Hauls": [HEADER, *rows[120:180]]})
    pl.DataFrame(rows[180:], HEADER, orient="row").write_parquet(paths[3])
    for data in (paths, tmp_path / "*", str(tmp_path / "[1-4].*")):
        source = fp.open_table(data)
        fit = fp.fit(source, year="year")
        assert_like(fit, clean)
        assert source.paths == paths and "2.txt: decimal comma" in said(fit)
        assert pickle.loads(pickle.dumps(source)).read([], ["catch"]).n_rows == len(rows)
    with pytest.raises(fp.InputError, match="twice"):
        fp.open_table([paths[0], tmp_path / "*.csv"])
    with pytest.raises(fp.InputError, match=r"no column 'effort' in 5\.csv"):
        fp.fit([*paths, save(tmp_path / "5.csv", "vessel,stratum,catch\nA,1,2\n")])


MONTHS = "janv. févr. mars avril mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
DATES = {
    "iso": str,
    "iso with a time": lambda day: f"{day}T23:30:00+02:00",
    "day first": lambda day: f"{day:%d/%m/%Y}",
    "day first with a time": lambda day: f"{day:%d.%m.%Y} 6:05",
    "month first": lambda day: f"{day.month}/{day.day}/{day.year} 11:15 PM",
    "two-digit years": lambda day: f"{day:%d/%m/%y}",
    "packed": lambda day: f"{day:%Y%m%d}",
    "oracle": lambda day: f"{day:%d-%b-%y}".upper(),
    "american": lambda day: f"{day:%B %d, %Y}",
    "french": lambda day: f"{day.day} {MONTHS[day.month - 1]} {day.year}",
    "year and month": lambda day: f"{day:%Y-%m}",
    "day numbers": lambda day: (day - datetime.date(1899, 12, 30)).days + 0.75,
}


@pytest.fixture(scope="module")
def dated(rows):
    rng = np.random.default_rng(6)
    days = [datetime.date(row[1], 1, 1) + datetime.timedelta(int(rng.integers(365))) for row in rows]
    return pl.DataFrame(rows, HEADER, orient="row").with_columns(Date=pl.Series(days))


def assert_dates_are_read(data, dated):
    source = fp.open_table(data)
    found = source.read(["year(date)", "Quarter( Date )"], ["month(date)"])
    for labels, part in zip(found.labels.values(), ("year", "quarter"), strict=True):
        assert labels.levels[labels.codes.levels()].tolist() == getattr(dated["Date"].dt, part)().to_list()
    assert found.numbers["month(date)"].tolist() == dated["Date"].dt.month().to_list()
    explicit = dated.with_columns(quarter=pl.col("Date").dt.quarter())
    assert_same_fit(
        fp.fit(source, year="year(date)", stratum=["stratum", "quarter(date)"]),
        fp.fit(explicit, year="year", stratum=["stratum", "quarter"]),
    )


@pytest.mark.parametrize("form", DATES)
def test_dates_as_text(dated, tmp_path, form):
    written = dated.with_columns(Date=pl.Series([DATES[form](day) for day in dated["Date"]]))
    written.write_csv(tmp_path / "log.csv")
    assert_dates_are_read(tmp_path / "log.csv", dated)
    assert_dates_are_read(written, dated)


def test_dates_as_dates(dated, tmp_path):
    # Just after midnight in Auckland it is still the day before in UTC.
    zoned = dated.with_columns(pl.col("Date").cast(pl.Datetime).dt.replace_time_zone("Pacific/Auckland"))
    zoned.write_parquet(tmp_path / "log.parquet")
    tables = [dated, dated.to_pandas(), dated.to_dict(as_series=False), zoned, zoned.to_pandas()]
    tables += [table.to_pandas(use_pyarrow_extension_array=True) for table in (dated, zoned)]
    for suffix, write in WRITERS.items():
        write(tmp_path / f"log.{suffix}", {"Hauls": [dated.columns, *dated.rows()]})
    assert (dated["Date"].dt.day() == 1).any()
    for data in [*tables, zoned.to_arrow(), zoned.lazy(), *tmp_path.iterdir()]:
        assert_dates_are_read(data, dated)


def test_tables_in_memory_may_be_untidy_too(rows, clean):
    table = pl.DataFrame(rows, [" Vessel ", "YEAR", "stratum", "catch", "effort"], orient="row")
    table = table.with_columns(
        pl.col(" Vessel ") + pl.Series([" ", ""] * 120), pl.col("catch").cast(str).str.replace(r"\.", ",")
    )
    for data in (table, table.to_dict(as_series=False), [table[:99], table[99:]]):
        assert_like(fp.fit(data, year="year"), clean)


@pytest.mark.parametrize(
    ("name", "labels", "numbers"),
    [
        ("mexico_pelagic_landings.csv", ["vessel", "year", "month"], ["days_at_sea", "catch"]),
        ("wcpfc_longline_flag_year.csv.gz", ["yy", "flag_id", "cwp_grid"], ["hhooks", "yft_c", "oth_n"]),
        ("norway_redfish_hauls.csv", ["vessel", "main_area", "gear"], ["duration_min", "redfish_kg"]),
        ("bc_trawl_1996_2007.csv", ["vessel", "date"], ["depth_m", "ocean_perch_kg"]),
    ],
)
def test_real_logbooks_read_as_polars_reads_them(reference, name, labels, numbers):
    expected = pl.read_csv(reference / "data" / name, infer_schema=False, null_values=["NA", ""])
    found = fp.open_table(reference / "data" / name).read(labels, numbers, threads=2)
    for column, (codes, levels, missing) in found.labels.items():
        texts = levels.astype(str).astype(object)[codes.levels()]
        assert (texts if missing is None else np.where(missing, None, texts)).tolist() == [*expected[column]]
    for column, values in found.numbers.items():
        np.testing.assert_array_equal(values, expected[column].cast(float))
