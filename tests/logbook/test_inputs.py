"""Every kind of input, the rows that are dropped, and the input that is refused."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fishpower as fp
from tests.checks import assert_close, assert_same_fit

pytestmark = pytest.mark.kernels

IN_MEMORY = {
    "pandas": lambda table: table.to_pandas(),
    "pandas with its own index": lambda table: table.to_pandas().iloc[::-1],
    "pandas on Arrow": lambda table: table.to_pandas(use_pyarrow_extension_array=True),
    "polars in chunks": lambda table: pl.concat([table.head(7), table.slice(7)], rechunk=False),
    "arrow": lambda table: table.to_arrow(),
    "lists": lambda table: table.to_dict(as_series=False),
    "arrays": lambda table: {column.name: column.to_numpy() for column in table},
    "strided arrays": lambda table: {column.name: np.repeat(column.to_numpy(), 2)[::2] for column in table},
}
EFFECT_COLUMNS = ["level", "n", "weight", "log_effect", "se", "estimate", "lower", "upper"]
EFFECT_COLUMNS += ["estimable", "component"]


def with_value(table, column, rows, value):
    return table.with_columns(table[column].clone().scatter(rows, value))


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_tables_in_memory(logbook, kind):
    fit = fp.fit(IN_MEMORY[kind](logbook), year="year")
    assert_same_fit(fit, fp.fit(logbook, year="year"))
    for table in (fit.powers(), fit.index(), fit.anova()):
        assert isinstance(table, pd.DataFrame if kind.startswith("pandas") else pl.DataFrame)
    assert list(fit.powers().columns) == EFFECT_COLUMNS
    assert set(fit.index().columns) == {*EFFECT_COLUMNS, "nominal"}


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.parquet", "crlf.csv", "log [1].csv"])
def test_files(logbook, tmp_path, name):
    path = tmp_path / name
    if name.endswith(".parquet"):
        logbook.write_parquet(path)
    elif name == "crlf.csv":
        logbook.write_csv(path, line_terminator="\r\n", include_bom=True)
    else:
        text = logbook.write_csv().encode()
        path.write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    for source in (path, str(path)):
        fit = fp.fit(source, year="year")
        assert_same_fit(fit, fp.fit(logbook, year="year"))
        assert fit.index()["level"].to_list() == [2001, 2002, 2003, 2004, 2005]


@pytest.mark.parametrize("writeable", [True, False])
def test_inputs_are_not_modified(logbook, writeable):
    arrays = {column.name: column.to_numpy().copy() for column in logbook}
    for array in arrays.values():
        array.flags.writeable = writeable
    fit = fp.fit(arrays, year="year", covariates=["depth"], weights="effort")
    fit.powers(), fit.anova(), fit.residuals(), fit.predict(arrays)
    for column in logbook:
        np.testing.assert_array_equal(arrays[column.name], column.to_numpy())


def test_without_errors_the_estimates_are_the_same(logbook):
    fit = fp.fit(logbook)
    bare = fit.powers(se=None)
    assert_close(bare["estimate"], fit.powers()["estimate"])
    assert np.isnan(bare.select("se", "lower", "upper").to_numpy()).all()


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_dropped_rows_are_counted_once_each_by_reason(logbook):
    data = with_value(logbook, "catch", [0, 1, 2], 0.0)
    data = with_value(data, "effort", [2, 3], 0.0)
    data = with_value(data, "catch", [4], np.nan)
    data = with_value(data, "stratum", [0, 5], None)
    data = with_value(data, "depth", [6], None)
    fit = fp.fit(data, year="year", covariates=["depth"])
    missing = {"missing catch": 1, "missing stratum": 2, "missing depth": 1}
    assert fit.dropped == missing | {"zero effort": 2, "zero catch": 1}
    assert all(reason in fit.summary() for reason in fit.dropped)
    assert_same_fit(fit, fp.fit(logbook.slice(7), year="year", covariates=["depth"]))
    assert_close(fit.residuals(aligned=True), [*[np.nan] * 7, *fit.residuals()])


@pytest.mark.filterwarnings("error")
def test_a_clean_logbook_drops_nothing_and_warns_of_nothing(logbook):
    assert fp.fit(with_value(logbook, "depth", [0], None), year="year").dropped == {}


def test_many_zero_catches_warn_of_bias():
    with pytest.warns(fp.FishpowerWarning, match="bias"):
        fp.fit(fp.simulate_fleet(hauls=3000, zero_share=0.5, rng=0).logbook, year="year")


@pytest.mark.parametrize(
    ("column", "value"),
    [("catch", -1.0), ("effort", -1.0), ("catch", np.inf), ("effort", np.inf), ("depth", -np.inf)],
)
def test_an_impossible_value_names_its_column(logbook, column, value):
    with pytest.raises(fp.InputError, match=column):
        fp.fit(with_value(logbook, column, [5], value), covariates=["depth"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vessel": "vesel"}, "Did you mean 'vessel'"),
        ({"stratum": ["area", "saison"]}, "Did you mean 'season'"),
        ({"catch": "area"}, "area"),
        ({"covariates": ["area"]}, "area"),
        ({"family": "normal"}, "lognormal"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options_of_the_fit(logbook, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit(logbook, **options)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("powers", {"reference": "V99"}, "V99"),
        ("powers", {"reference": {"V01": 0.5, "V99": 0.5}}, "V99"),
        ("powers", {"se": "exact"}, "classical"),
        ("powers", {"confidence": 95}, "confidence"),
        ("powers", {"bias_correction": "yes"}, "laurent"),
        ("index", {}, "year"),
        ("effects", {"column": "gear"}, "gear"),
    ],
)
def test_bad_options_of_the_tables(logbook, method, options, message):
    fit = fp.fit(logbook)
    with pytest.raises(fp.InputError, match=message):
        getattr(fit, method)(**options)


def test_data_without_usable_rows_is_refused(logbook):
    ragged = logbook.to_dict(as_series=False) | {"catch": [1.0]}
    for data in (logbook.clear(), logbook.with_columns(catch=0.0), ragged, {}, None, 42):
        with pytest.raises(fp.InputError):
            fp.fit(data)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("absent.csv", None),
        ("empty.csv", b""),
        ("header.csv", b"vessel,stratum,catch,effort\n"),
        ("words.csv", b"vessel,stratum,catch,effort\nA,1,2,1\nB,1,plenty,1\n"),
        ("cut.csv.gz", gzip.compress(b"vessel,stratum,catch,effort\n" + b"A,1,2,1\n" * 99, mtime=0)[:30]),
        ("binary.csv", bytes(range(256))),
        ("cut.parquet", b"PAR1 and no more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_are_refused(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(fp.InputError):
        fp.fit(tmp_path / name)
