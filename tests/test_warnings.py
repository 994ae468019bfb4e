"""Warnings are ranked, and reach whoever made the call, on any thread."""

import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import fishpower as fp
from fishpower._errors import Impact, RankedWarning, gravest_first, handling_warnings, rank_of, warn
from fishpower.cli import main
from fishpower.report.html.page import Page

SPECIES = [f"fish{k}" for k in range(8)]


@pytest.fixture
def restless_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def with_zeros(name, n_zeros, n_rows=2000):
    rng = np.random.default_rng(0)
    catch = np.where(np.arange(n_rows) < n_zeros, 0, rng.lognormal(0, 0.3, n_rows))
    labels = {"vessel": rng.integers(0, 20, n_rows), "stratum": rng.integers(0, 9, n_rows)}
    return pl.DataFrame(labels | {name: catch}).with_columns(effort=1.0)


def test_species_on_threads_keep_their_warnings(restless_threads, recwarn):
    warnings.simplefilter("always")

    def fit(k):
        return fp.fit_species(with_zeros(SPECIES[k], 200 + k), [SPECIES[k]])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(8)))
    heard = sorted(str(warning.message).partition(" rows")[0] for warning in recwarn)
    assert heard == [f"fish{k}: {200 + k}" for k in range(8)]
    warnings.warn("the host's", stacklevel=1)
    assert str(recwarn[-1].message) == "the host's"


def test_a_report_takes_no_warning_from_another_thread(logbook, tmp_path, monkeypatch, recwarn):
    section = Page.section

    def interrupted(page, title, text=""):
        thread = threading.Thread(target=warn, args=["Of another fit."])
        thread.start()
        thread.join()
        warn("Of this report.")
        section(page, title, text)

    monkeypatch.setattr(Page, "section", interrupted)
    fp.report.write(fp.fit(logbook), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Of this report." in page and "Of another fit." not in page
    heard = [str(warning.message) for warning in recwarn]
    assert heard.count("Of this report.") == 1 and "Of another fit." in heard


def test_commands_on_threads_keep_their_warnings(restless_threads, tmp_path, capsys, recwarn):
    def run(k):
        with_zeros("catch", 200 + k).write_csv(tmp_path / f"{k}.csv")
        return main(["fit", str(tmp_path / f"{k}.csv"), "--out", str(tmp_path / str(k))])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == [0] * 4
    errors = capsys.readouterr().err
    for k in range(4):
        page = (tmp_path / str(k) / "report.html").read_text()
        assert page.count("have a zero catch") == 1 and f"<li>{200 + k} rows" in page
        assert errors.count(f"{200 + k} rows") == 1
    assert not [warning for warning in recwarn if warning.category is fp.FishpowerWarning]


def test_a_script_that_the_font_lacks_brings_no_warning(tmp_path):
    tows = pl.DataFrame(
        {"vessel": ["漁船", "नाव"] * 60, "catch": np.random.default_rng(0).lognormal(size=120)}
    )
    result = fp.hermite.power_functions(tows.with_columns(effort=pl.col("catch").shuffle(1)), degree=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fp.report.write(result, tmp_path / "report.html")
    assert not [warning for warning in caught if warning.category is UserWarning]
    assert "漁船" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_order_is_by_impact_and_then_by_shift():
    expected = [
        RankedWarning("a lost year", Impact.MISSING_YEARS),
        RankedWarning("halved", Impact.INDEX, np.log(0.5)),
        "not measured",
        "not measured either",
        RankedWarning("2% higher", Impact.INDEX, 0.02),
        RankedWarning("narrow", Impact.INTERVALS, 5),
        RankedWarning("a remark", Impact.NONE),
    ]
    shuffled = [expected[k] for k in (6, 2, 4, 0, 5, 3, 1)]
    assert gravest_first(pickle.loads(pickle.dumps(shuffled))) == expected


def test_a_species_name_leaves_the_rank_as_it_is():
    from fishpower.power.fit import about

    heard = []
    with handling_warnings(heard.append), about("cod"):
        warn(RankedWarning("Narrow.", Impact.INTERVALS, 0.3))
    assert heard == ["cod: Narrow."] and rank_of(heard[0]) == (Impact.INTERVALS, 0.3)
