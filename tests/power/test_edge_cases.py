"""Small designs of the kinds that trip fixed-effects and CPUE software."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit

pytestmark = pytest.mark.kernels
quiet = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


def hauls(names, rows):
    table = pl.DataFrame(list(rows), schema=names, orient="row")
    return table.with_columns(catch=np.random.default_rng(0).lognormal(size=table.height), effort=1.0)


def two_eras():
    rows = [*product(["Ada", "Bo"], [2001, 2002]), *product(["Cleo", "Dag"], [2003, 2004])]
    return hauls(["vessel", "year"], rows * 2)


def test_a_worked_index():
    data = {
        "year": [1] * 4 + [2] * 4 + [3] * 4,
        "vessel": list("AAABAABBABBB"),
        "catch": [10, 12, 9, 21, 8, 9, 15, 18, 6, 13, 11, 14],
    }
    index = fp.fit(data, effort=None, stratum=None, year="year").index()
    assert_close(index["nominal"], [1.0680245, 1.0276483, 0.9111173], 1e-7)
    assert_close(index["estimate"], [1.2728842, 1.0276483, 0.7644808], 1e-7)
    assert_close(index["se"], [0.04882487, 0.04552943, 0.04882487])


@quiet
@pytest.mark.parametrize(("cells", "rank"), [(4, 4), (3, 3)], ids=["full", "an empty cell"])
def test_an_interaction_beside_its_main_effects_adds_only_what_is_new(cells, rank):
    data = hauls(["vessel", "year", "area"], list(product(["A"], [1, 2], ["N", "S"]))[:cells] * 2)
    fit = fp.fit(data, stratum="area", year="year", factors=[["year", "area"]])
    assert (fit.rank, fit.df_residual) == (rank, 2 * cells - rank)
    assert fit.effects(["year", "area"]).height == cells


def test_no_index_bridges_two_fleets_that_never_met():
    with pytest.warns(fp.FishpowerWarning) as caught:
        fit = fp.fit(two_eras(), stratum=None, year="year")
    message = " ".join(str(warning.message) for warning in caught)
    assert "Ada" in message and "Cleo" in message
    assert (fit.rank, fit.df_residual, fit.n_components) == (6, 10, 2)
    for year, estimable in [(2001, [True, True, False, False]), (2004, [False, False, True, True])]:
        index = fit.index(reference=year)
        assert index["estimable"].to_list() == estimable
        for column in ("log_effect", "se", "estimate", "lower", "upper"):
            assert np.isfinite(index[column].to_numpy()).tolist() == estimable


@quiet
def test_no_prediction_for_an_unseen_level_or_across_fleets():
    fit = fp.fit(two_eras(), stratum=None, year="year")
    for vessel, year in [("Ada", 2004), ("Eve", 2001), ("Ada", 1999)]:
        with pytest.warns(fp.FishpowerWarning):
            predicted = fit.predict({"vessel": ["Ada", vessel], "year": [2001, year]})
        assert np.isnan(predicted).tolist() == [False, True]


@quiet
def test_a_long_thin_chain_is_exact():
    random = np.random.default_rng(0)
    length = 1200
    power, density = random.normal(size=length), random.normal(size=length + 1)
    vessel = np.repeat(np.arange(length), 2)
    stratum = vessel + np.tile([0, 1], length)
    data = {"vessel": vessel, "stratum": stratum, "catch": np.exp(power[vessel] + density[stratum])}
    fit = fp.fit(data, effort=None)
    assert (fit.rank, fit.n_components) == (2 * length, 1)
    assert_close(fit.powers(reference=0, se=None)["log_effect"], power - power[0])


@quiet
def test_without_residual_degrees_of_freedom_there_are_effects_but_no_errors():
    fit = fp.fit({"vessel": ["A", "B"], "stratum": [1, 1], "catch": [2.0, 6.0]}, effort=None)
    powers = fit.powers(reference="A")
    assert fit.df_residual == 0 and np.isnan(fit.sigma2)
    assert_close(powers["estimate"], [1, 3])
    assert np.isnan(powers["se"][1])


def test_a_vessel_or_stratum_with_one_row_is_kept(logbook):
    lone = [logbook.head(1).with_columns(pl.lit("lone").alias(name)) for name in ("vessel", "stratum")]
    fit = fp.fit(pl.concat([logbook, *lone]))
    assert (fit.n_obs, fit.rank) == (logbook.height + 2, fp.fit(logbook).rank + 2)
    row = fit.powers().row(-1, named=True)
    assert (row["level"], row["n"], row["estimable"]) == ("lone", 1, True)


@quiet
def test_a_row_of_weight_zero_neither_counts_nor_connects():
    ghosts = hauls(["vessel", "year"], [("Ada", 2004), ("Eve", 2005)])
    data = pl.concat([two_eras().with_columns(m=1.0), ghosts.with_columns(m=0.0)])
    fit = fp.fit(data, stratum=None, year="year", weights="m")
    assert fit.dropped == {"zero weight": 2}
    assert_same_fit(fit, fp.fit(two_eras(), stratum=None, year="year"))


def test_a_negative_weight_names_its_row(logbook):
    weights = np.ones(logbook.height)
    weights[776] = -1
    with pytest.raises(fp.InputError, match=r"row 77[67]\b"):
        fp.fit(logbook.with_columns(m=weights), weights="m")


@quiet
@pytest.mark.parametrize("kind", ["None", "NaN", "empty", "categorical", "float", "nullable", "polars"])
def test_every_kind_of_missing_label_is_dropped_and_counted(logbook, kind):
    rest = logbook["vessel"].to_list()[2:]
    numbers = [int(name[1:]) for name in rest]
    vessel = {
        "None": [None, None, *rest],
        "NaN": pd.Series([np.nan, None, *rest], dtype=object),
        "empty": ["", "", *rest],
        "categorical": pd.Categorical([None, None, *rest]),
        "float": [np.nan, np.nan, *numbers],
        "nullable": pd.array([None, None, *numbers], dtype="Int64"),
        "polars": pl.Series([None, "", *rest], dtype=pl.Categorical),
    }[kind]
    if kind == "polars":
        data = logbook.with_columns(vessel=vessel)
    else:
        data = logbook.to_pandas().assign(vessel=vessel)
    fit = fp.fit(data, year="year")
    assert fit.dropped == {"missing vessel": 2}
    assert_same_fit(fit, fp.fit(logbook.slice(2), year="year"))


def test_an_unused_category_is_no_parameter(logbook):
    names = ["V00", *sorted(set(logbook["vessel"])), "V99"]
    enumerated = logbook.cast({"vessel": pl.Enum(names)})
    for data in (enumerated, enumerated.to_pandas()):
        assert_same_fit(fp.fit(data, year="year"), fp.fit(logbook, year="year"))


def test_codes_with_leading_zeros_stay_apart(tmp_path):
    data = hauls(["vessel", "stratum"], list(product([10, 9], ["04", "4"])) * 2)
    data.write_csv(tmp_path / "log.csv")
    for source in (data, tmp_path / "log.csv"):
        fit = fp.fit(source)
        assert fit.effects("stratum")["level"].to_list() == ["04", "4"]
        assert fit.powers()["level"].to_list() == [9, 10]


def test_a_reduced_matrix_too_large_for_memory_is_refused_or_solved_another_way():
    levels = 400_000
    vessel = np.repeat(np.arange(levels), 2)
    stratum = vessel + np.tile([0, 1], levels)
    try:
        solution = fp.solve([vessel, stratum], np.sin(stratum))
    except fp.InputError as refusal:
        assert any(unit in str(refusal) for unit in ("GB", "GiB", "TB", "TiB"))
    else:
        assert solution.rank == 2 * levels
        assert_close(solution.effects[0][vessel] + solution.effects[1][stratum], np.sin(stratum))
