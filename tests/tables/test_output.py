import csv
import json
import os

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fishpower import InputError
from fishpower.tables.output import atomic_path, write_csv, write_folder, write_json, write_text

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame])
def test_csv_keeps_precision_and_labels_and_leaves_nan_empty(tmp_path, frame):
    table = frame({"level": ["04", "Trål, 2", None], "x": [-1 / 3, np.nan, 2.0], "ok": [True, False, True]})
    write_csv(table, tmp_path / "t.csv")
    expected = [["04", repr(-1 / 3), "true"], ["Trål, 2", "", "false"], ["", "2.0", "true"]]
    assert cells(tmp_path / "t.csv") == [["level", "x", "ok"], *expected]


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
@pytest.mark.parametrize("as_pandas", [False, True])
def test_formulas_stay_text_and_signed_numbers_stay_numbers(tmp_path, dtype, as_pandas):
    formulas, harmless = ["=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", "\r=1"], ["a=b", "-42", "-4.5"]
    table = pl.DataFrame({"=name": pl.Series(formulas + harmless, dtype=dtype)})
    write_csv(table.to_pandas() if as_pandas else table, tmp_path / "t.csv")
    written = [row[0] for row in cells(tmp_path / "t.csv")]
    assert written == ["'=name", *("'" + formula for formula in formulas), *harmless]


def test_a_table_without_rows_keeps_its_header(tmp_path):
    write_csv(pl.DataFrame(schema={"level": pl.String, "x": pl.Float64}), tmp_path / "t.csv")
    assert cells(tmp_path / "t.csv") == [["level", "x"]]


def test_json_is_strict_and_takes_numpy(tmp_path):
    facts = {"n": np.int64(3), "x": np.array([1.5, np.nan]), np.int64(7): (np.inf, np.True_, "å")}
    write_json(facts, tmp_path / "t.json")
    assert json.loads((tmp_path / "t.json").read_bytes()) == {
        "n": 3,
        "x": [1.5, None],
        "7": [None, True, "å"],
    }


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "t.txt"
    write_text("old", path)
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as staged:
        staged.write_text("half")
        raise KeyboardInterrupt
    assert (os.listdir(tmp_path), path.read_text()) == (["t.txt"], "old")


def test_a_folder_takes_tables_dicts_and_text(tmp_path):
    folder = tmp_path / "new" / "out"
    write_folder(folder, {"a.csv": pl.DataFrame({"x": [1]}), "b.json": {}, "c.txt": "text"})
    written = {path.name: path.read_text() for path in folder.iterdir()}
    assert written == {"a.csv": "x\n1\n", "b.json": "{}\n", "c.txt": "text"}


def test_one_failure_in_a_folder_changes_no_file(tmp_path):
    write_text("old", tmp_path / "a.txt")
    (tmp_path / "b.txt").mkdir()
    with pytest.raises(InputError, match=r"b\.txt.*folder"):
        write_folder(tmp_path, {"a.txt": "new", "b.txt": "new"})
    assert (sorted(os.listdir(tmp_path)), (tmp_path / "a.txt").read_text()) == (["a.txt", "b.txt"], "old")


def test_errors_of_the_system_give_a_remedy(tmp_path):
    with pytest.raises(InputError, match="Create its folder"):
        write_text("", tmp_path / "absent" / "t.txt")
    write_text("", tmp_path / "file")
    with pytest.raises(InputError, match="in the way"):
        write_folder(tmp_path / "file", {"t.txt": ""})


@posix_only
def test_permissions_follow_the_umask(tmp_path):
    before = os.umask(0o027)
    try:
        write_text("", tmp_path / "t.txt")
    finally:
        os.umask(before)
    assert (tmp_path / "t.txt").stat().st_mode & 0o777 == 0o640


@posix_only
def test_links_and_pipes_are_written_through_and_not_replaced(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(tmp_path / "target")
    write_text("new", link)
    assert link.is_symlink() and (tmp_path / "target").read_text() == "new"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text("new", pipe)
        assert pipe.is_fifo() and reader.read() == "new"
