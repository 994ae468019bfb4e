"""The assessment models' formats, read back as those programs would read them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower.tables.index_series import index_series

SURVEY = {"year": [2003, 2000, 2001], "estimate": [40.0, 100.0, 80.0], "se": [20.0, 10.0, 24.0]}
LOG_SE = np.sqrt(np.log([1.01, 1.09, 1.25]))


@pytest.fixture(scope="module")
def fit(fleet):
    return fp.fit(fleet.logbook, year="year")


def test_a_survey_error_moves_to_the_log_scale_and_a_logbooks_stays(fit, tmp_path):
    years, estimates, errors = index_series(SURVEY)
    assert (years.tolist(), estimates.tolist()) == ([2000, 2001, 2003], [100, 80, 40])
    assert_allclose(errors, LOG_SE)
    fit.index().write_csv(tmp_path / "index.csv")
    for form in (fit, fit.index(), fit.index().to_pandas(), tmp_path / "index.csv"):
        assert_allclose(np.transpose(index_series(form)), fit.index().select("level", "estimate", "se"))


def test_zero_and_inestimable_years_are_left_out_with_a_warning():
    index = {"year": [1, 2, 3, 4], "estimate": [1, 0, np.nan, 2], "cv": [0.1, np.nan, np.nan, 0.1]}
    with pytest.warns(fp.FishpowerWarning) as caught:
        rows = fp.export.stock_synthesis(index | {"estimable": [True, True, False, False]})
    assert np.loadtxt(io.StringIO(rows))[:, 0].tolist() == [1, -9999]
    assert [str(warning.message).partition(" is ")[2] for warning in caught] == [
        "not estimable: 3, 4.",
        "zero, which has no logarithm: 2.",
    ]


def test_stock_synthesis(tmp_path):
    text = fp.export.stock_synthesis(SURVEY, tmp_path / "rows.txt", fleet=3, month=7.5, min_se=0.2)
    expected = [[2000, 7.5, 3, 100, 0.2], [2001, 7.5, 3, 80, LOG_SE[1]], [2003, 7.5, 3, 40, LOG_SE[2]]]
    assert_allclose(np.loadtxt(tmp_path / "rows.txt"), [*expected, [-9999, 0, 0, 0, 0]])
    assert text == (tmp_path / "rows.txt").read_text()
    assert "-9999" not in fp.export.stock_synthesis(SURVEY, terminator=False)


def test_jabba_has_a_row_for_every_catch_year(tmp_path, fit):
    with pytest.warns(fp.FishpowerWarning, match="outside the catch years: 2005"):
        tables = fp.export.jabba({"survey": SURVEY, "=fleet": fit}, tmp_path, years=range(1999, 2005))
    assert (
        (tmp_path / "jabba_cpue.csv")
        .read_text()
        .startswith("year,survey,X=fleet\n1999,NA,NA\n2000,100.0,NA\n")
    )
    se = pd.read_csv(tmp_path / "jabba_se.csv")
    assert_allclose(se["survey"], [np.nan, *LOG_SE[:2], np.nan, LOG_SE[2], np.nan])
    assert_allclose(se, tables.se)
    assert_allclose(tables.cpue["=fleet"][2:], fit.index()["estimate"][:4])


def test_spict_is_mid_year_with_factors_of_mean_one(tmp_path):
    table = fp.export.spict(pd.DataFrame(SURVEY), tmp_path / "spict.csv")
    assert isinstance(table, pd.DataFrame)
    assert table["timeI"].tolist() == [2000.5, 2001.5, 2003.5]
    assert_allclose(pl.read_csv(tmp_path / "spict.csv")["stdevfacI"], LOG_SE / LOG_SE.mean())
    assert fp.export.spict(SURVEY, month=10)["timeI"][0] == 2000.75


@pytest.mark.parametrize("name", ["jabba", "spict", "stock_synthesis"])
def test_an_index_without_usable_errors_is_refused(name, fit):
    with pytest.raises(fp.InputError, match="is 0 in 2002.*min_se"):
        getattr(fp.export, name)(fit.index(reference=2002))
    with pytest.raises(fp.InputError, match="no standard error"):
        getattr(fp.export, name)(fit.index(se=None))


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("spict", {"year": [20001, 20002, 20003]}, {}, "not a year"),
        ("spict", {"year": [2000, 2000, 2001]}, {}, "several rows for 2000"),
        ("spict", {"estimate": [1, -1, 2]}, {}, "not negative"),
        ("spict", {"estimate": [0, 0, 0]}, {}, "No year"),
        ("spict", {}, {"month": 0.5}, "month"),
        ("spict", {}, {"min_se": -1}, "min_se"),
        ("stock_synthesis", {}, {"fleet": 0}, "fleet"),
        ("jabba", {}, {"years": (1990, 2010)}, "every year"),
        ("jabba", {}, {"years": range(1950, 1960)}, "No year"),
    ],
)
def test_bad_input(name, change, options, message):
    with pytest.raises(fp.InputError, match=message):
        getattr(fp.export, name)(SURVEY | change, **options)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--export", "jabba", "--year", "year"], "Add --out"),
        (["--export", "jabba", "--out", "x"], "Add --year"),
        (["--export", "jabba", "--export-fleet", 2], "needs --export stock-synthesis"),
        (["--export", "jaba"], "Did you mean 'jabba'"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(command, flags, message):
    status, _, err = command("trips", "unread.csv", *flags)
    assert status == 2
    assert message in err


def test_columns_are_found_in_any_letter_case():
    plain = {"year": [2020, 2021], "estimate": [5.0, 8.0], "se": [1.0, 4.0]}
    shouted = {name.upper(): values for name, values in plain.items()}
    assert fp.export.stock_synthesis(shouted) == fp.export.stock_synthesis(plain)


@pytest.mark.filterwarnings("error")
def test_an_index_in_the_thousands_warns_of_jabbas_bounds_on_q():
    large = SURVEY | {"estimate": [4000.0, 25000.0, 800.0]}
    with pytest.warns(fp.FishpowerWarning, match=r"trawl.* 25,000\..*above 25 .*c\(1e-30, 1e8\)") as caught:
        cpue, _ = fp.export.jabba({"survey": SURVEY, "trawl": large})
    assert len(caught) == 1 and "survey" not in str(caught[0].message) and cpue["trawl"][0] == 25000
    fp.export.jabba(SURVEY)
    fp.export.spict(large)
