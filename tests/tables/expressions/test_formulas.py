"""Conditions and derived columns, against the same steps taken beforehand."""

import cProfile
import math
import pickle
import pstats
import sqlite3
import tracemalloc

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit
from tests.tables.rows import hauls, read, said
from tests.tables.sheets import write_xlsx

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pl.DataFrame(
    {
        "id": [1, 2, 3, 4, 5, 6],
        "gear": ["OTB", "TBB", None, "OTM", "L'Épi", "OTB"],
        "depth": [50, 400, 7, None, 1200, 90],
        "lat": [-2.5, 54.9, 55.0, 7.25, None, -0.5],
        "landed": ["2019-12-30", "2020-02-29", "2021-01-03", None, "2020-07-01", "2020-01-01"],
        "Catch, kg": [1.5, 2.0, 0.0, 4.0, 5.0, 6.0],
        "valid": [True, False, True, True, None, True],
    }
)


@pytest.fixture(scope="module", params=["polars", "pandas", "csv"])
def table(request, tmp_path_factory):
    if request.param != "csv":
        return TABLE if request.param == "polars" else TABLE.to_pandas()
    TABLE.write_csv(path := tmp_path_factory.mktemp("formulas") / "log.csv")
    return path


def by_sqlite(query):
    with sqlite3.connect(":memory:") as base:
        base.execute(
            'create table t (id real, gear text, depth real, lat real, landed text, "Catch, kg" real, valid)'
        )
        base.executemany("insert into t values (?, ?, ?, ?, ?, ?, ?)", TABLE.rows())
        found = [value for (value,) in base.execute(query)]
    base.close()
    return found


@pytest.mark.parametrize(
    "condition",
    [
        "gear = 'OTB' and depth < 400",
        "gear <> 'OTB'",
        "not gear = 'OTB' or lat > 50 and depth >= 400",
        "(gear == 'OTB' or lat > 50) AND Depth != 90",
        "gear in ('OTB', 'L''Épi')",
        "gear not in ('OTB')",
        "depth not between 50 and 400",
        "lat in (-2.5, 55)",
        "gear like 'OT_' and gear not like '%M'",
        "gear is null or depth is null",
        "depth + lat is not null",
        "landed >= '2020-01-01' and landed < '2021-01-01'",
        "landed in ('2020-02-29')",
        '"Catch, kg" / id > 0.9',
        "valid and id > 1",
        "not valid",
        "valid = true",
        "depth > lat",
        "id = '2'",
    ],
)
def test_conditions_keep_the_rows_that_sqlite_keeps(table, condition):
    assert read(table, ["id"], where=condition)["id"] == by_sqlite(f"select id from t where {condition}")


@pytest.mark.parametrize(
    "formula",
    [
        "depth / id - -lat * 2",
        "depth - id - 1",
        "abs(lat) + round(lat)",
        "coalesce(depth, lat, 0)",
        "case when depth < 60 then 1 when depth < 500 then id else null end",
        "(depth > 60) * 2",
        "length(gear)",
    ],
)
def test_numbers_are_those_of_sqlite(table, formula):
    expected = np.array(by_sqlite(f"select {formula} from t"), float)
    np.testing.assert_allclose(read(table, [], [formula])[formula], expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("floor(lat / 5)", [-1, 10, 11, 1, None, -1]),
        ("ceil(lat / 100)", [0, 1, 1, 1, None, 0]),
        ("-id ^ 2", [-1, -4, -9, -16, -25, -36]),
        ("Catch, kg * 2", [3, 4, 0, 8, 10, 12]),
        ("least(depth, 100)", [50, 100, 7, None, 100, 90]),
        ("left(gear, 2) || '-' || id * 1", ["OT-1", "TB-2", None, "OT-4", "L'-5", "OT-6"]),
        ("lower(substr(gear, 2))", ["tb", "bb", None, "tm", "'épi", "tb"]),
        ("if(depth < 100, 'shelf', gear)", ["shelf", "TBB", "shelf", None, "L'Épi", "shelf"]),
        ("depth > 100", [0, 1, 0, None, 1, 0]),
        ("year(landed) - (month(landed) < 7)", [2019, 2019, 2020, None, 2020, 2019]),
        ("week(landed)", [1, 9, 53, None, 27, 1]),
        ("dayofyear(landed) + day(landed)", [394, 89, 6, None, 184, 2]),
        ("sqrt(lat) > 7", [None, 1, 1, 0, None, None]),
    ],
)
def test_derived_labels(table, formula, expected):
    assert read(table, [formula])[formula] == expected


