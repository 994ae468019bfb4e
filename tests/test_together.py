"""Places where features meet."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fishpower as fp

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.fixture(scope="module")
def logbook():
    return fp.simulate_fleet(vessels=12, years=4, hauls=500, rng=1).logbook


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("options", [{}, {"grouped": True}, {"family": "gamma"}])
def test_a_fit_can_be_pickled_after_a_second_pass(logbook, tmp_path, form, options):
    data = logbook.sort("vessel")
    if form != "frame":
        getattr(data, f"write_{form}")(tmp_path / f"logbook.{form}")
        data = tmp_path / f"logbook.{form}"
    fit = fp.fit(data, year="year", **options)
    index, checks = fit.index(se="cluster", cluster="month"), fp.diagnose(fit)
    terms = checks.terms()
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).index(se="cluster", cluster="month"), index)
    assert_frame_equal(pickle.loads(pickle.dumps(checks)).terms(), terms)


def _pooled(logbook, *spellings):
    fleets = logbook.with_columns(fleet=pl.col("vessel").rank("dense") % 2).partition_by("fleet")
    return fp.combine(
        fp.reduce(fleet.with_columns(stratum=pl.Series(np.resize(labels, len(fleet)))), year="year")
        for fleet, labels in zip(fleets, spellings, strict=True)
    )


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (["04", "10"], [4, 10], "'04' and '4'"),
        (["7.0", "7.5", "8"], [7, 8], "'7' and '7.0'"),
        (["VIIa", "IV"], ["VIIA", "IV"], "'VIIA' and 'VIIa'"),
    ],
)
def test_labels_that_fleets_spell_differently_are_named(logbook, first, second, named):
    with pytest.warns(fp.FishpowerWarning, match=named):
        pooled = _pooled(logbook, first, second)
    assert "spell" in pooled.summary()


@pytest.mark.parametrize(
    ("first", "second"), [(["04", "4"], ["4", "5"]), ([4.0, 4.5], [4, 5]), (["4", "x"], [4.0, 5.0])]
)
def test_labels_that_fleets_agree_on_raise_no_doubt(logbook, first, second):
    with warnings.catch_warnings():
        warnings.simplefilter("error", fp.FishpowerWarning)
        warnings.filterwarnings("ignore", "Labels in column")  # the reader's, about one fleet's own rows
        assert len(_pooled(logbook, first, second).effects("stratum")) == 3


@pytest.mark.parametrize(
    "labelled",
    [
        lambda years: years.astype(str),
        lambda years: pd.CategoricalIndex(years),
        lambda years: pd.to_datetime(years.astype(str)),
        lambda years: pd.PeriodIndex(years.astype(str), freq="Y"),
    ],
    ids=["text", "categories", "dates", "periods"],
)
def test_series_are_matched_by_year_however_it_is_written(labelled):
    def draws(label):
        catch = pd.Series([10.0, 30, 20, 5, 8], label(np.arange(2015, 2020)))
        index = pd.Series([1.0, 0.8, 0.7, 0.9, 1.1], label(np.arange(2017, 2022)))
        constants = {
            "M": 0.2,
            "rho": 0.8,
            "omega": 0.5,
            "process_variance": 0.01,
            "observation_variance": 0.1,
        }
        priors = {"K": (100, 5000), "R": (1, 1000), "q": (1e-5, 1)}
        return fp.biomass.sample(catch, index, **constants, **priors, chains=1, draws=20, rng=1).draws["B"]

    np.testing.assert_array_equal(draws(labelled), draws(np.asarray))


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_a_year_whose_few_hauls_all_caught_nothing_is_named(logbook, family):
    empty = logbook.head(3).with_columns(year=pl.col("year") * 0 + 2005, catch=0.0)
    batches = [logbook, empty, logbook.head(1).with_columns(catch=0.0)]
    with pytest.warns(fp.FishpowerWarning, match="no row for 2005, where"):
        fit = fp.fit(batches, year="year", family=family)
    assert fit.dropped == {"zero catch": 4} and "2005" in fit.summary()
