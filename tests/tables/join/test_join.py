"""Hauls joined to their catches, against the same table joined by hand."""

import datetime
import json
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower._result import model_of
from fishpower.tables.open import open_hauls

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

TOW = ["trip", "haul"]
COD = "species = 'COD'"
MODEL = {"year": "year", "catch": "kg"}


def fleet(seed=1, n=240):
    rng = np.random.default_rng(seed)
    hauls = pl.DataFrame(
        {
            "trip": np.arange(n) // 4 + 1,
            "haul": np.arange(n) % 4 + 1,
            "vessel": rng.choice(list("ABC"), n // 4).repeat(4),
            "year": rng.choice([2020, 2021, 2022], n // 4).repeat(4),
            "stratum": rng.choice(list("NS"), n),
            "effort": rng.uniform(1, 4, n).round(2),
        }
    )
    # Every haul caught dab, so that a long table lists them all.
    rows = np.concatenate([np.arange(n), rng.integers(n, size=2 * n)])
    species = [*["DAB"] * n, *rng.choice(["COD", "HAD"], 2 * n)]
    catches = hauls[rows].select(*TOW, species=pl.Series(species), kg=rng.integers(1, 60, 3 * n))
    return hauls, catches.sample(fraction=1, shuffle=True, seed=seed)


HAULS, CATCHES = fleet()
LONG = CATCHES.join(HAULS, TOW, maintain_order="left")


def by_hand(hauls=HAULS, catches=CATCHES, species="COD"):
    totals = catches.filter(species=species).group_by(TOW).agg(pl.sum("kg"))
    return hauls.join(totals, TOW, "left", maintain_order="left").fill_null(0)


def joined(hauls=HAULS, catches=CATCHES, **options):
    options = {"tow": TOW, "family": "poisson", **MODEL} | options
    return fp.fit(hauls, catches=fp.open_table(catches, where=COD), **options)


def totals(hauls, catches, tow="id"):
    return open_hauls(hauls, catches, tow, ["kg"]).read([], ["kg"]).numbers["kg"].tolist()


def assert_same(table, wanted):
    assert_allclose(table["estimate"], wanted["estimate"], rtol=1e-7)
    assert_allclose(table["se"], wanted["se"], rtol=1e-6)


WANTED = fp.fit(by_hand(), family="poisson", **MODEL)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "lognormal"},
        {"family": "delta-gamma"},
        {"family": "negative-binomial"},
        {"family": "poisson", "min_rows": 75, "splines": {"effort": 2}},
        {"family": "lognormal", "random": "trip"},
    ],
)
@pytest.mark.parametrize("hauls", [HAULS, LONG], ids=["two tables", "one long table"])
def test_the_fit_is_that_of_a_join_made_by_hand(hauls, options):
    fit = joined(hauls, LONG if hauls is LONG else CATCHES, **options)
    wanted = fp.fit(by_hand(), **MODEL, **options)
    assert_same(fit.index(), wanted.index())
    assert (fit.n_obs, fit.dropped) == (wanted.n_obs, wanted.dropped)


