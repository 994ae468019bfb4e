"""Reading uses no unstable part of polars, but for those that are tried first."""

import os
import subprocess
import sys

import polars as pl
import pytest

import fishpower as fp
from fishpower.tables import polars_features
from tests.tables.rows import hauls, read


@pytest.fixture
def tried_anew():
    trials = (polars_features.collects_batches, polars_features.reads_extension_types)
    for trial in trials:
        trial.cache_clear()
    yield
    for trial in trials:
        trial.cache_clear()


@pytest.mark.parametrize("changed", [None, lambda query, chunk_size: [query.head(chunk_size).collect()]])
def test_a_change_in_the_batches_of_a_lazy_table_is_refused(monkeypatch, tried_anew, changed):
    monkeypatch.setattr(pl.LazyFrame, "collect_batches", changed)
    with pytest.raises(fp.InputError, match=f"polars {pl.__version__}. Collect it"):
        fp.open_table(pl.LazyFrame({"c": [1]}))


@pytest.mark.skipif(not hasattr(pl, "Extension"), reason="this polars has no extension types")
def test_a_change_in_extension_types_is_refused(monkeypatch, tried_anew):
    table = pl.DataFrame({"c": pl.Series([1]).ext.to(pl.Extension("weight", pl.Int64()))})
    assert read(table, [], ["c"]) == {"c": [1]}
    polars_features.reads_extension_types.cache_clear()
    monkeypatch.delattr(type(table["c"].ext), "storage")
    with pytest.raises(fp.InputError, match="Column 'c' has an extension type"):
        read(table, [], ["c"])


def test_an_ordinary_fit_meets_nothing_unstable(tmp_path):
    program = """
import sys, warnings, polars as pl, pyarrow as pa, fishpower as fp
warnings.simplefilter("error", pl.exceptions.UnstableWarning)
table = pl.read_parquet(sys.argv[1])
coded = table.to_arrow().set_column(0, "vessel", pa.array(table["vessel"].to_list()).dictionary_encode())
for data in (table, coded, sys.argv[1]):
    fp.fit(fp.open_table(data, where="upper(vessel) != 'V1'"), year="year").index()
"""
    hauls().write_parquet(tmp_path / "log.parquet")
    environment = os.environ | {"POLARS_WARN_UNSTABLE": "1"}
    command = [sys.executable, "-c", program, tmp_path / "log.parquet"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