def test_log_is_the_natural_logarithm_and_a_real_column_wins():
    table = {"a": [8.0], "b": [2.0], "a-b": [1.0], "log(b)": [3.0], "2": [7.0]}
    names = ["a-b", "a - b", "log(b)", "log(a)", "LN(a)", "a-b + 2", '"2" + a']
    assert_close([*read(table, [], names).values()], np.c_[[1, 6, 3, math.log(8), math.log(8), 3, 15]])


@pytest.mark.parametrize(
    ("condition", "message", "pointed"),
    [
        ("gear = OTB", "single quotes: 'OTB'", "OTB"),
        ("id > 1 and dpeth < 4", "Did you mean 'depth'", "dpeth"),
        ("depth < * 4", "has '*' where a column", "*"),
        ("depth < 4 gear", "an operator", "gear"),
        ("gear = 'OTB", "not closed", "'"),
        ("lg(depth) > 1", "no function 'lg'", "lg"),
        ("depth > avg(depth)", "no function 'avg'", "avg"),
        ("round(lat, 1, 2) > 1", "takes 1 to 2", "round(lat, 1, 2)"),
        ("1 < depth < 400", "chained", "<"),
        ("depth + 1", "a number where a condition", "depth + 1"),
        ("depth + 'x' > 1", "text where a number", "'x'"),
        ("depth < '400'", "without quotes", "'400'"),
        ("landed > '01/02/2020'", "'2020-04-30'", "'01/02/2020'"),
        ("landed > '2020-02-30'", "no date", "'2020-02-30'"),
        ("gear = null", "is null", "null"),
        ("id in (select id from read_csv('x.csv'))", "no column 'select'", "select"),
        ("__import__('os').getcwd() = id", "no function", "__import__"),
        ("id > 1; drop table t", "';'", ";"),
    ],
)
def test_a_mistake_is_pointed_at(condition, message, pointed):
    with pytest.raises(fp.InputError) as caught:
        fp.open_table(TABLE, where=condition)
    words, shown, pointer = str(caught.value).split("\n")
    assert message in words
    assert "".join(char for char, mark in zip(shown, pointer, strict=False) if mark == "^") == pointed


