"""Text labels are coded alike on any number of threads, whatever their length and number."""

import numpy as np
import polars as pl
import pytest

from fishpower.tables.values.columns import to_labels

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("distinct", [900, 40_000])
def test_every_row_gets_its_own_label_back(distinct):
    rng = np.random.default_rng(distinct)
    names = pl.Series([None, "", *(f"{'Ægir-' * (k % 4)}{k}" for k in range(distinct))])
    pieces = [names.gather(rng.integers(0, len(names), n)) for n in (400_000, 5, 270_000)]
    column = pl.concat(pieces, rechunk=False)[3:]
    for threads in (1, 3):
        codes, levels, missing = to_labels(column, "vessel", threads)
        assert (missing == (column.fill_null("") == "").to_numpy()).all()
        assert pl.Series(levels.tolist()).gather(codes.levels()[~missing]).equals(column.filter(~missing))
