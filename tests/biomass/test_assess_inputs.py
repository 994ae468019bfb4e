"""The forms of input to assess, its refusals and warnings, those that send users to it, and its command."""

import json
import warnings

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.biomass import Beta, LogNormal, LogUniform, assess, sample, simulate_fishery
from tests.biomass.test_assess_sampler import LIFE, OWN

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

BRIEF = LIFE | {"chains": 1, "draws": 8, "warmup": 0, "rng": 1}
FISHERY = simulate_fishery(years=20, rng=1)
CATCH, LONG = FISHERY.catch, FISHERY.index
PARTS = {name: part.drop("series") for (name,), part in LONG.group_by("series", maintain_order=True)}
WIDE = CATCH.join(LONG.pivot("series", index="year", values="index"), "year", "left", maintain_order="left")
FLAGS = ["--M", 0.3, "--rho", 0.8, "--omega", 0.5, "--recruit-age", 3, "--seed", 1]


def doubts(function, *data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*data, **options)
    return " ".join(str(one.message) for one in caught)


def test_every_form_of_several_indices_gives_the_same_draws(tmp_path):
    first = assess(CATCH, LONG, **BRIEF)
    for name, part in PARTS.items():
        part.write_csv(tmp_path / f"{name}.csv")
    cv = np.sqrt(np.expm1(0.01))
    others = [
        assess(CATCH, PARTS, **BRIEF),
        assess(CATCH, [tmp_path / "cpue.csv", tmp_path / "survey.csv"], **BRIEF),
        assess(CATCH.to_pandas(), LONG.rename({"series": "Fleet"}).to_pandas(), **BRIEF),
        assess(
            CATCH,
            LONG.rename({"series": "who", "index": "I"}),
            columns={"series": "who", "index": "I"},
            **BRIEF,
        ),
        assess(CATCH, LONG.sort("year", "series").to_dict(as_series=False), **BRIEF),
        assess(WIDE.with_columns(se_cpue=0.1, cv_survey=cv), **BRIEF),
        assess(WIDE, columns={"index": ["cpue", "survey"]}, index_se=0.1, **BRIEF),
        assess(CATCH, {name: WIDE[name].to_numpy() for name in PARTS}, index_se=0.1, **BRIEF),
        assess(
            CATCH,
            {name: dict(one["year", "index"].rows()) for name, one in PARTS.items()},
            index_se=0.1,
            **BRIEF,
        ),
    ]
    for other in others:
        assert other.indices == ["cpue", "survey"]
        np.testing.assert_allclose(other.draws["B"], first.draws["B"], rtol=1e-6)
    assert type(others[2].status()).__module__.startswith("pandas")
    assert assess(CATCH, list(PARTS.values()), **BRIEF).indices == ["index 1", "index 2"]
    assert assess(CATCH, {"acoustic": WIDE["survey"].to_numpy()}, **BRIEF).indices == ["acoustic"]


def test_a_logbook_fit_and_a_survey_go_straight_in(logbook):
    fit, simulated = fp.fit(logbook, year="year"), fp.survey.simulate_survey(rng=1)
    survey = fp.survey.indices(simulated.tows, simulated.areas)
    years = [*fit.index()["level"], *survey.table["year"]]
    catch = dict.fromkeys(range(min(years) - 30, max(years) + 1), 10.0)
    indices = assess(catch, {"fleet": fit, "survey": survey}, **BRIEF)._data.indices
    fleet, trawl = indices.values()
    np.testing.assert_allclose(fleet.index[fleet.observed], fit.index()["estimate"])
    np.testing.assert_allclose(fleet.se[fleet.observed], fit.index()["se"])
    np.testing.assert_allclose(trawl.se[trawl.observed] ** 2, np.log1p(survey.table["cv"] ** 2))


def test_named_columns_apply_to_the_tables_that_have_them():
    ours = PARTS["survey"].rename({"index": "estimate"})
    theirs = LONG.rename({"series": "who", "index": "I"})
    result = assess(CATCH, {"trawl": ours, "old": theirs}, columns={"series": "who", "index": "I"}, **BRIEF)
    assert result.indices == ["trawl", "old: cpue", "old: survey"]


