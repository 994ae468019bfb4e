"""Every Arrow type, in every kind of table that can hold it, is read or refused in words."""

import datetime
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import fishpower as fp
from tests.checks import assert_close
from tests.tables.rows import hauls, read

pytestmark = pytest.mark.filterwarnings("error::fishpower.FishpowerWarning")

KEYS = [uuid.UUID(int=2**127 + k) for k in (3, 20)]
# In the zones to the east, it is still the year before in UTC.
MORNINGS = [datetime.datetime(2020, 1, 1, 2), datetime.datetime(2021, 1, 1, 2)]
WHOLE = {"labels": [3, 20, None], "numbers": [3, 20, np.nan]}
TEXT = {"labels": ["a", "b", None]}
YEARS = {"years": [2020, 2021, None]}


def array(values, kind):
    return pa.array([*values, None], kind)


def types():
    """Yield columns of two values and a null, with what they give as labels, numbers or years."""
    for name in [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)] + [
        "float32",
        "float64",
    ]:
        yield array([3, 20], name), WHOLE
    yield array([3, 20], "float32").cast(pa.float16()), WHOLE
    for kind in (pa.decimal32(8, 2), pa.decimal64(12, 3), pa.decimal128(38, 10), pa.decimal256(50, 2)):
        yield array([Decimal(3), Decimal(20)], kind), WHOLE
        yield (
            array([Decimal("3.5"), Decimal(20)], kind),
            {"labels": [3.5, 20, None], "numbers": [3.5, 20, np.nan]},
        )
    yield array([Decimal(300), Decimal(2000)], pa.decimal128(5, -2)), {"labels": [300, 2000, None]}
    yield (
        array([Decimal(10**30), Decimal(10**30 + 1)], pa.decimal128(38, 2)),
        {"labels": [str(10**30), str(10**30 + 1), None]},
    )
    for kind in (pa.string(), pa.large_string(), pa.string_view(), pa.json_()):
        yield array(["a", "b"], kind), TEXT
    for kind in (pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(1)):
        yield array([b"a", b"b"], kind), TEXT
    yield array([b"\xff", b"\x00\x01"], pa.binary()), {"labels": ["ff", "0001", None]}
    yield array([key.bytes for key in KEYS], pa.uuid()), {"labels": [*map(str, KEYS), None]}
    yield array([True, False], pa.bool_()), {"labels": [True, False, None], "numbers": [1, 0, np.nan]}
    yield array([1, 0], pa.int8()).cast(pa.bool8()), {"numbers": [1, 0, np.nan]}
    yield pa.nulls(3), {"labels": [None] * 3, "numbers": [np.nan] * 3, "years": [None] * 3}
    for kind in (pa.date32(), pa.date64()):
        yield array([own.date() for own in MORNINGS], kind), YEARS
    for unit in ("s", "ms", "us", "ns"):
        yield array(MORNINGS, pa.timestamp(unit)), YEARS
        yield (
            array([datetime.timedelta(hours=h) for h in (3, 20)], pa.duration(unit)),
            {"numbers": WHOLE["numbers"]},
        )
        clock = (pa.time32 if unit in ("s", "ms") else pa.time64)(unit)
        yield array([datetime.time(3), datetime.time(20)], clock), {"numbers": WHOLE["numbers"]}
    for zone in ("UTC", "Pacific/Auckland", "+05:30", "-03:00"):
        yield pc.assume_timezone(array(MORNINGS, pa.timestamp("us")), zone), YEARS
    for plain, expected in ((array("ab", pa.string()), TEXT), (array([3, 20], pa.int64()), WHOLE)):
        yield plain.dictionary_encode(), expected
        yield plain.dictionary_encode(null_encoding="encode"), expected
        yield pc.run_end_encode(plain), expected
    yield array(MORNINGS, pa.timestamp("us")).dictionary_encode(), YEARS
    intervals = array([(0, 0, 3 * 3600 * 10**9), (0, 1, -4 * 3600 * 10**9)], pa.month_day_nano_interval())
    yield intervals, {"numbers": WHOLE["numbers"]}
    yield array([(1, 2, 3)] * 2, pa.month_day_nano_interval()), {}
    for nest in (pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda kind: pa.list_(kind, 1)):
        yield array([[1], [2]], nest(pa.int64())), {}
    yield array([{"a": 1}] * 2, pa.struct([("a", pa.int64())])), {}
    yield array([[("a", 1)]] * 2, pa.map_(pa.string(), pa.int64())), {}
    yield pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((3, 2))), {}
    tags, parts = pa.array([0, 0, 0], pa.int8()), [pa.array([1, 2, 3])]
    yield pa.UnionArray.from_sparse(tags, parts), {}
    yield pa.UnionArray.from_dense(tags, pa.array([0, 1, 2], pa.int32()), parts), {}


def holders(column, folder):
    table = pa.table({"x": column, "c": [1, 2, 3]})
    yield table
    yield lambda: table.to_batches(1)
    yield pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(column), "c": [1, 2, 3]})
    with pa.ipc.new_file(folder / "log.feather", table.schema) as file:
        file.write_table(table, max_chunksize=2)
    yield folder / "log.feather"
    try:
        pq.write_table(table, folder / "log.parquet")
    except (pa.ArrowException, OSError):
        return  # Parquet has no such type
    yield folder / "log.parquet"


