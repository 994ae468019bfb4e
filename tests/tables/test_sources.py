"""R, SAS, SPSS and Stata files, archives, folders, streams, and lazy and Dask tables."""

import datetime
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit
from tests.tables.rows import hauls, read, said
from tests.tables.sheets import write_xlsx

pytestmark = pytest.mark.filterwarnings("error::fishpower.FishpowerWarning")

TABLE = hauls()


@pytest.fixture(scope="module")
def clean():
    return fp.fit(TABLE, year="year")


def assert_like(data, clean):
    fit = fp.fit(data, year="year")
    assert_same_fit(fit, clean)
    assert list(fit.index()["level"]) == clean.index()["level"].to_list()
    assert_close(fit.index(se="robust")["se"], clean.index(se="robust")["se"])
    return pickle.loads(pickle.dumps(fit))


def for_r(table):
    return table.to_pandas().astype({"vessel": object, "stratum": object})


@pytest.mark.parametrize("compression", ["gzip", "xz", None])
def test_r_files(tmp_path, clean, compression):
    import rdata

    rdata.write_rds(tmp_path / "log.rds", for_r(TABLE), compression=compression)
    assert "R's data frame" in said(assert_like(tmp_path / "log.rds", clean))
    path = tmp_path / "log.RData"
    rdata.write_rda(path, {"n": 3, "few": for_r(TABLE[:9]), "hauls": for_r(TABLE)}, compression=compression)
    assert_like(fp.open_table(path, sheet="hauls"), clean)
    with pytest.raises(fp.InputError, match=r"several data frames: few, hauls.*--sheet few"):
        fp.open_table(path)
    rdata.write_rda(path, {"n": 3})
    with pytest.raises(fp.InputError, match="no data frame"):
        fp.open_table(path)


def test_the_classes_of_r(tmp_path):
    import pandas as pd
    import rdata
    from rdata.conversion.to_r import build_r_list, convert_python_to_r_object

    table = {
        "id": [1, 2, 3],
        "flag": pd.Series(["NA", None, "Æ"], dtype=object),
        "ok": pd.array([True, None, False]),
    }
    table |= {
        "year": pd.array([2, 1, None], "Int32"),
        "size": pd.Categorical.from_codes([0, 1, 0], pd.Index(["s", "l"], object)),
    }
    table |= {"day": [18627, 18628, np.nan], "at": [1577797200.0] * 3, "tow": [90, 30, np.nan], "z": [1j] * 3}
    saved = rdata.conversion.convert_python_to_r_data(pd.DataFrame(table))
    for name, attributes in {
        "year": {"levels": ["2009", "2010"], "class": ["factor"]},
        "size": {"levels": ["small", "large"], "class": ["ordered", "factor"]},
        "day": {"class": ["Date"]},
        "at": {"class": ["POSIXct", "POSIXt"], "tzone": ["Pacific/Auckland"]},
        "tow": {"class": ["difftime"], "units": ["mins"]},
    }.items():
        column = saved.object.value[list(table).index(name)]
        column.info.attributes = column.info.object = True
        column.attributes = build_r_list(
            [(symbol(key), convert_python_to_r_object(np.array(own))) for key, own in attributes.items()]
        )
    rdata.unparser.unparse_file(tmp_path / "log.rds", saved, file_type="rds")
    expected = {
        "id": [1, 2, 3],
        "year": [2010, 2009, None],
        "flag": ["NA", None, "Æ"],
        "ok": [True, None, False],
    }
    expected |= {"year(day)": [2020, 2021, None], "year(at)": [2020] * 3, "tow": [1.5, 0.5, np.nan]}
    source = fp.open_table(tmp_path / "log.rds")
    np.testing.assert_equal(read(source, list(expected)[:-1], ["tow"]), expected)
    assert source.read(["size"], []).labels["size"].levels.tolist() == ["small", "large"]
    with pytest.raises(fp.InputError, match="'z' .* or the like"):
        source.read(["z"], [])


