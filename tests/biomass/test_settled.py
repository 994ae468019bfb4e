"""An assessment says when its data cannot tell the status, on stocks that the fitted model did not make."""

import base64
import json
import re

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower.biomass import Beta, LogNormal, assess
from tests.biomass.real import B0, LIFE, aged_fishery, assess_real_stocks, scores

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

QUICK = LIFE | {"chains": 2, "draws": 1500, "rng": 1}
BRIEF = LIFE | {"chains": 1, "draws": 50, "warmup": 100, "rng": 1}
FLAGS = [word for name, value in LIFE.items() for word in (f"--{name.replace('_', '-')}", value)]
FROM_THE_START = aged_fishery(np.linspace(0.1, 2.5, 30), np.random.default_rng(1))
# Overfished before its records begin, and still.
LATE = aged_fishery(np.r_[np.linspace(0.1, 2, 25), np.full(30, 2.0)], np.random.default_rng(2)).tail(30)
BARELY_FISHED = aged_fishery(np.linspace(0.001, 0.05, 20), np.random.default_rng(3))


def obstacles(result):
    return [obstacle.name for obstacle in result._obstacles]


def texts_of(report):
    """Return what a reader sees of a report: its page, and each chart."""
    images = re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', report)
    parts = [report.partition("<body>")[2], *(base64.b64decode(image).decode() for image in images)]
    return [" ".join(re.sub(r"<[^>]*>", " ", part).split()) for part in parts]


@pytest.fixture(scope="module")
def late():
    return assess(LATE, **QUICK)


def test_a_stock_followed_from_its_start_is_settled_and_no_chance_reads_as_certain(tmp_path):
    pytest.importorskip("matplotlib")
    result = assess(FROM_THE_START, **QUICK)
    assert result.status_is_settled is True and result.kobe()["red"][-1] > 0.995
    assert "green <1%, yellow <1%, orange <1%, red >99%" in result.summary()
    fp.report.write(result, tmp_path / "report.html")
    for text in [result.summary(), *texts_of((tmp_path / "report.html").read_text("utf-8"))]:
        assert "not settled" not in text
        assert not re.findall(r"(?<![\d.])(?:0|100)%|\b[01]\.0000\b", text)
        assert not re.findall(
            r"\b[1-9]\d*\.\d{4}|\b0\.0*[1-9]\d{4}", re.sub(r"(rho|omega) ?= ?\S+", "", text)
        )


def test_a_late_record_opens_every_view_with_the_reason_and_quotes_no_chance(late, tmp_path):
    pytest.importorskip("matplotlib")
    assert late.status_is_settled is False and "start" in obstacles(late)
    assert late.kobe()["green"][-1] > 0.5  # which is wrong, and stays available
    opening = "The status is not settled. The records start on a fishery already under way. Give the earlier"
    summary = " ".join(late.summary().split())
    assert summary.index(opening) < summary.index("Catches") and "green" not in summary
    assert "Beta(2, 2)" not in summary
    fp.report.write(late, tmp_path / "report.html")
    page, kobe, *others = texts_of((tmp_path / "report.html").read_text("utf-8"))
    assert page.index(opening) < 100 and "The chance that" not in page
    assert kobe.startswith(opening) and "%" not in kobe and not any("Chance" in text for text in others)
    figure = fp.report.plot_kobe(late)
    assert figure.get_suptitle().replace("\n", " ").startswith(opening)
    assert not any("%" in text.get_text() for text in figure.legends[0].get_texts())


@pytest.mark.parametrize(
    ("start", "is_known"),
    [(Beta(2, 2), False), (Beta(1, 3), False), (Beta(8, 45), True), (0.15, True), (1.0, True)],
)
def test_only_knowledge_of_the_start_answers_a_late_record(start, is_known):
    assert ("start" not in obstacles(assess(LATE, start_depletion=start, **BRIEF))) == is_known


def test_a_first_year_that_is_partly_recorded_does_not_hide_a_late_start():
    partial = LATE.with_columns(LATE["catch"].clone().scatter(0, LATE["catch"][0] / 10))
    with pytest.warns(fp.FishpowerWarning, match="not settled.*the first three catches average"):
        assess(partial, **BRIEF)


def test_the_status_by_starting_depletion_is_that_of_a_fit_from_there(late):
    start = LATE["biomass"][0] / B0
    known = assess(LATE, start_depletion=start, **QUICK)
    assert known.status_is_settled and known.kobe()["red"][-1] > 0.9
    table = late.start_sensitivity([start, 1])
    assert table["B_over_BMSY"][0] == pytest.approx(known.status()["B_over_BMSY"][-1], rel=0.05)
    assert table["green"][1] == late.kobe()["green"][-1]
    usual = late.start_sensitivity()
    assert usual["start_depletion"].to_list() == [0.25, 0.5, 0.75, 1]
    for row in usual.rows(named=True):
        assert f"{row['B_over_BMSY']:.2f} ({row['B_over_BMSY_lower']:.2f}-" in late.summary()
    with pytest.raises(fp.InputError, match="start_depletion=30 is out of range"):
        late.start_sensitivity(30)