def test_columns_that_part_no_index_are_passed_over():
    table = WIDE.with_columns(
        gear=pl.when(pl.col("cpue").is_null()).then(pl.lit("line")).otherwise(pl.lit("trawl")),
        lengths=pl.concat_list("year", "year"),
    )
    assert "series" not in doubts(assess, table, columns={"index": "cpue"}, **BRIEF)
    once = fp.open_table(iter([PARTS["cpue"].drop("log_se").with_columns(effort=1.0)]))
    assert assess(CATCH, once, **BRIEF).indices == ["index"]


def test_an_index_by_quarter_is_refused_with_the_remedy(logbook):
    fit = fp.fit(logbook.with_columns(quarter=1 + pl.int_range(pl.len()) % 4), year=["year", "quarter"])
    catch = dict.fromkeys(range(1980, 2030), 10.0)
    for index in (fit, fit.index(), {"year": [2001, 2001, 2002], "quarter": [1, 2, 1], "index": [3, 2, 1]}):
        with pytest.raises(fp.InputError, match="several steps in a year.*by year"):
            assess(catch, index, **BRIEF)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recruit_age": 0}, "recruit_age=0 is out of range"),
        ({"recruit_age": 2.5}, "not whole"),
        ({"steepness": 0.2}, "above 0.2"),
        ({"steepness": (4, 2)}, "steepness=.* is out of range"),
        ({"start_depletion": 1.2}, "share of B0"),
        ({"steepness": 1, "start_depletion": 0.05}, "recruits alone"),
        ({"B0": 1000}, "Give fp.biomass.LogNormal"),
        ({"B0": LogNormal(1, 0.5)}, "unit of the catches"),
        ({"timing": 6}, "from 0 to 1"),
        ({"timing": [0.5]}, "1 timings for the 2 indices"),
        ({"timing": {"cpu": 0.5}}, "Did you mean 'cpue'"),
        ({"observation_variance": 0, "index_se": {"survey": None}}, "may be 0 only"),
        ({"catch": CATCH.with_columns(catch=0)}, "Nothing was caught"),
        ({"catch": CATCH.filter(pl.col("year") != 1980)}, "no catch for 1980"),
        ({"index": LONG.head(17)}, "Index 'survey': The index has a value in 1 of"),
        ({"index": LONG.with_columns(LONG["index"].scatter(20, -1))}, "Index 'survey'.* -1 at row 2[01]"),
        ({"index": LONG.with_columns(LONG["series"].scatter(3, None))}, "'series' is empty at row"),
        ({"index": LONG.rename({"series": "who"})}, "several rows for 1985.*columns={'series'"),
        ({"catch": WIDE, "index": None}, "Name those that hold indices"),
        ({"index": {"season": CATCH["year"], "cpue": WIDE["cpue"]}}, "Name those that hold"),
        ({"columns": {"fleet": "series"}}, "must map some of"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(changes, message):
    with pytest.raises(fp.InputError, match=message):
        assess(**{"catch": CATCH, "index": LONG} | BRIEF | changes)


@pytest.mark.parametrize("make", [lambda: Beta(0, 1), lambda: LogNormal(-1, 1), lambda: LogNormal(1, 0)])
def test_a_bad_prior_is_refused(make):
    with pytest.raises(fp.InputError, match="out of range"):
        make()


def test_each_doubt_is_raised_where_it_holds():
    options, rising = LIFE | {"chains": 2, "draws": 400, "rng": 1}, np.geomspace(1, 3, 20)
    assert "have not converged" in doubts(assess, CATCH, LONG, **BRIEF)
    assert "Index 'survey': The index of 1994 is left out" in doubts(assess, CATCH[:-1], LONG, **BRIEF)
    assert "times the unfished level" in doubts(assess, [10] * 20, rising, **options)
    assert "say little about the stock's size" in doubts(assess, [10] * 5, [1] * 5, index_se=1, **options)
    assert "prior of B0 disagree" in doubts(
        assess, CATCH, LONG, B0=LogNormal(200, 0.3), process_variance=1e-4, **options
    )
    assert "no safe limit" in doubts(assess, CATCH, LONG, **BRIEF | {"steepness": 1, "M": 0.8})
    joined = LONG.filter((pl.col("year") < 1985) == (pl.col("series") == "cpue")).rename({"series": "who"})
    assert "Column 'who' parts the index into 2 series" in doubts(assess, CATCH, joined, **BRIEF)


def test_sample_points_to_assess():
    stock = pl.read_csv(OWN / "schaefer_stock.csv")
    options = {
        "M": 0.3,
        "rho": 0.88,
        "omega": 0.5,
        "K": (550, 27500),
        "R": (0, 2750),
        "q": LogUniform(1e-5, 1e-2),
    }
    found = doubts(sample, stock, **options, chains=2, draws=500, rng=1)
    assert "times the unfished level B0" in found and "fp.biomass.assess" in found and "series" not in found
    options |= {"chains": 1, "draws": 8, "warmup": 0}
    for fleets in (["early"] * 12 + ["late"] * 12, [1] * 12 + [2] * 12):
        found = doubts(sample, stock.with_columns(fleet=pl.Series(fleets)), **options)
        assert "Column 'fleet' parts the index into 2 series" in found
    assert "and not index2" in doubts(sample, stock.with_columns(index2=1.0, effort=2.0), **options)
    for several in (LONG, PARTS, list(PARTS.values())):
        with pytest.raises(fp.InputError, match="fp.biomass.assess"):
            sample(CATCH, several, **options)


def test_the_command_writes_what_the_function_gives(command, tmp_path):
    pytest.importorskip("matplotlib")
    CATCH.write_csv(tmp_path / "catch.csv")
    odd = "<b>$x^$"
    LONG.with_columns(pl.col("series").replace("survey", odd)).write_csv(tmp_path / "indices.csv")
    model = [
        "--timing",
        "cpue=0.5",
        "--start-depletion-prior",
        9,
        1,
        "--B0",
        900,
        0.7,
        "--chains",
        2,
        "--draws",
        100,
    ]
    asked = [
        "--decision-catches",
        0,
        50,
        "--project",
        60,
        "--project-years",
        4,
        "--retrospective",
        1,
        "--save-draws",
    ]
    out = tmp_path / "out"
    status, shown, errors = command(
        "assess", tmp_path / "catch.csv", tmp_path / "indices.csv", *FLAGS, *model, *asked, "--out", out
    )
    assert status == 0 and "have not converged" in errors and "Chance of the green quadrant" in shown
    options = {"timing": {"cpue": 0.5}, "start_depletion": Beta(9, 1), "B0": LogNormal(900, 0.7)}
    same = assess(CATCH, LONG, **LIFE, **options, chains=2, draws=100, rng=1)
    np.testing.assert_allclose(pl.read_csv(out / "status.csv"), same.status())
    assert (
        pl.read_csv(out / "decision-table.csv").height == 8 and pl.read_csv(out / "draws.csv").height == 200
    )
    facts = json.loads((out / "summary.json").read_text())
    assert facts["status"]["red"] == same.kobe()["red"][-1] and len(facts["status_by_steepness"]) == 4
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "other values of steepness" in report and odd not in report and "&lt;b&gt;$x^$" in report


def test_the_command_reads_a_wide_table_and_refuses_mixed_timings(command, tmp_path):
    WIDE.write_csv(path := tmp_path / "wide.csv")
    brief = [*FLAGS, "--draws", 8, "--warmup", 0, "--index", "cpue,survey"]
    status, shown, _ = command("assess", path, *brief, "--timing", 0.5, "--steepness", 0.7)
    assert status == 0 and "survey: 10 years in 1985-1994, timing 0.5" in shown and "h: known, 0.7" in shown
    status, _, errors = command("assess", path, *brief, "--timing", 0.5, "--timing", "cpue=0")
    assert status == 2 and "name each" in errors
