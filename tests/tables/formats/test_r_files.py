"""R's classes and missing values, in files that R itself wrote: see tests/data/r_classes.R."""

import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest

import fishpower as fp
from tests.tables.rows import read

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[2] / "data"
CLASSES = DATA / "r_classes.rds"


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("gear", ["OTB", "GNS", "OTB"]),
        ("port", ["Alta", "Bergen", None]),
        ("coded", [10, None, None]),
        ("from_doubles", ["1e+05", "0.3", None]),
        ("from_integers", [100000, None, 7]),
        ("from_sequence", [11, 12, 13]),
        ("falling", [3, 2, 1]),
        ("long", [9007199254740993, None, 1]),
        ("year(idate)", [2019, 2020, None]),
        ("dayofyear(parts)", [1, 366, None]),
        ("year(chron_dates)", [2019, 2020, None]),
        ("month(moment)", [1, 7, None]),
    ],
)
def test_labels(column, labels):
    assert read(CLASSES, [column])[column] == labels


@pytest.mark.parametrize(
    ("column", "numbers"),
    [
        ("gear", [1, 2, 1]),
        ("sorted", [1.5, 2.5, 3.5]),
        ("scaled", [-1, 0, 1]),
        ("itime", [1.5, 12, np.nan]),
        *((column, [1.5, 36.5, np.nan]) for column in ("hms", "period", "duration", "chron_times")),
    ],
)
def test_numbers(column, numbers):
    np.testing.assert_equal(read(CLASSES, [], [column])[column], numbers)


@pytest.mark.parametrize("column", ["coded", "ranged", "tagged"])
def test_declared_missing_values_are_neither_catches_nor_zeros(column):
    np.testing.assert_equal(read(CLASSES, [], [column])[column], [10, np.nan, np.nan])
    np.testing.assert_equal(read(CLASSES, [], [column], blank_as_zero=column)[column], [10, np.nan, 0])


def test_conditions_see_value_labels_and_missing_text():
    assert read(CLASSES, ["id"], where="gear != 'GNS'")["id"] == [1, 3]
    assert read(CLASSES, ["id"], where="from_doubles is null")["id"] == [3]


def test_local_midnights_keep_their_day():
    with pytest.warns(fp.FishpowerWarning, match="2018-12-31 23:00 UTC is 2019-01-01"):
        found = read(CLASSES, ["year(midnight)", "month(midnight)"])
    assert found == {"year(midnight)": [2019, 2020, None], "month(midnight)": [1, 7, None]}


@pytest.mark.parametrize(
    ("column", "reason"),
    [("months", "no fixed length"), ("strange", "'tidal_cycles'"), ("wide", "matrix"), ("bytes", "the like")],
)
def test_what_cannot_be_read_is_refused_by_name(column, reason):
    with pytest.raises(fp.InputError, match=f"Column '{column}' of r_classes.rds .*{reason}"):
        read(CLASSES, [], [column])


def test_a_raw_vector_beside_the_data_frame_does_no_harm():
    assert read(DATA / "r_workspace.RData", ["id"]) == {"id": [1, 2, 3]}


def test_damage_that_rdata_only_warns_of_is_refused(tmp_path):
    content = bytearray(gzip.decompress(CLASSES.read_bytes()))
    content[content.index(b"\0\0\0\x0e\0\0\0\3") + 2] |= 4  # the flag of a tag, on a vector of numbers
    (tmp_path / "log.rds").write_bytes(content)
    with pytest.raises(fp.InputError, match="damaged at byte"):
        fp.open_table(tmp_path / "log.rds")


def test_a_sequence_counts_towards_the_limit_in_full():
    with pytest.raises(fp.InputError, match="4,000,000,.* limit .* CSV or Parquet"):
        fp.open_table(DATA / "r_oversized.RData")


def test_gzip_is_refused_by_the_size_that_it_states(tmp_path, set_limits):
    content = gzip.decompress(CLASSES.read_bytes())
    set_limits(held_bytes=2000)
    set_limits(chunk_bytes=300)
    with pytest.raises(fp.InputError, match=f"unpacks to {len(content):,} bytes"):
        fp.open_table(CLASSES)
    (tmp_path / "log.rds").write_bytes(lzma.compress(content))
    with pytest.raises(fp.InputError, match="unpacks to 2,100 bytes or more"):
        fp.open_table(tmp_path / "log.rds")


def test_a_file_that_is_measured_first_is_then_read_whole(set_limits):
    set_limits(trusted_bytes=500)
    set_limits(chunk_bytes=300)
    assert read(CLASSES, ["id"]) == {"id": [1, 2, 3]}


def test_a_data_frame_a_year(tmp_path):
    import pandas as pd
    import rdata

    frames = {"y2019": pd.DataFrame({"c": [1.0]}), "y2020": pd.DataFrame({"c": [2.0]})}
    rdata.write_rda(tmp_path / "log.rda", frames)
    assert read(tmp_path / "log.rda", ["sheet"], ["c"], sheet="y*") == {"sheet": list(frames), "c": [1, 2]}