def test_a_start_that_recruits_alone_exceed_is_left_out_of_the_summary():
    result = assess(FROM_THE_START, steepness=1, **BRIEF | {"M": 0.8})
    assert 0.25 not in result.start_sensitivity()["start_depletion"] and "start B/B0" in result.summary()


def test_a_survey_of_known_q_settles_the_size():
    for prior in (None, LogNormal(1e4, 5)):
        assert "size" in obstacles(assess(BARELY_FISHED, B0=prior, **QUICK))
    assert "size" not in obstacles(assess(BARELY_FISHED, B0=LogNormal(1e4, 0.3), **BRIEF))
    scaled = assess(BARELY_FISHED, q=LogNormal(1, 0.2), **QUICK)
    last = scaled.biomass().row(-1, named=True)
    assert scaled.status_is_settled and last["lower"] < BARELY_FISHED["biomass"][-1] < last["upper"]
    assert last["upper"] < 3 * last["lower"]
    assert scaled.priors().filter(parameter="q[index]")["prior_median"].item() == 1


def test_a_q_in_the_wrong_unit_is_refused_or_doubted():
    with pytest.raises(fp.InputError, match="impossible under the prior of q"):
        assess(FROM_THE_START, q=LogNormal(1000, 0.2), **BRIEF)
    with pytest.warns(fp.FishpowerWarning, match="prior of q for 'index' disagree"):
        assess(FROM_THE_START, q=LogNormal(0.1, 0.05), B0=LogNormal(B0, 0.05), process_variance=1e-4, **BRIEF)


@pytest.mark.parametrize(("last", "is_early"), [(2017, False), (2016, True), (2007, True)])
def test_indices_that_end_years_before_the_catches_leave_it_unsettled(last, is_early):
    old = FROM_THE_START.filter(pl.col("year") <= 2000)
    indices = {"old": old, "new": FROM_THE_START.filter(pl.col("year") <= last)}
    assert ("index" in obstacles(assess(FROM_THE_START, indices, **BRIEF))) == is_early


def test_an_index_with_errors_of_a_few_per_cent_given_as_shares_settles_nothing():
    silenced = FROM_THE_START.with_columns(cv=3.0)
    assert "index" in obstacles(assess(silenced, **BRIEF))
    for other, is_missing in ((FROM_THE_START, False), (FROM_THE_START.head(20), True)):
        assert ("index" in obstacles(assess(silenced, {"a": silenced, "b": other}, **BRIEF))) == is_missing


def test_chains_that_have_not_mixed_leave_it_unsettled():
    assert obstacles(assess(FROM_THE_START, **BRIEF)) == ["chains"]


def test_the_command_says_so_and_takes_a_prior_on_q(command, tmp_path):
    LATE.rename({"index": "survey"}).write_csv(path := tmp_path / "stock.csv")
    words = ["assess", path, "--index", "survey", *FLAGS, "--draws", 50, "--warmup", 100, "--seed", 1]
    status, shown, _ = command(*words, "--q", "survey", 1, 0.2, "--out", tmp_path / "out")
    assert status == 0 and "The status is not settled." in shown.splitlines()[1] and "green" not in shown
    facts = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert facts["status_is_settled"] is False and "start" in facts["unsettled_because"]
    assert facts["priors"]["q[survey]"] == "lognormal with median 1 and log SD 0.2"
    assert len(facts["status_by_start_depletion"]) == len(
        pl.read_csv(tmp_path / "out" / "start-depletion.csv")
    )
    for wrong, message in ((["surve", 1, 0.2], "not an index"), ([1, 0.2, "survey"], "an index and two")):
        status, _, errors = command(*words, "--q", *wrong)
        assert status == 2 and message in errors


@pytest.mark.slow
def test_nearly_all_stocks_followed_from_an_unfished_start_are_settled():
    histories = [
        np.linspace(0.1, 2.5, 30),
        np.linspace(0.05, 1.5, 40),
        np.interp(range(40), [0, 20, 26, 30], [0.05, 1.8, 1.8, 0.6]),
        np.interp(range(40), [0, 15], [0.05, 0.7]),
    ]
    rng = np.random.default_rng(1)
    settled = [
        assess(aged_fishery(pressure, rng), **LIFE, rng=1).status_is_settled
        for pressure in histories
        for _ in range(15)
    ]
    print(f"{sum(settled)} of {len(settled)} are settled")
    assert np.mean(settled) >= 0.9


@pytest.mark.slow
def test_few_real_stocks_that_are_red_are_settled_and_green(reference):
    stocks = assess_real_stocks(reference)
    assert (len(stocks), scores(stocks)["red"]) == (149, 47)
    settled = scores(stocks.filter("settled"))
    assert settled["stocks"] >= 45 and settled["red called green"] <= 5
