"""One random logbook, with durations, dates, gaps and labels, gives the same fit from every format."""

import datetime
import gzip
import zipfile
from functools import partial

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.tables.formats import feather
from tests.checks import assert_close
from tests.tables.sheets import WRITERS
from tests.tables.test_sources import symbol

pytestmark = pytest.mark.filterwarnings(
    "error::fishpower.FishpowerWarning", "ignore:.* cannot be used and were dropped"
)

VESSELS = ["Anna", "Bert II", "L'Espoir", "Total Eclipse", "Sumatra"]
NOT_RECORDED = -9.0


def random_logbook(seed):
    """A catch is a number, a blank that means none, or NOT_RECORDED. Soak times run to three days."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(120, 180))
    minutes = rng.integers(30, 72 * 60, n)
    # Many fall on the first or last day of a year, where a slip of an hour would show.
    days = [
        datetime.date(int(year), 1, 1) + datetime.timedelta(int(day))
        for year, day in zip(rng.integers(2018, 2021, n), rng.choice([0, 45, 200, 364], n), strict=True)
    ]
    catch = np.round(minutes / 60 * rng.lognormal(2, 0.5, n), 2)
    table = pl.DataFrame(
        {
            "vessel": rng.choice(VESSELS, n),
            "stratum": rng.choice(["4b", "4c", "7d"], n),
            "landed": days,
            "soak": [datetime.timedelta(minutes=int(length)) for length in minutes],
            "catch": np.where(rng.random(n) < 0.05, NOT_RECORDED, catch),
        }
    )
    gaps = rng.random((table.width, n)) < np.array([[0.03], [0.03], [0.03], [0.03], [0.15]])
    gaps[:, -1] = False  # a last row with no label might be taken for totals
    return table.with_columns(
        column.set(pl.Series(rows), None) for column, rows in zip(table, gaps, strict=True)
    )


# Each writer returns the path, and whether the file itself declares that NOT_RECORDED is missing.


def write_text(table, folder, separator=",", pack=bytes):
    minutes = pl.col("soak").dt.total_minutes()
    clock = pl.format("{}:{}", minutes // 60, (minutes % 60).cast(pl.String).str.zfill(2))
    text = table.with_columns(soak=clock).write_csv(separator=separator, decimal_comma=separator == ";")
    (folder / "log").write_bytes(pack(text.encode()))
    return folder / "log", False


def write_by_polars(method, table, folder):
    getattr(table.cast({"vessel": pl.Categorical}), method)(folder / "log")
    return folder / "log", False


def write_by_pandas(method, table, folder):
    getattr(table.to_pandas().astype({"vessel": "category"}), method)(folder / "log")
    return folder / "log", False


def write_by_duckdb(table, folder):
    import duckdb

    with duckdb.connect() as base:
        base.register("hauls", table.to_arrow())
        base.sql(f"copy hauls to '{folder / 'log'}' (format parquet, partition_by (stratum))")
    return folder / "log", False


def write_zip(table, folder):
    with zipfile.ZipFile(folder / "log.zip", "w") as archive:
        archive.write(write_text(table[:50], folder)[0], "a.csv")
        archive.write(write_by_polars("write_ipc", table[50:90], folder)[0], "b.feather")
        archive.write(write_by_polars("write_parquet", table[90:], folder)[0], "c.parquet")
    return folder / "log.zip", False


def write_workbook(kind, table, folder):
    WRITERS[kind](folder / "log", {"Hauls": [table.columns, *table.rows()]})
    return folder / "log", False


def write_statistical(kind, table, folder):
    import pyreadstat

    is_spss = kind in ("sav", "zsav", "por")
    day_zero = datetime.date(1582, 10, 14) if is_spss else datetime.date(1960, 1, 1)
    days = pl.col("landed").cast(pl.Int64) - (day_zero - datetime.date(1970, 1, 1)).days
    numbers = table.with_columns(
        landed=days * (86_400.0 if is_spss else 1.0),
        soak=pl.col("soak").dt.total_seconds() * (1000.0 if kind == "dta" else 1.0),
    ).to_pandas()
    formats = {"dta": ("%tdDD/NN/CCYY", "%tcHH:MM"), "xport": ("DDMMYY10.", "TIME8.")}
    details = {
        "variable_format": dict(zip(["landed", "soak"], formats.get(kind, ("EDATE10", "TIME8")), strict=True))
    }
    is_declared = kind in ("sav", "zsav", "dta")
    if is_declared:
        numbers["vessel"] = numbers["vessel"].map({name: code for code, name in enumerate(VESSELS)})
        details["variable_value_labels"] = {"vessel": dict(enumerate(VESSELS))}
    if kind == "dta":
        numbers["catch"] = numbers["catch"].astype(object).where(numbers["catch"] != NOT_RECORDED, "a")
        details["missing_user_values"] = {"catch": ["a"]}
    elif is_declared:
        details |= {"missing_ranges": {"catch": [NOT_RECORDED]}, "compress": kind == "zsav"}
    if kind == "por":  # whose names are in capitals
        numbers = numbers.rename(columns=str.upper)
        details = {"variable_format": {"LANDED": "EDATE10", "SOAK": "TIME8"}}
    getattr(pyreadstat, f"write_{kind.removeprefix('z')}")(numbers, folder / "log", **details)
    return folder / "log", is_declared


def write_r(kind, file_format, table, folder):
    import rdata
    from rdata.conversion.to_r import build_r_list, convert_python_to_r_object

    numbers = table.with_columns(
        pl.col("vessel").replace_strict(VESSELS, range(1, len(VESSELS) + 1), return_dtype=pl.Int32),
        pl.col("landed").cast(pl.Int32).cast(pl.Float64),
        pl.col("soak").dt.total_minutes().cast(pl.Float64),
    ).to_pandas()
    numbers["vessel"] = numbers["vessel"].astype("Int32")
    numbers["stratum"] = numbers["stratum"].astype(object).where(numbers["stratum"].notna(), None)
    saved = rdata.conversion.convert_python_to_r_data(
        numbers if kind == "rds" else {"log": numbers}, file_type=kind
    )
    frame = saved.object if kind == "rds" else saved.object.value[0]
    for name, attributes in {
        "vessel": {"levels": VESSELS, "class": ["factor"]},
        "landed": {"class": ["Date"]},
        "soak": {"class": ["difftime"], "units": ["mins"]},
        "catch": {"class": ["haven_labelled_spss", "haven_labelled"], "na_values": [NOT_RECORDED]},
    }.items():
        column = frame.value[table.columns.index(name)]
        column.info.attributes = True
        column.attributes = build_r_list(
            [(symbol(key), convert_python_to_r_object(np.array(value))) for key, value in attributes.items()]
        )
    rdata.unparser.unparse_file(folder / "log", saved, file_type=kind, file_format=file_format)
    return folder / "log", True


FORMATS = {
    "csv": write_text,
    "csv with semicolons, in gzip": partial(write_text, separator=";", pack=gzip.compress),
    "parquet of polars": partial(write_by_polars, "write_parquet"),
    "parquet of pandas": partial(write_by_pandas, "to_parquet"),
    "parquet folder of duckdb": write_by_duckdb,
    "feather of polars": partial(write_by_polars, "write_ipc"),
    "feather of pandas": partial(write_by_pandas, "to_feather"),
    "feather without pyarrow": partial(write_by_polars, "write_ipc"),
    "zip": write_zip,
    **{kind: partial(write_workbook, kind) for kind in WRITERS},
    **{kind: partial(write_statistical, kind) for kind in ("sav", "zsav", "por", "dta", "xport")},
    "rds": partial(write_r, "rds", "xdr"),
    "rda": partial(write_r, "rda", "xdr"),
    "rda in ascii": partial(write_r, "rda", "ascii"),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_fit(tmp_path, monkeypatch, shrink_blocks, set_limits, name, seed):
    table = random_logbook(seed)
    plain = table.with_columns(
        year=pl.col("landed").dt.year(),
        soak=pl.col("soak").dt.total_minutes() / 60,
        catch=pl.col("catch").fill_null(0).replace(NOT_RECORDED, None),
    )
    expected = fp.fit(plain, year="year", effort="soak", family="poisson")

    path, is_declared = FORMATS[name](table, tmp_path)
    shrink_blocks()
    set_limits(statistical_rows=50)
    set_limits(feather_rows=50)
    if "without pyarrow" in name:
        monkeypatch.setattr(feather, "find_spec", lambda _: None)
    missing = None if is_declared else {"catch": NOT_RECORDED}
    source = fp.open_table(path, blank_as_zero="catch", missing=missing)
    found = fp.fit(source, year="year(landed)", effort="soak", family="poisson")

    assert sorted(found.dropped.values()) == sorted(expected.dropped.values())
    for table_of in (fp.Fit.index, fp.Fit.powers):
        assert table_of(found)["level"].to_list() == table_of(expected)["level"].to_list()
        assert_close(table_of(found)["estimate"], table_of(expected)["estimate"])
        assert_close(table_of(found)["se"], table_of(expected)["se"])
