"""Intervals on fleets not drawn from the model. benches/coverage_of_fields.py measures them closely."""

import numpy as np
import pytest

from benches.coverage_of_fields import measured

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.mark.slow
def test_fields_cover_a_shifting_stock_where_a_random_year_by_cell_does_not():
    found = measured("stock shifts", "lognormal", ["random year x cell", "independent"], 30)
    without, fields = found.values()
    # A logbook's years share the error of the first, so these shares are known to about 2 points.
    assert 0.89 < np.mean(fields["covered"]) < 0.995
    assert np.mean(without["covered"]) < np.mean(fields["covered"]) - 0.08
    assert np.std(fields["errors"]) < 0.8 * np.std(without["errors"])
    assert 0.55 < np.mean(fields["shown"]) < 1
    assert not any(fields["shrinks"])
