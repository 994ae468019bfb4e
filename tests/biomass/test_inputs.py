"""What the biomass model takes and refuses, in Python and on the command line."""

import json
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fishpower as fp
from fishpower.biomass import InverseGamma, LogUniform, sample, simulate_stock
from fishpower.cli import biomass as biomass_command
from tests.biomass.test_sampler import STOCK
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

QUICK = STOCK | {"draws": 10, "warmup": 20, "rng": 1}
TABLE = simulate_stock(years=8, first_year=2000, harvest_rate=0.1, rng=1)
YEARS, CATCH, INDEX = (TABLE[name].to_numpy() for name in ("year", "catch", "index"))
FLAGS = shlex.split("--M 0.3 --rho 0.8 --omega 0.5 --K 300 5000 --R 0 1000 --draws 50 --warmup 100 --seed 1")


def changed(values, place, value):
    return np.where(np.arange(len(values)) == place, value, values)


def test_every_form_of_input_gives_the_same_draws(tmp_path):
    TABLE.write_csv(tmp_path / "stock.csv")
    frame, expected = TABLE.to_pandas(), sample(CATCH, INDEX, years=YEARS, **QUICK)
    for data, options in (
        ((TABLE,), {}),
        ((tmp_path / "stock.csv",), {}),
        ((TABLE.reverse(), INDEX[::-1]), {}),
        ((TABLE, {"Year": YEARS, "Estimate": INDEX}), {}),
        ((TABLE["year", "catch"], TABLE["year", "index"].reverse()), {}),
        ((frame.set_index("year")["catch"], frame.set_index("year")["index"][::-1]), {}),
        ((dict(zip(YEARS, CATCH, strict=True)), {"year": YEARS, "estimate": INDEX}), {}),
        ((list(CATCH), {"level": YEARS[::-1], "estimate": INDEX[::-1]}), {}),
        ((TABLE.rename({"year": "an", "index": "cpue"}),), {"columns": {"year": "an", "index": "cpue"}}),
    ):
        fit = sample(*data, **options, **QUICK)
        np.testing.assert_equal((fit.years, fit.draws), (YEARS, expected.draws))
    assert isinstance(sample(frame, **QUICK).biomass(), pd.DataFrame)
    assert sample(frame["catch"], frame["index"], **QUICK).biomass()["year"].tolist() == list(range(1, 9))
    assert "K" in sample(frame, **QUICK)._facts()["parameters"]


def test_an_index_is_matched_by_year_and_what_is_left_out_is_counted():
    index = {"year": [2009, 2005, 2001, 2003, 2002], "estimate": [7, 8, 10, 0, 9], "se": [1, 4, 1, 0, None]}
    with pytest.warns(fp.FishpowerWarning) as caught:
        fit = sample(TABLE, index, **QUICK)
    said = " ".join(str(warning.message) for warning in caught)
    assert "index of 2009 is left out" in said and "no standard error in 2002" in said
    assert fit.dropped == {"no usable index value": 1, "index outside the years of catch": 1}
    assert_close(fit._model.observations.index, [np.nan, 10, 9, np.nan, np.nan, 8, np.nan, np.nan])
    assert_close(fit._model.observations.se**2, np.log([1, 1.01, 1.25, 1, 1, 1.25, 1, 1]))


def test_standard_errors_by_column_or_by_hand():
    def errors(table, **options):
        return sample(table, **options, **QUICK)._model.observations.se

    for column in (
        {"CV": 0.5},
        {"estimate": TABLE["index"], "CV": 0.5},
        {"se": 0.5 * TABLE["index"]},
        {"log_se": np.sqrt(np.log(1.25))},
    ):
        assert_close(errors(TABLE.with_columns(**column)) ** 2, np.full(8, np.log(1.25)))
        assert not errors(TABLE.with_columns(**column), index_se=None).any()
    own = np.linspace(0.1, 0.2, 8)
    assert_close(errors(TABLE.with_columns(mine=own).reverse(), index_se="mine"), own)
    assert_close(errors(TABLE, index_se=own), own)


def test_a_logbook_index_goes_straight_in(fleet):
    fit = fp.fit(fleet.logbook, year="year")
    index = fit.index()
    catches = {"year": np.arange(index["level"][0] - 2, index["level"][-1] + 1), "catch": np.full(7, 50)}
    catches["an"] = catches["year"]
    for given in (fit, index, index.to_pandas(), index.rename({"level": "an"})):
        data = sample(
            catches, given, columns={"year": "an"}, **QUICK | {"q": (1e-4, 1e-2)}
        )._model.observations
        assert_close(data.index, [np.nan, np.nan, *index["estimate"]])
        assert_close(data.se[2:], index["se"])