def symbol(name):
    from rdata.conversion.to_r import build_r_char, build_r_object
    from rdata.parser import RObjectType

    return build_r_object(RObjectType.SYM, value=build_r_char(name, encoding="utf-8"))


@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "por"])
def test_sas_spss_and_stata_files(tmp_path, set_limits, clean, kind):
    import pyreadstat

    set_limits(statistical_rows=100)
    table = TABLE.with_columns(day=pl.date("year", 12, 31), tow=pl.Series([datetime.time(5, 30), None] * 150))
    getattr(pyreadstat, f"write_{kind}")(
        table.to_pandas().assign(day=table["day"].to_list()), tmp_path / "log"
    )
    assert_like(tmp_path / "log", clean)
    found = read(tmp_path / "log", ["year(day)"], ["tow"])
    np.testing.assert_equal(found, {"year(day)": TABLE["year"].to_list(), "tow": [5.5, np.nan] * 150})


def test_value_labels_never_join_two_codes(tmp_path):
    import pyreadstat

    table = pl.DataFrame({"v": [1, 2, 3, 4, 9, None]}).to_pandas()
    words = {"v": {1: "Marie", 2: "Marie", 3: "Ægir", 9: "unknown"}}
    pyreadstat.write_sav(table, path := tmp_path / "log.sav", variable_value_labels=words)
    assert read(path, ["v"], missing=9)["v"] == ["Marie (1)", "Marie (2)", "Ægir", "4", None, None]
    assert read(path, [], ["v"], where="v = 'Ægir' or v = 1")["v"] == [1, 3]


@pytest.mark.parametrize(
    ("library", "start"), [("rdata.parser", b"RDX3\nX\n"), ("pyreadstat", b"<stata_dta>")]
)
def test_a_library_that_is_not_installed_is_named(tmp_path, monkeypatch, library, start):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / "log").write_bytes(start)
    with pytest.raises(fp.InputError, match=r"fishpower\[formats\]"):
        fp.open_table(tmp_path / "log")


