"""Differences of times, and hour(), against Python's own datetimes."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter

import fishpower as fp
from tests.checks import assert_same_fit
from tests.tables.rows import hauls, read, said

pytestmark = pytest.mark.filterwarnings("error")

at = datetime.datetime.fromisoformat
SHOT = [at("2020-03-01 22:30"), at("2020-03-14 06:00"), None, at("2020-12-31 00:00")]
HAULED = [at("2020-03-02 04:00"), at("2020-03-15 12:20"), at("2020-06-01 01:00"), at("2021-01-01 00:06")]
EXPECTED = {"hour(shot)": [22, 6, None, 0], "hauled - shot": [5.5, 91 / 3, np.nan, 24.1]}


def assert_times(data, expected=EXPECTED, **options):
    np.testing.assert_equal(read(data, ["hour(shot)"], ["hauled - shot"], **options), expected)


def csv(tmp_path, *lines, name="log.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path / name


def workbook(path, columns, form):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for place, (name, values) in enumerate(columns.items()):
            sheet.write(0, place, name)
            sheet.write_column(1, place, values, book.add_format({"num_format": form}))
    return path


def test_typed_times_of_every_library(tmp_path):
    columns = {"shot": SHOT, "hauled": HAULED}
    table = pl.DataFrame(columns)
    table.write_parquet(tmp_path / "log.parquet")
    table.to_pandas().to_stata(tmp_path / "log.dta", write_index=False)
    arrays = {name: np.array(values, "datetime64[m]") for name, values in columns.items()}
    assert_times(workbook(tmp_path / "log.xlsx", columns, "yyyy-mm-dd hh:mm"))
    for data in (columns, arrays, {name: list(values) for name, values in arrays.items()}):
        assert_times(data)
    for data in (table, table.lazy(), table.to_arrow(), table.cast(pl.Datetime("ns"))):
        assert_times(data)
    for data in (table.to_pandas(), table.to_pandas().astype("category"), table.to_pandas().astype(object)):
        assert_times(data)
    assert_times(tmp_path / "log.parquet")
    assert_times(tmp_path / "log.dta")
    # The third batch does not show what its first column holds.
    assert_times([{"shot": SHOT[k : k + 1], "hauled": HAULED[k : k + 1]} for k in range(4)])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y%m%d %H:%M",
        "%d/%m/%Y %Hh%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M +0530",
        "%d-%b-%y %H:%M UTC",
    ],
)
def test_times_as_text(tmp_path, form):
    shot = [time and time.strftime(form) for time in SHOT]
    table = pl.DataFrame({"shot": shot, "hauled": [time.strftime(form) for time in HAULED]})
    table.write_csv(tmp_path / "log.csv")
    for data in (table, table.to_pandas(), tmp_path / "log.csv"):
        assert_times(data)


def test_zones_give_the_time_that_passed_and_the_hour_on_the_spot(tmp_path):
    # The clocks went forward at two that night.
    shot = at("2020-03-28 22:00").replace(tzinfo=ZoneInfo("Europe/Paris"))
    hauled = at("2020-03-29 06:00").replace(tzinfo=ZoneInfo("Europe/Paris"))
    expected = {"hour(shot)": [22], "hauled - shot": [7]}
    columns = {"shot": [shot], "hauled": [hauled]}
    table = pl.DataFrame(columns)
    fixed = pa.table(
        {
            "shot": pa.array([shot], pa.timestamp("s", "+01:00")),
            "hauled": pa.array([hauled], pa.timestamp("s", "-03:30")),
        }
    )
    in_two_zones = table.with_columns(pl.col("hauled").dt.convert_time_zone("Asia/Tokyo"))
    for data in (columns, table, pd.DataFrame(columns), table.to_arrow(), fixed, in_two_zones):
        assert_times(data, expected)
    assert_times(csv(tmp_path, "shot,hauled", f"{shot},{hauled}"), expected)
    assert_times(csv(tmp_path, "shot,hauled", f"{shot},2020-03-29 00:30-03:30"), expected)

    without = table.with_columns(pl.col("hauled").dt.replace_time_zone(None))
    for data in (without, csv(tmp_path, "shot,hauled", f"{shot},2020-03-29 06:00")):
        with pytest.raises(fp.InputError, match="One time has a zone and the other has none at"):
            read(data, [], ["hauled - shot"])


def test_times_of_day_across_midnight_are_never_quiet(tmp_path):
    shot = [datetime.time(5, 20), datetime.time(22, 30)]
    hauled = [datetime.time(7, 0), datetime.time(4, 0)]
    columns = {"shot": shot, "hauled": hauled}
    text = csv(tmp_path, "shot,hauled", "05:20,07:00", "22h30,04h00")
    durations = pl.DataFrame(columns).cast(pl.Duration("ns"))
    for data in (
        columns,
        pl.DataFrame(columns),
        durations,
        text,
        workbook(tmp_path / "a.xlsx", columns, "hh:mm"),
    ):
        for formula in (
            "hauled - shot",
            "abs(hauled - shot)",
            "(hauled - shot) / 24",
            "hour(hauled) - hour(shot)",
        ):
            with pytest.warns(fp.FishpowerWarning, match=r"negative at .*midnight.* % 24"):
                read(data, [], [formula])
        for formula in ("(hauled - shot) % 24", "if(hauled < shot, hauled - shot + 24, hauled - shot)"):
            assert read(data, [], [formula])[formula] == [5 / 3, 5.5]
        assert read(data, ["hour(hauled)", "hour(shot + 2)"]) == {
            "hour(hauled)": [7, 4],
            "hour(shot + 2)": [7, 0],
        }


def test_dates_and_times_of_day_in_columns_of_their_own(tmp_path):
    path = csv(
        tmp_path, "d1,t1,d2,t2", "2020-03-01,22:30,2020-03-03,04:00", "2020-03-04,06:00,2020-03-04,07:00"
    )
    formulas = ["(d2 + t2) - (d1 + t1)", "d2 - d1 + t2 - t1", "(t2 - t1) + (d2 - d1)"]
    for data in (path, pl.read_csv(path).with_columns(pl.col("d1", "d2").str.to_date())):
        assert read(data, [], formulas) == {formula: [29.5, 1] for formula in formulas}
        assert read(data, [], ["d2 - d1"]) == {"d2 - d1": [48, 0]}
        for formula in ("hour(d1)", "d2 - (d1 + t1)"):
            with pytest.warns(fp.FishpowerWarning, match="no time of day"):
                read(data, [], [formula])
        for formula in ("t2 - d1", "d2 - t1", "(d2 - t1) * 2", "d1 + d2 - d1", "d2 > 2 * t1"):
            with pytest.raises(fp.InputError, match="a time at|a date against"):
                read(data, [], [formula])


def test_durations_times_and_choices_mix():
    pause = [datetime.timedelta(minutes=30), datetime.timedelta(days=1), None, datetime.timedelta(hours=7)]
    table = pl.DataFrame({"id": [1, 2, 3, 4], "shot": SHOT, "hauled": HAULED, "pause": pause})
    found = read(table, [], ["hauled - shot - pause", "hauled - coalesce(shot, hauled - 4)"])
    np.testing.assert_allclose(list(found.values()), [[5, 19 / 3, np.nan, 17.1], [5.5, 91 / 3, 4, 24.1]])
    assert read(table, ["id"], where="hauled - shot >= 24.1")["id"] == [2, 4]
    assert read(table, ["id"], where="hauled > shot + pause and pause >= 7")["id"] == [2, 4]
    with pytest.warns(fp.FishpowerWarning, match="midnight"):
        read(table, [], ["hour(hauled) - hour(shot)"])
    assert read(table[:1], [], ["hour(shot) - 1 / 7"]) == {"hour(shot) - 1 / 7": [22 - 1 / 7]}
    assert read(table, ["id"], where="hour(shot) between 6 and 18")["id"] == [2]


@pytest.mark.parametrize(
    "cell", ["2020-03-05 06:00 CET", "2020-02-30 06:00", "2020-03-05 25:00", "lost", "-9"]
)
def test_a_cell_that_is_no_time_is_named_unless_it_is_left_out(tmp_path, cell):
    good = "1,2020-03-01 22:30,2020-03-02 04:00"
    path = csv(tmp_path, "id,shot,hauled", good, f"2,{cell},2020-03-05 08:00", good)
    with pytest.raises(fp.InputError, match=f"'shot' holds '{cell}' at line 3 .* where a time"):
        read(path, [], ["hauled - shot"])
    assert read(path, [], ["hauled - shot"], where="id < 2") == {"hauled - shot": [5.5, 5.5]}
    np.testing.assert_equal(
        read(path, [], ["hauled - shot"], missing=cell), {"hauled - shot": [5.5, np.nan, 5.5]}
    )


def test_numbers_are_never_taken_for_times(tmp_path):
    numbers = csv(tmp_path, "shot,hauled", "43891.5,43892", name="b.csv")
    times = csv(tmp_path, "shot,hauled", "2020-03-01 22:30,2020-03-02 04:00")
    with pytest.warns(fp.FishpowerWarning, match=r"in days.*\(hauled - shot\) \* 24"):
        assert read(numbers, [], ["hauled - shot"]) == {"hauled - shot": [0.5]}
    assert read(numbers, [], ["(hauled - shot) * 24"]) == {"(hauled - shot) * 24": [12]}
    with pytest.raises(fp.InputError, match="'hour' needs a time"):
        read(numbers, ["hour(shot)"])
    with pytest.raises(fp.InputError, match="dates in some rows and numbers in others.* line 2 of b.csv"):
        read([times, numbers], [], ["hauled - shot"])
    with pytest.raises(fp.InputError, match="the text '2020-03-01 22:30'"):
        read(times, [], ["shot", "hauled - shot"])
    with pytest.raises(fp.InputError, match="the text '2 kg' at line 3"):
        read(csv(tmp_path, "a,b", "1,1", "2 kg,1", "3,1"), [], ["a - b"])


def test_times_of_day_with_no_colon_are_doubted_and_other_numbers_are_not():
    rng = np.random.default_rng(0)
    minutes = rng.integers(0, 1200, 30) + np.array([[150], [0]])
    hauled, shot = minutes // 60 * 100 + minutes % 60
    with pytest.warns(fp.FishpowerWarning, match="such as 2230, it is not in hours"):
        read({"shot": shot, "hauled": hauled}, [], ["hauled - shot"])
    for first, second in (minutes, minutes // 50 * 50, minutes % 60, 30_000 + minutes / 2):
        assert read({"a": first, "b": second}, [], ["a - b"])["a - b"] == list(first - second)


def test_a_placeholder_among_times_is_named_or_declared_missing():
    table = pl.DataFrame({"shot": [*SHOT[:2], at("1900-01-01"), SHOT[3]], "hauled": HAULED})
    with pytest.warns(fp.FishpowerWarning, match="placeholder"):
        read(table, [], ["hauled - shot"])
    assert_times(table, missing={"shot": "1900-01-01"})


def test_the_order_of_day_and_month_is_settled_by_later_rows_or_asked_for(tmp_path, shrink_blocks):
    shrink_blocks()
    lines = ["shot,hauled", *["03/04/2020 22:00,04/04/2020 02:00"] * 300]
    with pytest.raises(fp.InputError, match="ambiguous.*date_order"):
        read(csv(tmp_path, *lines), [], ["hauled - shot"])
    assert set(read(csv(tmp_path, *lines), ["hour(shot)"])["hour(shot)"]) == {22}
    path = csv(tmp_path, *lines, "13/04/2020 22:00,14/04/2020 02:00")
    assert set(read(path, [], ["hauled - shot"])["hauled - shot"]) == {4}


@pytest.mark.usefixtures("no_report")
def test_a_fit_with_effort_from_two_times(command, tmp_path, shrink_blocks):
    import dask.dataframe as dd

    shrink_blocks()
    shot = pl.datetime(
        "year", 1 + pl.int_range(300) // 30, 1 + pl.int_range(300) // 11, pl.int_range(300) % 4 * 7
    )
    table = hauls().with_columns(
        shot=shot, hauled=shot + pl.duration(minutes=(60 * pl.col("effort")).cast(int))
    )
    ready = table.with_columns(pl.col("shot").dt.hour().alias("hour(shot)"))
    expected = fp.fit(ready, year="year", factors="hour(shot)")
    table.write_csv(path := tmp_path / "log.csv", datetime_format="%d/%m/%Y %H:%M")
    partitions = dd.from_pandas(pd.read_csv(path), npartitions=4)
    for data in (table, path, partitions):
        fit = fp.fit(data, year="year", effort="hauled - shot", factors="hour(shot)")
        assert_same_fit(fit, expected)
        assert "'hauled - shot' taken in hours" in said(fit)
    flags = ["--year", "year(shot)", "--effort", "hauled - shot", "--factor", "hour(shot)"]
    assert command("fit", path, *flags, "--out", tmp_path / "out")[0] == 0
    np.testing.assert_allclose(
        pl.read_csv(tmp_path / "out/index.csv")["estimate"], expected.index()["estimate"]
    )