def test_later_passes_see_the_same_hauls():
    fit = pickle.loads(pickle.dumps(joined(LONG)))
    assert_same(fit.index(se="cluster", cluster="trip"), WANTED.index(se="cluster", cluster="trip"))
    assert_same(fit.standardised_effort(), WANTED.standardised_effort())
    assert_allclose(fit.predict(LONG), WANTED.predict(LONG))
    by_row = LONG.with_columns(residual=fit.residuals(aligned=True))
    assert by_row["residual"].is_not_nan().equals(LONG.select(TOW).to_struct().is_first_distinct())
    assert_allclose(by_row.drop_nans().sort(TOW)["residual"], WANTED.residuals(), atol=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_random_tables_in_random_batches(seed):
    rng = np.random.default_rng(seed)
    tow = [f"key{k}" for k in range(rng.integers(1, 4))]
    forms = [int, float, str, lambda key: f"{key}.0"]

    def batches(keys, **columns):
        form = forms[rng.integers(4)]
        cells = [
            [None if key == 0 else "x" if key == 1 and is_text else form(key) for key in row] for row in keys
        ]
        table = dict(zip(tow, map(list, zip(*cells, strict=True)), strict=True)) | columns
        cuts = [0, *sorted(rng.integers(len(keys), size=3)), len(keys)]
        return [{name: column[a:b] for name, column in table.items()} for a, b in pairwise(cuts)]

    is_text = seed % 2
    haul_keys = list(map(tuple, rng.integers(5, size=(40, len(tow))).tolist()))
    catch_keys = [*haul_keys[:10], *map(tuple, rng.integers(6, size=(50, len(tow))).tolist())]
    kg = np.where(rng.random(60) < 0.03, np.nan, rng.integers(9, size=60))
    wanted = [
        sum(amount for key, amount in zip(catch_keys, kg, strict=True) if key == haul)
        if any(haul)
        else np.nan
        for row, haul in enumerate(haul_keys)
        if haul not in haul_keys[:row] or not any(haul)
    ]
    assert_allclose(totals(batches(haul_keys), batches(catch_keys, kg=kg), tow), wanted)


def test_names_too_many_for_one_integer():
    rng = np.random.default_rng(1)
    hauls = pl.DataFrame({f"key{k}": rng.permutation(3000) for k in range(12)})
    strangers = hauls[:50].with_columns(pl.col("key3").reverse())
    catches = pl.concat([hauls[::2], strangers]).with_columns(kg=np.arange(1550) + 1)
    assert totals(hauls, catches, hauls.columns) == [0 if k % 2 else k // 2 + 1 for k in range(3000)]


def test_labels_of_different_types(tmp_path):
    (tmp_path / "catches.csv").write_text("id;kg\n1 001;2,5\n7;1,5\n9007199254740993;4\n")
    assert totals({"id": [7, 1001, 2**53, 2**53 + 1]}, tmp_path / "catches.csv") == [1.5, 2.5, 0, 4]
    days = [datetime.date(2020, 4, day) for day in (3, 4)]
    assert totals({"id": days}, {"id": ["2020-04-04"], "kg": [3]}) == [0, 3]
    assert totals({"id": [1.5, 2.0]}, {"id": [2], "kg": [3]}) == [0, 3]
    assert totals({"id": ["01", "1", "a", "A"]}, {"id": ["01", "001", "A"], "kg": [3, 4, 5]}) == [3, 0, 0, 5]
    categories = pd.DataFrame({"id": pd.Categorical(["b ", "a"], ["b ", "a", "c"], ordered=True)})
    assert totals(categories, pl.DataFrame({"id": ["b"], "kg": [3]})) == [3, 0]


@pytest.mark.parametrize(
    ("in_hauls", "in_catches", "message", "remedy"),
    [
        ([1, 2, 100], ["001", "100"], "'001' in the catches and '1' in the tows", "id + 0"),
        (["001", "002", "100"], [1, 100], "'1' in the catches and '001' in the tows", "id + 0"),
        (["A1", "A2", "B"], ["a1", "B"], "'a1' in the catches and 'A1' in the tows", "upper(id)"),
    ],
)
def test_labels_that_are_spelt_otherwise_give_no_false_zero(in_hauls, in_catches, message, remedy):
    tables = {"id": in_hauls}, {"id": in_catches, "kg": [3, 4]}
    with pytest.raises(fp.InputError, match=message) as raised:
        totals(*tables)
    assert remedy in str(raised.value)
    assert totals(*tables, remedy) == [3, 0, 4]


def test_everything_is_counted():
    hauls = pl.concat(
        [HAULS[4:], HAULS[4:6], HAULS[:3].with_columns(trip=None, haul=None)], how="vertical_relaxed"
    )
    with pytest.warns(fp.FishpowerWarning) as caught:
        fit = joined(hauls)
    cod = CATCHES.filter(species="COD")
    n_lost = len(cod.filter(trip=1))
    n_zero = len(by_hand(HAULS[4:]).filter(kg=0))
    assert model_of(fit).facts()["join"] == {
        "catches": "the table",
        "tow": TOW,
        "hauls": 236,
        "hauls_given_zero": n_zero,
        "repeated_rows": 2,
        "rows_with_no_tow": 3,
        "catch_rows": len(cod),
        "catch_rows_with_no_haul": n_lost,
    }
    assert fit.dropped == {"missing kg": 3}
    assert f"given a catch of 0: {n_zero} of 236" in fit.summary()
    assert f"no haul, left out: {n_lost}" in fit.summary()
    said = " ".join(str(warning.message) for warning in caught)
    first_lost = CATCHES.with_row_index().filter(trip=1, species="COD")["index"][0]
    assert f"left out: {n_lost} of {len(cod)}, as at row {first_lost} " in said
    assert "have no trip, haul, so their catch is unknown" in said
    assert "repeat an earlier row's trip, haul: 2 of 241" in said


def test_an_unknown_catch_is_no_zero():
    catches = {"id": [1, 1, 2], "kg": [2, None, 3]}
    assert_allclose(totals({"id": [1, 2, 3]}, catches), [np.nan, 3, 0])
    assert totals({"id": [1, 2, 3]}, fp.open_table(catches, blank_as_zero="kg")) == [2, 3, 0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("effort", 99.0, "'effort' is 99 at row 240 .*trip 2, haul 3.* at row 6 "),
        ("effort", None, "'effort' is empty at row 240"),
        ("vessel", "Z", "'vessel' is 'Z' at row 240 .*trip 2, haul 3.* it is '[ABC]' at row 6 "),
        ("year", None, "'year' is empty at row 240 .* it is '202.' at row 6 "),
    ],
)
def test_rows_of_a_tow_must_agree(column, value, message):
    repeat = HAULS[6].with_columns(pl.lit(value, HAULS[column].dtype).alias(column))
    for hauls in (pl.concat([HAULS, repeat]), [HAULS[:3], HAULS[3:], repeat]):
        with pytest.raises(fp.InputError, match=message):
            joined(hauls)


@pytest.mark.parametrize(
    ("hauls", "catches", "options", "message"),
    [
        (HAULS, CATCHES, {"tow": None}, "Give tow"),
        (HAULS, CATCHES, {"tow": [1]}, "Give tow"),
        (HAULS, CATCHES, {"tow": "year"}, "In the catches: There is no column 'year'"),
        (HAULS, CATCHES, {"tow": "species"}, "In the hauls: There is no column 'species'"),
        (HAULS, CATCHES, {"catch": "effort"}, "In the catches: There is no column 'effort'"),
        (HAULS, CATCHES, {"tow": "trip"}, "Add to tow"),
        (HAULS, CATCHES.with_columns(kg=-9), {}, "In the catches: Column 'kg' is -9 at row"),
        (HAULS, CATCHES.with_columns(pl.col("trip") + 100), {}, "No row of the catches names one"),
        (HAULS, CATCHES[:0], {}, "In the catches|no rows"),
        (HAULS[:0], CATCHES, {}, "no rows"),
        (HAULS.with_columns(trip=None, haul=None), CATCHES, {}, "No row of the catches names one"),
        (iter([HAULS]), CATCHES, {}, "second pass over the hauls"),
    ],
)
def test_bad_input(hauls, catches, options, message):
    with pytest.raises(fp.InputError, match=message):
        joined(hauls, catches, **options)


def test_a_message_names_the_row_of_the_users_table():
    hauls = pl.concat([HAULS[:2], HAULS.with_columns(effort=pl.when(trip=2).then(-1).otherwise("effort"))])
    with pytest.raises(fp.InputError, match="'effort' is -1 at row 6 "):
        joined(hauls)


def test_hauls_may_come_in_another_order_each_time_but_not_change():
    seeds = iter(range(100))
    shuffled = joined(lambda: [HAULS.sample(fraction=1, shuffle=True, seed=next(seeds))])
    assert_same(shuffled.index(), WANTED.index())
    shifts = iter(range(100))
    with pytest.raises(fp.InputError, match="have changed since they were joined"):
        joined(lambda: [HAULS.with_columns(pl.col("trip") + next(shifts))])


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    long = dd.from_pandas(LONG.to_pandas(), npartitions=3)
    index = joined(long, long).index()
    assert isinstance(index, pd.DataFrame)
    assert_same(index, WANTED.index())


def test_several_species_from_catches_that_are_read_once():
    columns = [f"if(species = '{code}', kg, 0)" for code in ("COD", "HAD")]
    fits = fp.fit_species(HAULS, columns, catches=iter([CATCHES]), tow=TOW, year="year", family="poisson")
    for fit, code in zip(fits.values(), ("COD", "HAD"), strict=True):
        assert_same(fit.index(), fp.fit(by_hand(species=code), family="poisson", **MODEL).index())
        assert "several species" not in fit.summary()


def test_warnings_name_the_remedy():
    with pytest.warns(fp.FishpowerWarning, match=r"several species .*COD, DAB, HAD.*--catches-where"):
        fp.fit(LONG, tow=TOW, **MODEL)
    with pytest.warns(fp.FishpowerWarning, match=r"chosen by 'species'.*catches=.*--catches-where.*tow="):
        fp.fit(fp.open_table(LONG, where=COD), tow=TOW, family="poisson", **MODEL)
    assert not any(words in joined(LONG, LONG).summary() for words in ("chosen by", "repeat an earlier"))


def test_the_other_methods():
    join = {"catches": fp.open_table(CATCHES, where=COD), "tow": TOW}
    wanted = fp.fit(by_hand(), **MODEL)
    grouped = fp.fit(HAULS.sort("vessel"), grouped=True, **join, **MODEL)
    assert_same(grouped.powers(), wanted.powers())
    assert model_of(grouped).facts()["join"]["hauls"] == 240
    pooled = fp.combine([fp.reduce(LONG, **join, **MODEL)])
    assert_same(pooled.powers(data=LONG, **join), wanted.powers())
    functions = fp.hermite.power_functions(LONG, catch="kg", se=None, **join)
    assert_allclose(
        functions.powers()["estimate"],
        fp.hermite.power_functions(by_hand(), catch="kg", se=None).powers()["estimate"],
    )


def test_trips():
    options = {"time": "effort", "scale": "poisson", **MODEL}
    wanted = fp.fit_trips(by_hand(), sum_catch=True, **options).index()
    cod = fp.open_table(LONG, where=COD)
    assert_same(fp.fit_trips(HAULS, catches=cod, **options).index(), wanted)
    assert_same(fp.fit_trips(LONG, catches=cod, tow=TOW, **options).index(), wanted)
    with pytest.raises(fp.InputError, match="once for each species"):
        fp.fit_trips(LONG, catches=cod, **options)
    with pytest.raises(fp.InputError, match="Leave out sum_catch"):
        fp.fit_trips(HAULS, catches=cod, sum_catch=True, **options)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HAULS.write_csv("hauls.csv")
    CATCHES.write_parquet("catches.parquet")
    LONG.with_columns(area=1).write_csv("long.csv")
    return tmp_path


FLAGS = ["--tow", "trip,haul", "--catch", "kg", "--year", "year"]
TWO_TABLES = ["hauls.csv", "--catches", "catches.parquet"]


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    "tables",
    [
        [*TWO_TABLES, "--catches-where", COD],
        [*TWO_TABLES, "--where", f"{COD} and effort > 0"],
        ["long.csv", "--catches", "long.csv", "--catches-where", COD],
        ["long.csv", "--catches-where", COD, "--where", "effort > 0"],
    ],
)
def test_command(command, files, tables):
    status, text, _ = command("fit", *tables, *FLAGS, "--family", "poisson", "--out", "out")
    assert status == 0 and "given a catch of 0" in text
    assert_same(pl.read_csv("out/index.csv"), WANTED.index())
    counts = json.loads((files / "out/summary.json").read_text())["join"]
    assert counts["hauls_given_zero"] == len(by_hand().filter(kg=0))


