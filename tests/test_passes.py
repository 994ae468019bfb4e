"""A pass gives the same total however the rows are cut, and wherever they lie."""

import dask.dataframe as dd
import numpy as np
import pytest

import fishpower as fp
from fishpower._passes import added


def by_year(batch):
    year = batch.labels["year"]
    catch = np.bincount(year.levels.astype(int)[year.codes.levels()] - 2001, batch.numbers["catch"], 5)
    return batch.n_rows, {"catch": catch}, [batch.n_rows]


@pytest.mark.parametrize("place", ["memory", "batches", "file", "dask"])
def test_a_pass_adds_up_the_same(logbook, tmp_path, place):
    logbook.write_csv(tmp_path / "logbook.csv")
    data = {
        "memory": logbook,
        "batches": list(logbook.iter_slices(100)),
        "file": tmp_path / "logbook.csv",
        "dask": dd.from_pandas(logbook.to_pandas(), npartitions=9),
    }[place]
    batches = fp.open_table(data).in_batches(["year"], ["catch"], 1)
    for own in (batches, batches.kept()):
        n, sums, sizes = own.map_reduce(by_year)
        assert n == sum(sizes) == logbook.height and sizes == [batch.n_rows for batch in own]
        np.testing.assert_allclose(sums["catch"], np.bincount(logbook["year"] - 2001, logbook["catch"]))


def test_none_adds_nothing():
    assert added([None, (1, None, {"a": 1}), (2, 5, {"b": 2}), None]) == (3, 5, {"a": 1, "b": 2})
