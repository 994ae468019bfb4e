"""The display formats, missing values and value labels of SAS, SPSS and Stata."""

import datetime
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fishpower as fp
from tests.tables.rows import read

pytestmark = pytest.mark.filterwarnings("error")

DAY = datetime.date(2020, 7, 1)
SINCE_1960 = (DAY - datetime.date(1960, 1, 1)).days
SINCE_1582 = (DAY - datetime.date(1582, 10, 14)).days
LAST_SECOND = 86_399


@pytest.fixture
def save(tmp_path):
    def saved(kind, values, display_format=None, name="log", **details):
        if display_format:
            details["variable_format"] = {"X": display_format}
        table = pd.DataFrame({"ID": range(len(values)), "X": values})
        getattr(pyreadstat, f"write_{kind}")(table, tmp_path / name, **details)
        return tmp_path / name

    return saved


@pytest.mark.parametrize(
    ("kind", "display_format"),
    [
        *(("sav", name) for name in ("TIME8", "DTIME11", "TIME11.2", "MTIME8")),
        ("por", "TIME8"),
        *(("xport", name) for name in ("TIME8.", "HHMM5.", "HOUR5.1", "MMSS8.", "TOD8.", "E8601TM8.")),
        *(("dta", name) for name in ("%tcHH:MM:SS", "%tcHH:MM", "%tchh:MM_am", "%-tcHH:MM:SS.sss")),
    ],
)
def test_durations_keep_their_whole_days(save, kind, display_format):
    hours = np.array([1.5, 24, 36.5, -2, np.nan])
    path = save(kind, hours * (3_600_000 if kind == "dta" else 3600), display_format)
    np.testing.assert_equal(read(path, [], ["X"])["X"], hours)


@pytest.mark.parametrize(
    ("kind", "display_format", "stored"),
    [
        *(("dta", name, SINCE_1960) for name in ("%td", "%tdDD/NN/CCYY", "%-tdnn/dd/CCYY", "%dD_m_Y")),
        *(("dta", name, (SINCE_1960 * 86_400 + LAST_SECOND) * 1000) for name in ("%tc", "%tcHH:MM")),
        ("dta", "%tcDDmonCCYY_HH:MM", SINCE_1960 * 86_400_000),
        ("dta", "%tC", (SINCE_1960 * 86_400 + LAST_SECOND + 27) * 1000),
        ("dta", "%tC", (SINCE_1960 * 86_400 + 27) * 1000),
        ("dta", "%tw", 60 * 52 + 26),
        ("dta", "%tm", 60 * 12 + 6),
        ("dta", "%tq", 60 * 4 + 2),
        ("dta", "%th", 60 * 2 + 1),
        *(("sav", name, SINCE_1582 * 86_400) for name in ("EDATE10", "QYR8", "MOYR8", "WKYR10")),
        ("sav", "DATETIME20", SINCE_1582 * 86_400 + LAST_SECOND),
        *(("xport", name, SINCE_1960) for name in ("DATE9.", "MONYY7.", "YYQ6.", "WORDDATE18.", "YEAR4.")),
        *(
            ("xport", name, SINCE_1960 * 86_400)
            for name in ("DATETIME20.", "DTDATE9.", "DATEAMPM22.", "TOD8.")
        ),
    ],
)
def test_dates_in_any_display_format(save, kind, display_format, stored):
    found = read(save(kind, [float(stored), np.nan], display_format), ["year(X)", "month(X)", "day(X)"])
    assert list(found.values()) == [[DAY.year, None], [DAY.month, None], [DAY.day, None]]


@pytest.mark.parametrize(
    ("kind", "display_format"), [("dta", "%ty"), ("dta", "%9.0g"), ("sav", "MONTH3"), ("xport", "DOLLAR8.")]
)
def test_other_formats_leave_numbers_as_they_are(save, kind, display_format):
    assert read(save(kind, [7.0], display_format), ["X"]) == {"X": [7]}


@pytest.mark.parametrize(("display_format", "stored"), [("%tbfleet", 5.0), ("%td", 1e12)])
def test_dates_that_cannot_be_known_are_refused_if_used(save, display_format, stored):
    path = save("dta", [stored], display_format)
    assert read(path, ["ID"]) == {"ID": [0]}
    with pytest.raises(fp.InputError, match="Column 'X' of log .* Convert it in Stata"):
        read(path, ["year(X)"])


def test_declared_missing_values_never_become_zeros(save, set_limits):
    set_limits(statistical_rows=2)
    transport = save("xport", [10, np.nan, 1.0], name="log.xpt")
    one = b"\x41\x10" + bytes(6)  # in IBM's floating point
    before, _, after = transport.read_bytes().rpartition(one)
    transport.write_bytes(before + b"A" + bytes(7) + after)
    for path in (
        save("sav", [10, np.nan, 999], name="code.sav", missing_ranges={"X": [999]}),
        save("sav", [10, np.nan, -7], name="range.sav", missing_ranges={"X": [{"lo": -9, "hi": -1}]}),
        save("sav", ["10", "", "?"], name="text.sav", missing_ranges={"X": ["?"]}),
        save("dta", [10, np.nan, "a"], name="log.dta", missing_user_values={"X": ["a"]}),
        transport,
    ):
        assert read(path, ["X"])["X"] == [10, None, None]
        np.testing.assert_equal(read(path, [], ["X"])["X"], [10, np.nan, np.nan])
        np.testing.assert_equal(read(path, [], ["X"], blank_as_zero="X")["X"], [10, 0, np.nan])
        np.testing.assert_equal(read(path, [], ["X + 1"], blank_as_zero="X")["X + 1"], [11, 1, np.nan])


def test_a_portable_file_cannot_tell_its_missing_values_from_blanks(save):
    path = save("por", [10, np.nan, 9])
    assert read(path, [], ["X"], blank_as_zero="X")["X"] == [10, 0, 9]
    text = re.sub(rb"(/X(?:\w+/){6})", rb"\g<1>89/", path.read_bytes().translate(None, b"\r\n"))
    path.write_bytes(b"".join(text[k : k + 80].ljust(80, b"Z") + b"\r\n" for k in range(0, len(text), 80)))
    np.testing.assert_equal(read(path, [], ["X"])["X"], [10, np.nan, np.nan])
    with pytest.raises(fp.InputError, match="Column 'X' .* blank_as_zero"):
        read(path, [], ["X"], blank_as_zero="X")


def test_a_code_has_one_label_in_all_the_files(save):
    paths = [
        save("sav", [1.0, 2.0], name="1.sav", variable_value_labels={"X": {1: "Anna", 2: "Bert"}}),
        save("dta", [1, 3], name="2.dta", variable_value_labels={"X": {1: "Anna", 3: "Anna"}}),
        save("sav", [2.0], name="3.sav"),
    ]
    assert read(paths, ["X"])["X"] == ["Anna (1)", "Bert", "Anna (1)", "Anna (3)", "Bert"]


def test_files_that_number_their_labels_anew_are_matched_by_label(save):
    paths = [
        save("dta", [1, 2], name="1.dta", variable_value_labels={"X": {1: "Anna", 2: "Bert"}}),
        save("dta", [1, 2], name="2.dta", variable_value_labels={"X": {1: "Bert", 2: "Cleo"}}),
    ]
    with pytest.warns(fp.FishpowerWarning, match="Code 1 of 'X' is 'Anna' in one file and 'Bert'"):
        assert read(paths, ["X"])["X"] == ["Anna", "Bert", "Bert", "Cleo"]
    assert read(paths, ["X + 0"])["X + 0"] == [1, 2, 1, 2]