@pytest.mark.usefixtures("no_report")
def test_the_other_commands(command, files):
    tables = [*TWO_TABLES, "--catches-where", COD]
    assert command("reduce", *tables, *FLAGS, "--out", "one.reduction")[0] == 0
    assert command("combine", "one.reduction", "--logbook", *tables, *FLAGS[:2], "--out", "pooled")[0] == 0
    assert_same(pl.read_csv("pooled/powers.csv"), fp.fit(by_hand(), **MODEL).powers())
    assert "Add --logbook" in command("combine", "one.reduction", *FLAGS[:2])[2]
    assert "trips with no row of catches" in command("trips", *tables, *FLAGS[2:], "--time", "effort")[1]
    assert "given a catch of 0" in command("hermite", *tables, *FLAGS[:4], "--se", "none")[1]
    assert command("survey", "long.csv", "--catches-where", COD, *FLAGS, "--out", "survey")[0] == 0
    wanted = fp.survey.indices(by_hand(), {"N": 1, "S": 1}, catch="kg")
    assert_same(pl.read_csv("survey/index.csv"), wanted.table)


def test_the_catches_are_not_overwritten(command, files):
    status, _, error = command("reduce", *TWO_TABLES, *FLAGS, "--out", "catches.parquet")
    assert status != 0 and "catches.parquet" in error
    assert pl.read_parquet("catches.parquet").equals(CATCHES)


