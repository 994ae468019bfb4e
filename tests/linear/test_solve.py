"""fp.solve, the entry for programs that bring their own integer codes."""

import subprocess
import sys

import numpy as np
import pytest

import fishpower as fp
from tests.checks import assert_close

pytestmark = pytest.mark.kernels


@pytest.fixture
def arrays():
    random = np.random.default_rng(0)
    vessel, stratum = random.integers(9, size=200), random.integers(5, size=200)
    return vessel, stratum, random.normal(size=200), random.uniform(1, 2, 200)


def fitted(solution, codes):
    return sum(effects[code] for effects, code in zip(solution.effects, codes, strict=True))


def test_an_unused_code_is_nan_and_costs_no_degree_of_freedom(arrays):
    vessel, stratum, y, _ = arrays
    solution = fp.solve([2 * vessel, stratum], y)
    assert np.isnan(solution.effects[0]).tolist() == [code % 2 == 1 for code in range(17)]
    assert solution.rank == 9 + 5 - 1


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64", ">i4"])
def test_codes_of_any_integer_type(arrays, dtype):
    vessel, stratum, y, _ = arrays
    solution = fp.solve([vessel.astype(dtype), stratum.astype(dtype)], y)
    assert_close(solution.rss, fp.solve([vessel, stratum], y).rss)


@pytest.mark.parametrize("layout", ["writable", "read-only", "strided", "reversed"])
def test_any_layout_is_read_and_left_unchanged(arrays, layout):
    expected = fp.solve(list(arrays[:2]), *arrays[2:]).rss
    views = {"strided": lambda array: np.repeat(array, 3)[::3], "reversed": lambda array: array[::-1]}
    given = [views.get(layout, np.copy)(array) for array in arrays]
    before = [array.copy() for array in given]
    for array in given:
        array.flags.writeable = layout != "read-only"
    assert_close(fp.solve(given[:2], *given[2:]).rss, expected)
    np.testing.assert_array_equal(given, before)


def test_a_large_mean_does_not_cancel_the_residual_sum_of_squares(arrays):
    vessel, stratum, y, x = arrays
    near = fp.solve([vessel, stratum], y, covariates=x[:, None])
    far = fp.solve([vessel, stratum], y + 1e6, covariates=x[:, None] + 1e6)
    assert far.rank == near.rank
    assert_close([far.rss, *far.slopes], [near.rss, *near.slopes])


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    ("vessels", "strata", "reach"), [(40, 30, 30), (30, 700, 700), (6000, 900, 4), (3000, 200, 200)]
)
def test_the_normal_equations_hold_for_dense_and_thin_fleets_on_any_threads(vessels, strata, reach, threads):
    random = np.random.default_rng(1)
    rows = 120_000
    vessel = random.integers(vessels, size=rows)
    codes = [vessel, (vessel + random.integers(reach, size=rows)) % strata, random.integers(7, size=rows)]
    y, weights = random.normal(size=rows), random.uniform(0.5, 2, rows)
    solution = fp.solve(codes, y, weights, threads=threads)
    residuals = y - fitted(solution, codes)
    assert solution.rank == vessels + strata + 7 - 2
    assert_close(solution.rss, weights @ residuals**2)
    for code in codes:
        assert_close(np.bincount(code, weights * residuals) / np.bincount(code, weights), 0)


@pytest.mark.parametrize(
    "change",
    [
        {"codes": [[0, -1, 1], [0, 1, 0]]},
        {"codes": [[0, 1, 1], [0, -1, 0]]},
        {"codes": [[0, 0.5, 1], [0, 1, 0]]},
        {"codes": [["a", "b", "a"], [0, 1, 0]]},
        {"codes": [[0, 1], [0, 1, 0]]},
        {"codes": []},
        {"y": [1, np.nan, 3]},
        {"y": [1, np.inf, 3]},
        {"y": [1.0, 2.0]},
        {"weights": [1, -1, 1]},
        {"weights": [1, np.nan, 1]},
        {"weights": [0, 0, 0]},
        {"weights": [1, 1]},
        {"covariates": [[1], [np.inf], [2]]},
        {"covariates": [[1], [2]]},
        {"threads": 0},
        {"codes": [np.zeros(0, int)] * 2, "y": []},
    ],
    ids=str,
)
def test_bad_arrays_are_refused(change):
    with pytest.raises(fp.InputError):
        fp.solve(**{"codes": [[0, 1, 1], [0, 1, 0]], "y": [1.0, 2.0, 3.0]} | change)


def test_solve_loads_no_table_or_plotting_library():
    script = (
        "import sys, numpy as np, fishpower as fp;"
        "fp.solve([np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])], np.arange(4.0));"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "fishpower" in loaded
    assert not loaded & {"polars", "pandas", "pyarrow", "narwhals", "matplotlib", "rich"}