def test_a_zip_of_tables(tmp_path, clean):
    TABLE[100:200].write_parquet(tmp_path / "b.parquet")
    write_xlsx(tmp_path / "c.xlsx", {"A": [TABLE.columns, *TABLE[200:].rows()]})
    with zipfile.ZipFile(path := tmp_path / "log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("hauls/a.csv", TABLE[:100].write_csv(separator=";"))
        for name in ("b.parquet", "c.xlsx"):
            archive.write(tmp_path / name, f"hauls/{name}")
        for name in ("README.txt", "map.pdf", "__MACOSX/hauls/._a.csv"):
            archive.writestr(name, "Not a table")
    assert "not read: README.txt, map.pdf" in said(assert_like(path, clean))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("vessels.csv", "vessel,length\nV1,12\n")
    with pytest.raises(fp.InputError, match=r"no column .* in vessels\.csv in log\.zip.*--sheet"):
        fp.fit(path)
    assert_like(fp.open_table(path, sheet="hauls/*"), clean)
    assert read(path, [], ["length"], sheet="vessels") == {"length": [12]}


def test_a_folder_of_parquet_files_has_its_partition_columns(tmp_path, clean):
    pq.write_to_dataset(TABLE.to_arrow(), folder := tmp_path / "logs", partition_cols=["year", "stratum"])
    (folder / "_SUCCESS").touch()
    for data in (folder, folder / "**/*.parquet"):
        assert "taken from the folders' names" in said(assert_like(data, clean))
    assert len(read(folder, ["year"], where="year = 2011")["year"]) == (TABLE["year"] == 2011).sum()
    odd = pa.table({"area": ["4 a/b", None, "07"], "c": [1, 2, 3]})
    pq.write_to_dataset(odd, tmp_path / "odd", partition_cols=["area"])
    assert read(tmp_path / "odd", ["area"], ["c"]) == {"area": ["07", "4 a/b", None], "c": [3, 1, 2]}
    (folder / "_delta_log").mkdir()
    with pytest.raises(fp.InputError, match="replaced"):
        fp.open_table(folder)


class Producer:
    def __init__(self, table):
        self.table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


def test_arrow_streams(clean):
    import duckdb

    table = TABLE.to_arrow()
    assert_like(Producer(table), clean)
    with duckdb.connect() as base:
        base.register("hauls", table)
        assert_like(base.sql("select *, [1] as unused from hauls order by random()"), clean)
        with pytest.raises(fp.InputError, match="cannot be had"):
            fp.fit(base.sql("select * replace (vessel::int as vessel) from hauls"))
    once = fp.fit(table.to_reader(7), year="year")
    assert_same_fit(once, clean)
    with pytest.raises(fp.InputError, match="second pass"):
        once.residuals()
    with pytest.raises(fp.InputError, match="only once"):
        fp.fit(Producer(table.to_reader(7))).residuals()
    with pytest.raises(fp.InputError, match="cannot be had"):
        fp.fit(Producer(table["year"]))


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_a_lazy_table_may_change_its_order(family):
    table = TABLE.with_row_index("haul").with_columns(trip=pl.col("haul") // 5)
    query = table.lazy().sort(pl.col("haul").map_batches(lambda own: own.shuffle(), pl.UInt32))
    query = query.with_columns(pl.col("catch").cast(str).str.replace(".", ",", literal=True))
    fit = fp.fit(fp.open_table(query, decimal=",", where="haul >= 10"), year="year", family=family)
    expected = fp.fit(table[10:], year="year", family=family)
    assert_close(*(own.index(se="cluster", cluster="trip")["se"] for own in (fit, expected)))


@pytest.mark.slow
def test_refusals_leave_no_query_waiting():
    program = """
import polars as pl, fishpower as fp
vessels = pl.int_range(5_000_000, eager=True) % 9
query = pl.LazyFrame({"vessel": vessels}).with_columns(catch=-1.0, effort=1.0)
errors = []
for _ in range(12):
    try:
        fp.fit(query, stratum=None)
    except fp.InputError as error:
        errors.append(error)
print(len(errors), query.select(pl.len()).collect().item())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("12 5000000\n", "")


def test_a_plain_file_loads_no_table_library(tmp_path):
    TABLE.write_csv(tmp_path / "log.csv")
    program = "import sys, fishpower as fp; fp.open_table(sys.argv[1]).read(['vessel', 'year'], ['catch'])\n"
    program += "print({'polars', 'pandas', 'pyarrow', 'scipy'} & set(sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "log.csv"], capture_output=True, text=True
    )
    assert done.stdout == "set()\n"


def in_partitions(table, count=4):
    import dask.dataframe as dd

    return dd.from_pandas(table.to_pandas(), npartitions=count)


def test_a_dask_table_has_one_decimal_mark():
    # Whole kilos first, as in 1.250, and tenths only at the end, as in 1.830,5.
    table = TABLE.with_columns(
        pl.when(pl.int_range(300) < 290).then(pl.col("catch").round()).otherwise("catch")
    )
    cells = [f"{kg:,.1f}".removesuffix(".0").translate(str.maketrans(",.", ".,")) for kg in table["catch"]]
    fit = assert_like(in_partitions(table.with_columns(catch=pl.Series(cells))), fp.fit(table, year="year"))
    assert "decimal comma" in said(fit)
    with pytest.raises(fp.InputError, match="'2.5' at row 0 of partition 1 .* decimal comma"):
        read(in_partitions(pl.DataFrame({"c": ["1,5", "12,5", "2.5", "3"]}), 2), [], ["c"])


def test_a_dask_table_has_one_order_of_dates():
    def months(*days, **options):
        return read(in_partitions(pl.DataFrame({"d": days}), 2), ["month(d)"], **options)["month(d)"]

    assert months("03/04/2020", "13/05/2020") == [4, 5]
    assert (
        months("03/04/2020", "05/13/2020") == months("03/04/2020", "05/06/2020", date_order="mdy") == [3, 5]
    )
    for days in (["13/04/2020", "04/13/2020"], ["03/04/2020", "05/06/2020"]):
        with pytest.raises(fp.InputError, match="date_order"):
            months(*days)


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_what_workers_find_reaches_the_summary(family):
    from distributed import Client

    table = TABLE.with_columns(
        pl.when(pl.int_range(300) == 299).then(pl.lit("v1 ")).otherwise("vessel").alias("vessel")
    )
    options = {"where": "year > 2010 or catch > 0 and effort > 2", "missing": {"effort": 5}}
    with pytest.warns(fp.FishpowerWarning, match="'V1' and 'v1'"):
        expected = fp.fit(whole := fp.open_table(table, **options), year="year", family=family)
    with (
        Client(processes=False, n_workers=1, dashboard_address=None),
        pytest.warns(fp.FishpowerWarning, match="'V1' and 'v1'") as caught,
    ):
        source = fp.open_table(in_partitions(table), **options)
        fit = fp.fit(source, year="year", family=family)
        assert_close(fit.residuals(), expected.residuals())
        summary = said(fit)
    assert sum("'v1'" in str(own.message) for own in caught) == 1
    assert sorted(source.notes) == sorted(whole.notes)
    assert all(words in summary for words in ("left out", "spaces trimmed", "missing in 'effort'"))


def dense_index(table, factors, slope):
    """Return exp of the year effects of least squares on dummies, with a geometric mean of 1."""
    dummies = [np.unique(table[name], return_inverse=True)[1] for name in ("year", *factors)]
    columns = [np.eye(codes.max() + 1)[codes] for codes in dummies]
    found = np.linalg.lstsq(np.column_stack([*columns, slope]), np.log(table["cpue"]), rcond=None)[0]
    years = found[: columns[0].shape[1]]
    return np.exp(years - years.mean())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["eflalo.RData", "sps.rda"])
@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_published_files_go_to_an_index_in_one_command(reference, command, tmp_path, name):
    import rdata

    (table,) = rdata.read_rda(reference / "data" / name).values()
    if name == "sps.rda":
        flags = [
            "--catch",
            "catch_kg",
            "--year",
            "year",
            "--where",
            "Depth between 50 and 400 and DayNight != 'U'",
        ]
        flags += ["--stratum", "floor(Lat / 2)", "--covariate", "ln(Depth)"]
        table = table[table.Depth.between(50, 400) & (table.DayNight != "U")].dropna(subset=["Lat", "Effort"])
        table = table.assign(year=table.Year, v=table.Vessel, s=table.Lat // 2, x=np.log(table.Depth))
        table = table.assign(cpue=table.catch_kg / table.Effort)
    else:
        flags = [
            "--vessel",
            "VE_REF",
            "--year",
            "year(LE_CDAT)",
            "--stratum",
            "LE_RECT",
            "--effort",
            "LE_EFF",
        ]
        flags += ["--catch", "LE_KG_SOL + LE_KG_PLE", "--where", "LE_GEAR = 'TBB'", "--covariate", "LE_MSZ"]
        table = table[table.LE_GEAR == "TBB"].dropna(subset=["LE_RECT", "LE_MSZ"])
        table = table.assign(year=table.LE_CDAT.str[-4:], v=table.VE_REF, s=table.LE_RECT, x=table.LE_MSZ)
        table = table.assign(cpue=(table.LE_KG_SOL + table.LE_KG_PLE) / table.LE_EFF)
    table = table[(table.cpue > 0) & np.isfinite(table.cpue)]
    status, shown, _ = command("fit", reference / "data" / name, *flags, "--out", tmp_path)
    assert status == 0 and "left out" in shown
    found = pl.read_csv(tmp_path / "index.csv")["estimate"]
    np.testing.assert_allclose(found, dense_index(table, ["v", "s"], table.x), rtol=1e-9)