def test_the_report_gives_the_counts(tmp_path):
    fp.report.write(joined(), tmp_path / "report.html")
    zeros = len(by_hand().filter(kg=0))
    assert f"given a catch of 0: {zeros} of 240" in (tmp_path / "report.html").read_text("utf-8")


def test_datras(reference):
    hh, hl = (reference / f"data/datras_2009q1_{name}.csv" for name in ("hh", "hl_cod"))
    tow = ["Year", "Country", "Ship", "StNo", "HaulNo"]
    model = {"vessel": "Ship", "stratum": "rfa", "effort": "HaulDur", "family": "poisson"}
    valid = fp.open_table(hh, where="HaulVal = 'V'")
    fit = fp.fit(valid, catches=hl, tow=tow, catch="HLNoAtLngt * SubFactor", **model)
    hauls, rows = (pd.read_csv(path, dtype={"StNo": str}) for path in (hh, hl))
    caught = rows.assign(catch=rows.HLNoAtLngt * rows.SubFactor).groupby(tow, dropna=False)["catch"].sum()
    table = hauls.query("HaulVal == 'V'").merge(caught.reset_index(), how="left").fillna({"catch": 0})
    assert_same(fit.powers(), fp.fit(table, **model).powers())
    assert model_of(fit).facts()["join"]["catch_rows_with_no_haul"] == 17
