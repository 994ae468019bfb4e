import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fishpower as fp
from fishpower.tables.values.time_labels import read_timing
from tests.checks import assert_close

JANUARY, DECEMBER = 2018 + 1 / 24, 2018 + 23 / 24


@pytest.mark.parametrize(
    ("labels", "times", "unit"),
    [
        ([1, 2, 60, 40], [1, 2, 60, 40], "year"),
        (["2018.0", "2020"], [2018, 2020], "year"),
        (["1999/00", "2011-12", "2018/2019"], [1999, 2011, 2018], "year"),
        (["2011-11", "2011-12"], [JANUARY - 7 + 10 / 12, DECEMBER - 7], "month"),
        (["2018Q1", "2018-q4"], [2018.125, 2018.875], "quarter"),
        (["T1 2018", "T2 2018"], [2018.125, 2018.375], "quarter"),
        (["2018M1", "2018M12"], [JANUARY, DECEMBER], "month"),
        (["janv 2018", "Déc-2018"], [JANUARY, DECEMBER], "month"),
        (["2018,125", "2018,375"], [2018.125, 2018.375], "quarter"),
        ([2018.04, 2018.12, 2018.21], [2018.04, 2018.12, 2018.21], "month"),
        ([2018.5, 2019.58], [2018.5, 2019.58], "year"),
        (np.array(["2018-01-01", "2018-04-01"], "datetime64[ns]"), [2018.125, 2018.375], "quarter"),
        (["2018-01-01", "2019-01-01"], [2018, 2019], "year"),
        (["2018-01-01", "2018-01-02"], [2018 + 0.5 / 365, 2018 + 1.5 / 365], "day"),
    ],
)
def test_what_a_label_means(labels, times, unit):
    timing = read_timing([np.array(labels)])
    assert_close(timing.times, times, 1e-12)
    assert timing.unit == unit


@pytest.mark.parametrize(
    "labels",
    [
        [20181],
        [200101],
        [201819],
        [9812],
        [2018.1, 2018.4],
        [2018.01, 2018.12],
        [98, 99, 0],
        ["2018-13"],
        ["a"],
    ],
)
def test_a_code_is_no_year(labels):
    with pytest.raises(fp.InputError, match="Write|Correct"):
        read_timing([np.array(labels)])


@pytest.mark.parametrize(
    ("column", "steps", "count"),
    [
        ("quarter(date)", [1, 2], 4),
        ("LandingMonth", [1, 2, 3, 4], 12),
        ("season", [1, 2, 3, 4], 4),
        ("ceil(month / 3)", [1, 2, 3, 4], 4),
        ("period", [1, 12], 12),
        ("period", [1, 2, 3], None),
        ("quarter", [1, 5], None),
        ("month", [0, 11], None),
    ],
)
def test_numbered_steps_go_by_their_column_and_then_by_their_range(column, steps, count):
    parts, columns = [np.full(len(steps), 2018), np.array(steps)], ["year", column]
    if count is None:
        with pytest.raises(fp.InputError, match=column):
            read_timing(parts, columns)
    else:
        for way in (1, -1):
            assert_close(read_timing(parts[::way], columns[::way]).fractions, (np.array(steps) - 0.5) / count)


@given(st.lists(st.text("0129 -/.,:QMTjan٣²", max_size=10), min_size=1, max_size=3), st.booleans())
def test_any_labels_give_times_or_a_clear_error(labels, beside_a_year):
    parts = [np.full(len(labels), 2018)] * beside_a_year + [np.array(labels, object)]
    try:
        timing = read_timing(parts)
    except fp.InputError:
        return
    assert np.isfinite(timing.times).all() and len(timing.steps) == len(labels)