def test_other_refusals():
    for options, message in [
        ({"where": "(" * 5000 + "id > 1"}, "too deeply"),
        ({"where": " + ".join(["id"] * 5000) + " > 1"}, "too long"),
        ({"where": "gear"}, "true or false"),
        ({"where": "gear = 'otb'"}, "None of the 6 rows.*'gear' holds L'Épi, OTB"),
        ({"where": "gear > 3"}, "the text 'OTB' at row 0"),
        ({"where": pl.col("id") > 1}, "as text"),
        ({"blank_as_zero": "dpeth"}, "Did you mean 'depth'"),
        ({"missing": {"dpeth": 1}}, "Did you mean 'depth'"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            read(TABLE, ["id"], **options)
    with pytest.raises(fp.InputError, match=r"no column 'Catch \(kgs\)'.*Did you mean 'Catch \(kg\)'"):
        read({"Catch (kg)": [1]}, [], ["Catch (kgs)"])
    assert read(TABLE, [], [many := " + ".join(["id"] * 150)])[many][0] == 150


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_a_fit_streams_and_counts_the_rest_once(tmp_path, shrink_blocks, family):
    shrink_blocks()
    table = hauls().sort("year").with_columns(extra=pl.col("catch").reverse(), lat=pl.int_range(300) % 17 - 6)
    table.write_csv(tmp_path / "log.csv")
    kept = table.filter(pl.col("year") != 2011, pl.col("stratum") != "B")
    ready = kept.with_columns(
        pl.col("catch") + pl.col("extra"), band=pl.col("lat") // 5, x=pl.col("effort").log()
    )
    expected = fp.fit(ready, year="year", stratum="band", covariates="x", family=family)
    source = fp.open_table(tmp_path / "log.csv", where=["year != 2011", "stratum != 'B'"])
    fit = fp.fit(
        source,
        year="year",
        catch="catch + extra",
        stratum="floor(lat / 5)",
        covariates="ln(effort)",
        family=family,
    )
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert_close(own.index(se="robust")["se"], expected.index(se="robust")["se"])
        assert_close(own.residuals(), expected.residuals())
        assert f"{len(kept)} of 300 rows kept, {300 - len(kept)} left out" in said(own)


def test_cohort_counts_the_rows_left_out_and_no_command_passes_over_a_condition(command, tmp_path):
    (path := tmp_path / "c.csv").write_text(
        "length,catch\n" + "".join(f"{k}0,{100 - k}\n" for k in range(1, 8))
    )
    flags = [
        "--linf",
        140,
        "--k",
        0.1,
        "--m",
        0.15,
        "--terminal-exploitation",
        0.75,
        "--where",
        "length > 10",
    ]
    assert "6 of 7 rows kept" in command("cohort", path, *flags)[1]
    assert "--where chooses" in command("cohort", tmp_path, *flags)[2]
    assert "--where chooses" in command("combine", path, *flags[-2:])[2]


def test_a_summary_shows_a_sum_in_parentheses():
    assert "ln((catch + effort) / effort) ~" in said(fp.fit(hauls(), catch="catch + effort"))


def test_no_formula_carries_the_vessels_into_a_reduction():
    with pytest.raises(fp.InputError, match="would name vessels"):
        fp.reduce(hauls(), factors=["lower(Vessel)"])


def test_a_row_is_named_by_its_line_and_the_name_takes_little_room(tmp_path):
    (tmp_path / "log.csv").write_text("s,c\n" + "B,1\n" * 200_000 + "A,1\n,1\nA,-1\nB,1\n")
    source = fp.open_table(tmp_path / "log.csv", where="s = 'A'")
    (batch,) = source.batches([], ["c"])
    assert batch.where(1) == "line 200004 of log.csv" and len(pickle.dumps(batch.where)) < 1000
    assert "200,002 left out, 1 of them for a missing value" in source.notes[-1]


def test_text_among_numbers_matters_only_in_the_rows_that_are_kept(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "s,d,c\nHAD,deep,2 boxes\nCOD,5,1\nCOD,9,2\nSOL,?,3\nRAY,1,few\n"
    )
    for data in (path, pl.read_csv(path)):
        assert read(data, [], ["c"], where="s = 'COD' and d < 7") == {"c": [1]}
        for name, text in (("SOL", "\\?"), ("RAY", "few")):
            with pytest.raises(fp.InputError, match=f"the text '{text}'"):
                read(data, [], ["c"], where=f"s = '{name}' and d < 7")


def test_families_that_keep_zeros_hear_of_the_hauls_that_are_left_out():
    table = hauls().with_columns(species=pl.Series(["COD", "HAD"] * 150), code=pl.Series([1, 2] * 150))
    for condition in ("species = 'COD'", "code = 1"):
        with pytest.warns(fp.FishpowerWarning, match="hauls that caught none"):
            fp.fit(fp.open_table(table, where=condition), family="poisson")
        fp.fit(fp.open_table(table, where=condition))
    with_zeros = table.with_columns(pl.col("catch") * (pl.int_range(300) % 7 > 0))
    assert fp.fit(fp.open_table(with_zeros, where="stratum = 'A'"), family="poisson").n_obs
    assert fp.fit(fp.open_table(table, where="year > 2010"), family="poisson").n_obs


def test_blanks_are_zeros_and_codes_and_errors_stay_missing(tmp_path):
    cells = [2, None, "NA", -9, "?", "#DIV/0!", 3]
    rows = [["v", "c", "d"], *(["A", cell, None] for cell in cells)]
    (tmp_path / "log.csv").write_text("\n".join(",".join(str(c or "") for c in row) for row in rows))
    write_xlsx(tmp_path / "log.xlsx", {"A": rows})
    for data in (*tmp_path.iterdir(), {"c": cells, "d": [None] * 7}):
        found = read(data, [], ["c", "d", "c + 1"], blank_as_zero="C", missing={"c": [-9, "?"]})
        expected = np.array([2, 0, 0, np.nan, np.nan, np.nan, 3])
        np.testing.assert_equal(found, {"c": list(expected), "d": [np.nan] * 7, "c + 1": list(expected + 1)})


def test_blank_catches_are_fitted_as_zeros_or_else_named():
    table = hauls().with_columns(pl.when(pl.int_range(300) % 2 == 0).then("catch"))
    fit = fp.fit(fp.open_table(table, blank_as_zero=["catch"]), year="year", family="poisson")
    assert_same_fit(fit, fp.fit(table.fill_null(0), year="year", family="poisson"))
    assert "blanks in 'catch' read as 0" in said(fit)
    with pytest.warns(fp.FishpowerWarning, match="blank_as_zero"):
        fp.fit(table, family="poisson")


def test_missing_codes_by_column(tmp_path):
    (path := tmp_path / "log.csv").write_text("v,s,d\n99,-9.0,99\nNA,1.0,-9\n7,2.0,5\n")
    expected = {"v": [99, None, 7], "s": [None, 1, 2], "d": [np.nan, -9, 5]}
    for data in (path, pl.read_csv(path, null_values="NA")):
        np.testing.assert_equal(read(data, ["v", "s"], ["d"], missing={"D": 99, "s": [-9]}), expected)
    with pytest.warns(fp.FishpowerWarning, match="'v' has the label 'NA'"):
        found = read(path, ["v"], ["d"], missing=[-9, {"d": 99}])
    np.testing.assert_equal(found, {"v": ["99", "NA", "7"], "d": [np.nan, np.nan, 5]})
    single = {"d": np.array([-99.9, 1], np.float32)}
    np.testing.assert_equal(read(single, [], ["d"], missing=-99.9), {"d": [np.nan, 1]})


@pytest.mark.usefixtures("no_report")
def test_the_flags(command, tmp_path):
    table = hauls().with_columns(pl.when(pl.int_range(300) % 3 > 0).then("catch"), depth=pl.int_range(300))
    table.write_csv(path := tmp_path / "log.csv")
    flags = ["--where", "year > 2010", "--where", "stratum in ('A', 'B')", "--blank-as-zero", "catch"]
    flags += ["--missing-value", "depth=99", "--covariate", "least(depth, 200)", "--family", "poisson"]
    assert command("fit", path, "--year", "year", *flags, "--out", tmp_path / "out")[0] == 0
    ready = table.fill_null(0).filter(pl.col("year") > 2010, pl.col("stratum") != "C", pl.col("depth") != 99)
    ready = ready.with_columns(pl.col("depth").clip(0, 200))
    expected = fp.fit(ready, year="year", covariates="depth", family="poisson")
    assert_close(pl.read_csv(tmp_path / "out/index.csv")["estimate"], expected.index()["estimate"])
    assert "no column 'dpeth'" in command("fit", path, "--missing-value", "dpeth=99")[2]


@pytest.mark.usefixtures("no_report")
def test_each_of_a_commands_tables_takes_the_conditions_on_its_own_columns(command, tmp_path):
    tows = hauls().with_row_index("tow")
    rows = pl.concat(
        [tows.select("tow", "catch", species=pl.lit(name))[::step] for name, step in (("COD", 2), ("HAD", 3))]
    )
    areas = pl.DataFrame({"stratum": ["A", "B", "C"], "area": [1, 2, 3]})
    for name, own in (("tows", tows.drop("catch")), ("rows", rows), ("areas", areas)):
        own.write_csv(tmp_path / f"{name}.csv")
    words = ["survey", tmp_path / "tows.csv", tmp_path / "areas.csv", "--catches", tmp_path / "rows.csv"]
    words += ["--tow", "tow", "--out", tmp_path / "out", "--where"]
    assert command(*words, "species = 'COD' and stratum != 'C'")[0] == 0
    ready = tows.with_columns(pl.col("catch") * (pl.col("tow") % 2 == 0)).filter(pl.col("stratum") != "C")
    expected = fp.survey.indices(ready, areas[:2]).table["estimate"]
    assert_close(pl.read_csv(tmp_path / "out/index.csv")["estimate"], expected)
    assert "No one table" in command(*words, "species = 'COD' or stratum != 'C'")[2]
    assert "no column 'gear' in any" in command(*words, "gear = 'OTB'")[2]


def test_an_unknown_test_makes_if_missing_and_case_passes_over_it(table):
    for name in ("if", "ifelse"):
        formula = f"{name}(depth < 200, 'shelf', 'slope')"
        assert read(table, [formula])[formula] == ["shelf", "slope", "shelf", None, "slope", "shelf"]
    assert read(table, ["id"], where="if(depth < 200, false, true)")["id"] == [2, 5]
    formula = "case when depth < 200 then 1 else 0 end"
    source = fp.open_table(table)
    assert source.read([], [formula]).numbers[formula].tolist() == by_sqlite(f"select {formula} from t")
    assert "take the 'else'" in source.notes[-1]


@pytest.mark.parametrize("date", ["2020-01-01", "2020-1-1", "2020/01/31", "31/01/2020", "1-4-20", "2020-04"])
def test_a_date_without_quotes_is_refused(date):
    table = {"landed": [20190601, 20200601]}
    for condition in (f"landed >= {date}", f"landed in ({date})", f"landed between {date} and 3e7"):
        with pytest.raises(fp.InputError, match="A date goes in single quotes"):
            read(table, ["landed"], where=condition)


def test_arithmetic_that_looks_a_little_like_a_date_is_computed():
    formulas = ["x * 1/2/10", "x + (2020 - 01 - 01)", "2020-1-x", "1/2/10*x"]
    assert list(read({"x": [20]}, [], formulas).values()) == [[1], [2038], [1999], [1]]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("gear != 'tbb'", "'tbb' in 'gear'.*Did you mean 'TBB'"),
        ("'tbb' != gear", "'tbb' in 'gear'.*Did you mean 'TBB'"),
        ("gear in ('OTB', 'BTB')", "for 'BTB' in 'gear'.*Did you mean 'TBB'"),
        ("gear not like 'ot%'", "'ot%' in 'gear'.*rows have L'Épi, OTB"),
        ("lower(gear) not in ('OTM')", r"'OTM' in 'lower\(gear\)'.*Did you mean 'otm'"),
        ("if(gear = 'OBT', 1, 2) > 0", "'OBT' in 'gear'"),
        ("depth not in (50, 1201)", "for '1201' in 'depth'.*Did you mean '1200'"),
    ],
)
def test_a_label_that_never_occurs_is_named(table, condition, message):
    with pytest.warns(fp.FishpowerWarning, match=message):
        read(table, ["id"], where=condition)