@pytest.mark.parametrize(("column", "expected"), [pytest.param(*own, id=str(own[0].type)) for own in types()])
def test_each_arrow_type(tmp_path, capfd, column, expected):
    asks = {"labels": (["x"], []), "numbers": ([], ["x"]), "years": (["year(x)"], [])}
    for data in holders(column, tmp_path):
        assert read(data, [], ["c"]) == {"c": [1, 2, 3]}
        for role, ask in asks.items():
            try:
                (found,) = read(data, *ask).values()
            except fp.InputError as error:
                assert role not in expected and "'x'" in str(error)
            else:
                np.testing.assert_equal(found, expected.get(role, found))
    assert capfd.readouterr().err == ""


def test_intervals_of_duckdb(tmp_path, capfd):
    import duckdb

    query = "select 1 as c, soak::interval as soak, to_months(1) as age from unnest(?) as t(soak)"
    with duckdb.connect() as base:
        soaks = base.sql(query, params=[["90 minutes", "1 day 12 hours", None]])
        soaks.write_parquet(str(tmp_path / "log.parquet"))
        for data in (soaks, tmp_path / "log.parquet"):
            np.testing.assert_equal(read(data, [], ["c", "soak"]), {"c": [1] * 3, "soak": [1.5, 36, np.nan]})
            with pytest.raises(fp.InputError, match="'age' holds intervals of months"):
                read(data, [], ["age"])
    assert capfd.readouterr().err == ""


def test_bytes_are_numbers_only_if_they_spell_them():
    for holder in (dict, pl.DataFrame, pd.DataFrame):
        assert read(holder({"x": [b"12"]}), [], ["x"]) == {"x": [12]}
        with pytest.raises(fp.InputError, match="'x' holds bytes"):
            read(holder({"x": [b"\x00\x12"]}), [], ["x"])


def test_categories_with_no_order_sort_as_text():
    table = pa.table({"x": pa.array(["b", " c", "a"]).dictionary_encode()})
    assert fp.open_table(table).read(["x"], []).labels["x"].levels.tolist() == ["a", "b", "c"]


def test_types_of_polars_and_python():
    for kind in (pl.Int128, pl.UInt128, pl.Decimal(38, 10)):
        assert read(pl.DataFrame({"x": [3, 20, None]}).cast(kind), ["x"])["x"] == WHOLE["labels"]
    assert read({"x": [Decimal("3.00"), Decimal(20), Decimal("NaN")]}, ["x"])["x"] == WHOLE["labels"]
    for table in ({"x": KEYS}, pl.DataFrame({"x": pl.Series(KEYS, dtype=pl.Object)})):
        assert read(table, ["x"])["x"] == list(map(str, KEYS))


def test_a_decimal_key_in_one_file_is_the_integer_of_another(tmp_path):
    table = hauls().with_columns(pl.col("vessel").str.slice(1).cast(int))
    table[:100].cast({"vessel": pl.Decimal(38, 10)}).write_parquet(tmp_path / "1.parquet")
    table[100:].write_csv(tmp_path / "2.csv")
    assert fp.fit(tmp_path / "*").powers()["level"].to_list() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("step", "label"), [("Y", 2010), ("Q", "2010Q2"), ("M", "2010-05"), ("D", "2010-05-17")]
)
def test_periods(tmp_path, step, label):
    table = pd.DataFrame({"p": pd.PeriodIndex(["2010-05-17", None], freq=step)})
    table.to_parquet(path := tmp_path / "log.parquet")
    for data in (table, path, pq.read_table(path), *[pl.read_parquet(path)] * hasattr(pl, "Extension")):
        assert read(data, ["p", "year(p)"]) == {"p": [label, None], "year(p)": [2010, None]}


def test_ordered_categories_keep_their_order(tmp_path):
    order = ["Jan", "Feb", "Mar", "Apr"]
    plain = hauls().with_columns(month=pl.Series(order * 75))
    expected = fp.fit(plain, year="year", factors=["month"]).effects("month")
    expected = dict(zip(expected["level"], expected["estimate"], strict=True))
    typed = plain.cast({"month": pl.Enum(order)})
    frame = plain.to_pandas().astype({"month": pd.CategoricalDtype(order, ordered=True)})
    frame.to_parquet(tmp_path / "pandas.parquet", row_group_size=70)
    typed.write_parquet(tmp_path / "polars.parquet")
    frame.to_feather(tmp_path / "pandas.feather", chunksize=70)
    for data in (typed, frame, pa.table(frame), [typed[1:3], typed[3:], typed[:1]], *tmp_path.iterdir()):
        fit = pickle.loads(pickle.dumps(fp.fit(data, year="year", factors=["month"])))
        found = fit.effects("month", se="robust")
        assert list(found["level"]) == order
        assert_close(found["estimate"], [expected[month] for month in order])
        assert fit.effects("month", reference="Mar")["estimate"][2] == 1
    halves = [typed.filter(pl.col("vessel") < "V4"), plain.filter(pl.col("vessel") >= "V4")]
    for k, half in enumerate(halves):
        fp.reduce(half, year="year", factors=["month"]).save(tmp_path / f"{k}.fpr")
    found = fp.combine([tmp_path / "0.fpr", tmp_path / "1.fpr"]).effects("month")
    assert_close(found["estimate"], [expected[month] for month in found["level"]])
    bins = pd.DataFrame({"d": pd.cut([5, 50, 500], [0, 20, 100, 1000])})
    assert fp.open_table(bins).read(["d"], []).labels["d"].levels.tolist() == [
        "(0, 20]",
        "(20, 100]",
        "(100, 1000]",
    ]
