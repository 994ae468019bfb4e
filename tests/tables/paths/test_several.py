"""Which files, members of a zip and sheets make up a logbook, and that each row counts once."""

import io
import pickle
import struct
import zipfile

import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_same_fit
from tests.tables.rows import hauls, read
from tests.tables.sheets import WRITERS

pytestmark = pytest.mark.filterwarnings("error")

FIRST = "year,catch\n2020,1\n"
SECOND = "year,catch\n2021,2\n"
PROSE = "TERMS\n\nThese data come as they are.\nCite them, if you use them, by name.\n"


def parquet(**columns):
    file = io.BytesIO()
    pl.DataFrame(columns).write_parquet(file)
    return file.getvalue()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def zipped(tmp_path):
    def archive(members):
        with zipfile.ZipFile(tmp_path / "log.zip", "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in members.items():
                file.writestr(name, content)
        return tmp_path / "log.zip"

    return archive


def test_linked_partitions_are_read_once_each(tmp_path):
    part = parquet(catch=[1.0])
    write(tmp_path, dict.fromkeys(["log/year=2020/p.parquet", "old/year=2021/p.parquet", "store/abc"], part))
    log = tmp_path / "log"
    (log / "year=2021").symlink_to("../old/year=2021")
    (log / "latest").symlink_to("year=2020")
    (log / "up").symlink_to("..")
    for year in (2022, 2023):  # a store keeps equal files once
        (log / f"year={year}").mkdir()
        (log / f"year={year}/p.parquet").symlink_to("../../store/abc")
    for data in (log, log / "year=*/*.parquet"):
        assert read(data, ["year"], ["catch"]) == {"year": [2020, 2021, 2022, 2023], "catch": [1] * 4}

    (log / "year=2024").symlink_to("year=2020")
    with pytest.raises(fp.InputError, match="one folder"):
        fp.open_table(log)
    (log / "year=2024").unlink()
    (tmp_path / "store/abc").unlink()
    for data in (log, log / "year=*/*.parquet"):
        with pytest.raises(fp.InputError, match="year=202[23].* not there"):
            fp.open_table(data)


def test_a_file_of_any_format_has_its_partition(tmp_path, zipped):
    files = {"year=2020/area=4b/p.csv": "v,c\nA,1\n", "year=2021/area=7/p.csv": "v,c\nB,2\nB,3\n"}
    write(tmp_path / "log", files | {"year=2021/_temporary/p.csv": "v,c\nB,2\n"})
    for data in (tmp_path / "log/**/*.csv", zipped(files)):
        assert read(data, ["year", "v"], ["c"]) == {"year": [2020, 2021, 2021], "v": [*"ABB"], "c": [1, 2, 3]}
        assert read(data, [], ["area"], where="year > 2020") == {"area": [7, 7]}
        with pytest.raises(fp.InputError, match="'4b' at line 2"):
            read(data, [], ["area"], where="year > 2000")
    with pytest.raises(fp.InputError, match=r"\*\*/\*\.csv"):
        fp.open_table(tmp_path / "log")


@pytest.mark.parametrize(
    "clutter",
    [
        {".ipynb_checkpoints/log-checkpoint.csv": FIRST},
        {"data\\.old\\log.csv": FIRST},
        {"~$log.xlsx": "locked"},
        {"_temporary/0/log.csv": FIRST},
        {"_staging/p.parquet": parquet(year=[2020], catch=[1])},
        {"Disclaimer.txt": PROSE},
        {"ICESDisclaimer.txt": PROSE, "Terms of use.txt": PROSE},
        {"README.txt": "year,catch\nThe year, the catch\n"},
        {"licences.csv": "vessel,number\nA,7\n"},
    ],
    ids=lambda clutter: next(iter(clutter)),
)
def test_clutter_in_a_zip_is_passed_over_and_named(zipped, clutter):
    for sheet in (None, "*"):
        source = fp.open_table(zipped({"log.csv": FIRST} | clutter), sheet=sheet)
        assert read(source, ["year"]) == {"year": [2020]}
        assert all(name in " ".join(source.notes) for name in clutter)


@pytest.mark.parametrize(
    "names",
    [
        ("licensed.csv", "unlicensed.csv"),
        ("licence_2020.csv", "other.csv"),
        ("licence_a.txt", "licence_b.txt"),
        ("./a.csv", "_data/b.txt"),
    ],
)
def test_tables_in_a_zip_are_not_taken_for_clutter(zipped, names):
    assert read(zipped({names[0]: FIRST, names[1]: SECOND}), ["year"]) == {"year": [2020, 2021]}


def test_doubtful_members_of_a_zip(zipped):
    with pytest.warns(fp.FishpowerWarning, match="share no column .* Vilkår.txt"):
        assert read(zipped({"log.csv": FIRST, "Vilkår.txt": PROSE}), ["year"]) == {"year": [2020]}
    with pytest.warns(fp.FishpowerWarning, match="copies of one another"):
        fp.open_table(zipped({"log.csv": FIRST, "log (1).csv": FIRST}))
    twice = zipped({"log.csv": FIRST, "log.parquet": parquet(year=[2021])})
    with pytest.raises(fp.InputError, match="saved twice"):
        fp.open_table(twice)
    for sheet in ("*", ["log.csv", "log.parquet"]):
        assert read(twice, ["year"], sheet=sheet) == {"year": [2020, 2021]}
    for log in ("t/_delta_log/0.json", ".hoodie/x", "t/metadata/v1.metadata.json"):
        with pytest.raises(fp.InputError, match="replaced"):
            fp.open_table(zipped({"t/a.parquet": parquet(c=[1]), "t/b.parquet": parquet(c=[2]), log: "{}"}))


def test_an_oversized_zip_is_refused_unopened(zipped, set_limits):
    # Neither part could be read, so only their stated sizes can have been used.
    path = zipped({"a.parquet": b"PAR1" + bytes(596), "b.parquet": b"PAR1" + bytes(596)})
    set_limits(held_bytes=1000)
    with pytest.raises(fp.InputError, match="log.zip unpacks to 1,200 .* limit .* Unpack it"):
        fp.open_table(path)
    assert len(read(zipped({"log.csv": FIRST + "2020,1\n" * 499}), ["year"])["year"]) == 500


@pytest.mark.parametrize("kind", WRITERS)
def test_a_sheet_a_year(tmp_path, zipped, kind):
    table = hauls().sort("year")
    sheets = {"Read me": [["Hauls of 2010 to 2013"]]}
    for (year,), rows in table.partition_by("year", as_dict=True, include_key=False).items():
        sheets[str(year)] = [[f"Logbook of {year}"], rows.columns, *rows.rows()]
    WRITERS[kind](path := tmp_path / f"log.{kind}", sheets)
    source = pickle.loads(pickle.dumps(fp.open_table(path, sheet="*")))
    assert_same_fit(fp.fit(source, year="sheet"), fp.fit(table.rename({"year": "sheet"}), year="sheet"))
    assert "not read: Read me" in " ".join(source.notes)
    if kind == "xls":  # each opening starts a process
        return
    expected = table.filter(pl.col("year") < 2012)["year"].to_list()
    for sheet in (["2010", "2011"], (2, 3), [2010, 2011], "201[01]", "2010, 2011", ["2010", "201[01]"]):
        assert read(path, ["sheet"], sheet=sheet)["sheet"] == expected
    assert len(read(zipped({path.name: path.read_bytes()}), ["sheet"], sheet="*")["sheet"]) == len(table)
    with pytest.raises(fp.InputError, match=r"sheet='\*' .* reads them all"):
        fp.open_table(path)
    with pytest.raises(fp.InputError, match="no sheet '19\\*'"):
        fp.open_table(path, sheet="19*")
    with pytest.raises(fp.InputError, match="no column 'catch' in sheet 'Read me' of log"):
        read(path, [], ["catch"], sheet=["2010", "Read me"])


def test_formats_that_are_not_read_are_named(tmp_path, zipped):
    field = b"CATCH".ljust(11, b"\0") + b"N" + bytes(4) + bytes([6, 1]) + bytes(14)
    dbase = struct.pack("<4BIHH20x", 3, 120, 1, 1, 2, 65, 7) + field + b"\r    1.5    2.5\x1a"
    write(tmp_path, {"log.dbf": dbase, "log.feather": b"FEA1" + bytes(60)})
    for path in (tmp_path / "log.dbf", zipped({"log.dbf": dbase, "log.shp": bytes(9)})):
        with pytest.raises(fp.InputError, match="dBase"):
            fp.open_table(path)
    with pytest.raises(fp.InputError, match="Feather file of version 1"):
        fp.open_table(tmp_path / "log.feather")
    assert read(zipped({"log.dbf": dbase, "log.csv": FIRST}), ["year"]) == {"year": [2020]}