def test_a_label_in_any_part_of_the_table_occurs():
    import dask.dataframe as dd

    for data in (list(TABLE.iter_slices(1)), dd.from_pandas(TABLE.to_pandas(), npartitions=3)):
        assert read(data, ["id"], where="gear in ('TBB', 'OTM') and depth != 0 and depth != -9")["id"] == [2]
        assert read(data, ["if(gear = 'TBB', 1, 0)"], where="gear = 'OTB' or gear = 'TBB' and id > 9")
        with pytest.warns(fp.FishpowerWarning, match="for 'OTT' in"):
            read(data, ["id"], where="gear in ('OTM', 'OTT')")


def test_single_precision_is_tested_as_it_was_written(tmp_path):
    written = np.round(np.random.default_rng(0).uniform(-90, 90, 300), 3)
    written[:3] = 54.2, 54.3, 54.4
    double = pl.DataFrame({"id": range(300), "lat": written})
    single = double.cast({"lat": pl.Float32})
    single.write_parquet(tmp_path / "log.parquet")
    single.to_pandas().to_stata(tmp_path / "log.dta", write_index=False)
    formulas = ["floor(lat * 1000)", "lat + 0", "round(lat, 2)", "abs(lat) <= 54.4", "lat in (54.3)"]
    for data in (single, single.to_pandas(), single.to_arrow(), *tmp_path.iterdir()):
        assert read(data, ["id"], where="lat between 54.3 and 54.4 and id < 3")["id"] == [1, 2]
        assert read(data, formulas) == read(double, formulas)
    sizes = (10 ** np.random.default_rng(1).uniform(-9, 5, 9000)).astype(np.float32)
    assert read({"x": sizes}, ["x + 0"])["x + 0"] == [float(str(size)) for size in sizes]
    # A number of double precision is left as it is, even one that single precision can hold.
    assert read({"x": [float(np.float32(54.3))]}, ["x < 54.3"]) == {"x < 54.3": [1]}