def test_a_survey_goes_straight_in():
    catch = np.random.default_rng(1).lognormal(0, 0.5, 40)
    tows = {"year": np.repeat(YEARS[::2], 10), "stratum": np.tile(["a", "b"], 20), "catch": catch}
    areas = {"stratum": ["a", "b"], "area": [4, 6]}
    survey = fp.survey.indices(tows, areas, year="year", stratum="stratum", catch="catch", area="area")
    data = sample(TABLE, survey, **QUICK)._model.observations
    assert_close(data.index[::2], survey.table["estimate"])
    assert_close(data.se[::2] ** 2, np.log1p(survey.table["cv"] ** 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"catch": changed(CATCH, 2, np.nan)}, "row 2.*needs a catch"),
        ({"catch": changed(CATCH, 3, -1)}, "-1 at row 3"),
        ({"catch": changed(CATCH, 3, np.inf)}, "inf at row 3"),
        ({"catch": CATCH[:2], "index": INDEX[:2]}, "needs 3 or more"),
        ({"catch": TABLE.filter(pl.col("year") != 2003), "index": None}, "no catch for 2003"),
        ({"catch": TABLE.drop("year")}, "no column 'year'"),
        ({"catch": []}, "empty"),
        ({"catch": None}, "one value a row"),
        ({"years": changed(YEARS, 1, 2000)}, "several rows for 2000"),
        ({"years": YEARS + 0.5}, "whole number"),
        ({"years": YEARS[1:]}, "8 catches but 7 years"),
        ({"index": None}, "no index"),
        ({"index": INDEX[1:]}, "8 catches but 7 index values"),
        ({"index": changed(INDEX, 1, 0)}, "0 at row 1"),
        ({"index": INDEX * np.nan}, "a value in 0 of the years"),
        ({"index": TABLE.head(5)}, "Give years="),
        ({"index": TABLE, "years": YEARS - 50}, "Its years are: 2000"),
        ({"index_se": [0.1, 0.2]}, "index_se has 2 values"),
        ({"index_se": 250}, "too large"),
        ({"index_se": -0.1}, "not negative"),
        ({"columns": {"landings": "catch"}}, "must map"),
        ({"M": 0}, "M=0"),
        ({"M": np.nan}, "M=nan"),
        ({"rho": 1.2}, "rho=1.2"),
        ({"omega": -0.1}, "omega=-0.1"),
        ({"K": (500, 400)}, "empty"),
        ({"K": 500}, "not a range"),
        ({"q": (0, np.inf)}, "finite"),
        ({"R": LogUniform(1, 10)}, "R is uniform"),
        ({"process_variance": 0}, "process_variance=0"),
        ({"observation_variance": 0}, "may be 0 only"),
        ({"K": (10, 50)}, "impossible under these priors"),
        ({"K": (100, 200), "R": (0, 1)}, "impossible under these priors"),
        ({"q": (5, 10)}, "impossible under the prior of q"),
        ({"sampler": "nuts"}, "'shear', 'single'"),
        ({"chains": 0}, "chains=0"),
        ({"draws": 10.5}, "not whole"),
        ({"draws": 10**9, "chains": 1000}, "GiB"),
        ({"rng": "one"}, "rng='one'"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(fp.InputError, match=message):
        sample(**{"catch": CATCH, "index": INDEX} | QUICK | change)


@pytest.mark.parametrize(
    ("prior", "ends"), [(LogUniform, (0, 1)), (LogUniform, (2, 1)), (InverseGamma, (0, 1))]
)
def test_improper_priors_are_refused(prior, ends):
    with pytest.raises(fp.InputError, match="prior needs"):
        prior(*ends)


def test_the_examples_of_the_command_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo-output").mkdir()
    for name, table in biomass_command.demo_files(np.random.default_rng(1)).items():
        table.write_csv(tmp_path / "demo-output" / name)
    more = shlex.split("--draws 200 --seed 1 --retrospective 1 --confidence 0.9")
    for line in biomass_command.EXAMPLE.replace("\\\n", "").splitlines():
        status, out, _ = command(*shlex.split(line)[1:], *more)
        assert status == 0 and "90% interval" in out and "Mohn's rho" in out
    options = STOCK | {"draws": 200, "rng": 1}
    expected = sample("demo-output/stock.csv", **options).biomass(confidence=0.9)
    assert_close(pl.read_csv("assessment/biomass.csv").to_numpy(), expected.to_numpy())
    assert pl.read_csv("assessment/projection.csv")["catch"].to_list() == [80] * 10
    assert "mohn_rho" in json.loads((tmp_path / "assessment/summary.json").read_text())
    assert (tmp_path / "assessment/report.html").read_text().count("<img") == 7


def test_the_command_reads_the_index_that_fit_writes(command, fleet, tmp_path, monkeypatch):
    monkeypatch.setattr("fishpower.report.html.document.has_extra", lambda: False)
    fleet.logbook.write_csv(tmp_path / "logbook.csv")
    assert command("fit", tmp_path / "logbook.csv", "--year", "year", "--out", tmp_path)[0] == 0
    index = pl.read_csv(tmp_path / "index.csv")
    pl.DataFrame({"an": index["level"], "tonnes": 50}).write_csv(tmp_path / "catches.csv")
    words = ["biomass", tmp_path / "catches.csv", tmp_path / "index.csv", *FLAGS, "--q", 1e-4, 1e-2]
    status, _, err = command(*words)
    assert status == 2 and "no column" in err
    status, out, _ = command(
        *words, "--year", "an", "--catch", "tonnes", "--save-draws", "--out", tmp_path / "b"
    )
    assert status == 0 and "log standard errors of" in out
    assert_close(pl.read_csv(tmp_path / "b/index-fit.csv")["observed"], index["estimate"])
    assert pl.read_csv(tmp_path / "b/draws.csv").height == 200