def test_numbers_are_compared_as_numbers(tmp_path):
    (path := tmp_path / "log.csv").write_text("id,a,b\n1,7.5,7.50\n2,8,8.0\n3,8,80\n4,07,7\n5,A.,A\n7,B,B\n")
    assert read(path, ["id"], where="a = b")["id"] == [1, 2, 7]
    assert read(path, ["id"], where="id / 10 = 0.7")["id"] == [7]


NESTED = [f"({{}} {sign} x)" for sign in "+-*/%^"]
NESTED += [f"{name}({{}})" for name in ("ln", "sqrt", "exp", "abs", "floor", "round", "cos", "-", "length")]
NESTED += [f"{name}({{}}, x)" for name in ("least", "greatest", "power", "coalesce")]
NESTED += ["if({} > 0, x, 2)", "if(x > 0, {}, 2)", "case when {} > 0 then x end", "({} between x and 9)"]
NESTED += [
    "({} in (1, 2))",
    "({} is null)",
    "(not {} > 0 and x > 0)",
    "if({} || x like '1%', 1, 2)",
    "left({}, 1)",
]


@pytest.mark.parametrize("form", NESTED)
def test_the_work_is_linear_in_the_length_of_a_formula(form):
    def calls(depth):
        formula = "x * 1"
        for _ in range(depth):
            formula = form.format(formula)
        profile = cProfile.Profile()
        profile.runcall(read, {"x": [1.0]}, [], [formula])
        return pstats.Stats(profile).total_calls

    calls(1)  # imports
    assert calls(30) < 2.2 * calls(15)


@pytest.mark.parametrize("sign", ["+", "-", "*", "/", "or"])
def test_a_long_formula_holds_few_columns_at_a_time(sign):
    table = {"x": np.ones(50_000)}
    formula = f" {sign} ".join(["(x)"] * 200)
    read({"x": [1.0]}, [formula])
    tracemalloc.start()
    try:
        fp.open_table(table).read([formula], [])
        assert tracemalloc.get_traced_memory()[1] < 20 * table["x"].nbytes
    finally:
        tracemalloc.stop()
