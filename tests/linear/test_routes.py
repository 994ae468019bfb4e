"""Each internal switch of algorithm gives the same answer on either side, on fleets of several panels."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fishpower as fp
from fishpower import _machine
from fishpower._core.linear import rows as row_kernels
from fishpower.linear import crossproducts

pytestmark = pytest.mark.kernels

ROUTES = [
    "as chosen",
    "no whole table",
    "sparse updates",
    "blocks through BLAS",
    "reordered",
    "conjugate gradients",
    "gradients that give up",
    "in slices",
]


def coast(seed, n=6000, boats=420, strata=330, reach=8):
    """Two fleets along separate coasts, under labels that hide the order of the grounds."""
    rng = np.random.default_rng(seed)
    boat = rng.integers(0, boats, n)
    half = strata // 2
    along = np.clip(rng.uniform(0, half, boats)[boat] + rng.normal(0, reach, n), 0, half - 1).astype(int)
    stratum = rng.permutation(strata)[along + half * (boat % 2)]
    codes = [np.unique(values, return_inverse=True)[1] for values in (boat, stratum, rng.integers(0, 9, n))]
    return codes, rng.normal(size=n), rng.gamma(2, size=n), rng.normal(50, 3, (n, 1))


@pytest.fixture(scope="module", params=[False, True], ids=["unweighted", "weighted"])
def solved_densely(request):
    codes, y, weights, covariates = coast(1)
    weights = weights if request.param else None
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    design = np.hstack([*(np.eye(own.max() + 1)[own] for own in codes), covariates - 50])
    scaled = design * root[:, None]
    with _machine.serial_blas:
        inverse = np.linalg.pinv(scaled.T @ scaled, rcond=1e-11, hermitian=True)
    fitted = design @ (inverse @ (scaled.T @ (y * root)))
    return (codes, y, weights, covariates), fitted, inverse, np.sum(((y - fitted) * root) ** 2)


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_agrees_with_a_dense_solve(solved_densely, route, force_route):
    (codes, y, weights, covariates), fitted, inverse, rss = solved_densely
    force_route(route)
    solution = fp.solve(codes, y, weights, covariates=covariates)

    taken = vars(solution._model.system.main)
    assert ("_banded" not in taken) == (route == "conjugate gradients")
    assert route != "reordered" or taken["_reorders"]
    assert solution.rank == len(inverse) - 3
    assert solution.rss == pytest.approx(rss, rel=1e-11)
    ours = sum(effect[own] for effect, own in zip(solution.effects, codes, strict=True))
    assert_allclose(ours + covariates @ solution.slopes, fitted, atol=1e-9)
    start = 0
    for factor, groups in enumerate(solution.groups):
        block = inverse[start : start + len(groups), start : start + len(groups)]
        start += len(groups)
        variances = (block.diagonal() - 2 * block[0] + block[0, 0]).clip(0) * rss / solution.df_residual
        expected = np.where(groups == groups[0], np.sqrt(variances), np.nan)
        assert groups.max() == (2, 2, 1)[factor]
        assert_allclose(solution.standard_errors(factor, reference=0), expected, atol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("weighted", [False, True])
def test_threads_change_no_bit(route, weighted, force_route):
    codes, y, weights, _ = coast(2, n=300_000, boats=2500, strata=700, reach=40)
    force_route(route)
    one, three = (fp.solve(codes[:2], y, weights if weighted else None, threads=k) for k in (1, 3))
    assert one.rss == three.rss
    for factor in range(2):
        assert_array_equal(one.effects[factor], three.effects[factor])
        assert_array_equal(one.standard_errors(factor), three.standard_errors(factor))


@pytest.mark.parametrize("rows", [254, 255, 256, 257, 510, 511, 512, 70_000])
def test_a_cell_counts_past_one_byte(rows):
    boat = np.repeat(np.int32([0, 0, 1]), [rows, 3, 2 * rows])
    stratum = np.repeat(np.int32([0, 1, 1]), [rows, 3, 2 * rows])
    table = crossproducts.Cells.of_rows(
        crossproducts.Codes(boat, 2), crossproducts.Codes(stratum, 2), crossproducts.NO_WEIGHTS, 2
    )
    assert table.dense().tolist() == [[rows, 3], [0, 2 * rows]]


@pytest.mark.parametrize("seed", range(60))
def test_a_table_that_fits_the_cache_gives_what_the_general_path_does(seed, force_route):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 300))
    codes = [rng.integers(0, rng.integers(1, 90), n) for _ in range(2)]
    y, weights = rng.normal(40, 1, n), None if seed % 2 else np.append(1, rng.integers(0, 4, n - 1) / 4)
    small = fp.solve(codes, y, weights)
    assert callable(small._model_or_maker)
    force_route("never in the cache")
    general = fp.solve(codes, y, weights)
    codes[0][:], y[:] = 0, 0
    assert (small.n_obs, small.rank, small.df_residual) == (general.n_obs, general.rank, general.df_residual)
    assert small.rss == pytest.approx(general.rss, rel=1e-10)
    for factor in range(2):
        assert_allclose(small.effects[factor], general.effects[factor], atol=1e-10)
        assert_array_equal(small.groups[factor], general.groups[factor])
        assert_allclose(small.standard_errors(factor), general.standard_errors(factor), atol=1e-10)


def test_an_iteration_that_fails_with_no_room_to_factorise_is_an_error(force_route):
    force_route("no memory to factorise", "gradients that never converge")
    codes, y, _, _ = coast(3)
    with pytest.raises(fp.InputError, match="did not converge"):
        fp.solve(codes[:2], y)


def test_a_matrix_too_large_to_factorise_gives_estimates_and_refuses_errors(force_route):
    force_route("little memory")
    rng = np.random.default_rng(4)
    boat, stratum = rng.integers(0, 9000, 150_000), rng.integers(0, 8000, 150_000)
    power = rng.normal(size=9000)
    solution = fp.solve([boat, stratum], power[boat] + rng.normal(size=8000)[stratum])
    assert solution.rank == 16_999
    assert_allclose(solution.effects[0] - solution.effects[0][0], power - power[0], atol=1e-9)
    with pytest.raises(fp.InputError, match="GiB of memory"):
        solution.standard_errors(0)


def test_the_vector_logarithm_is_as_good_as_numpys():
    rng = np.random.default_rng(5)
    top = np.concatenate(
        [np.exp(rng.uniform(-700, 700, 50_000)), 1 + rng.normal(0, 1e-6, 1000), [1.0, 2**0.5]]
    )
    bottom = np.ones(len(top))
    assert_allclose(row_kernels.log_ratio(top, bottom, 2)[0], np.log(top), rtol=5e-16, atol=0)
    for odd in [(0, 1), (1, 0), (-1, -1), (-1, 1), (np.nan, 1), (1, np.inf), (np.inf, 1), (1e-300, 1e10)]:
        top[777], bottom[777] = odd
        found = row_kernels.log_ratio(top, bottom, 2)
        is_zero_catch = top.min() == 0 and not np.signbit(top).any() and (bottom == 1).all()
        assert (found[1] and found[0][top.argmin()] == -np.inf) if is_zero_catch else found is None


ITERATIONS = {
    "dense border": [],
    "iterated": ["iterated"],
    "with neighbourhoods": ["iterated", "20 neighbourhoods", "every step slow"],
    "rank bounded": ["iterated", "20 neighbourhoods", "too many groups"],
}
FLEETS = ["movers", "nested", "random", "year in cell", "owners", "cohorts", "lone rows"]


def crewed(kind, seed=0):
    """Return the codes of vessels, cells, skippers and years, or of some other fourth factor."""
    rng = np.random.default_rng(seed)
    n = 330 if kind == "lone rows" else 2500
    skipper, year = rng.integers(0, 130, n), rng.integers(0, 6, n)
    vessel = np.where((skipper < 45) & (year > 2) & (kind != "nested"), skipper * 7 % 31, skipper) % 60
    cell = np.clip(1.5 * vessel + rng.normal(0, 4, n), 0, 89).astype(int)
    if kind == "random":
        vessel, cell = rng.integers(0, 60, n), rng.integers(0, 90, n)
    if kind == "year in cell":
        cell = cell // 6 * 6 + year
    if kind == "owners":
        year = vessel // 2
    if kind == "cohorts":
        year = vessel // 6 + cell // 9
    return [np.unique(own, return_inverse=True)[1] for own in (vessel, cell, skipper, year)]


@functools.cache
def crewed_densely(kind):
    codes, rng = crewed(kind), np.random.default_rng(7)
    n = len(codes[0])
    y, weights = rng.normal(3, 1, n), rng.gamma(2, size=n)
    # A covariate of the haul, one of the vessel, and one that is a sum over the cell and the skipper.
    covariates = np.column_stack([rng.normal(size=n), np.sin(codes[0]), np.cos(codes[1]) + np.sin(codes[2])])
    covariates = covariates[:, : 3 if kind == "random" else 1]
    design = np.hstack([*(np.eye(own.max() + 1)[own] for own in codes), covariates])
    with _machine.serial_blas:
        values, vectors = np.linalg.eigh(design.T @ (design * weights[:, None]))
    kept = values > 1e-11 * values.max()
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    fitted = design @ (inverse @ (design.T @ (weights * y)))
    return (codes, y, weights, covariates), fitted, inverse, vectors[:, ~kept]


@pytest.mark.parametrize("kind", FLEETS)
@pytest.mark.parametrize("route", ITERATIONS)
def test_a_large_third_factor_agrees_with_a_dense_solve(route, kind, force_route):
    (codes, y, weights, covariates), fitted, inverse, null = crewed_densely(kind)
    force_route(*ITERATIONS[route])
    solution = fp.solve(codes, y, weights, covariates=covariates, threads=1)

    assert solution._model.is_iterated == (route != "dense border")
    rank, has_more_null_vectors = len(null) - null.shape[1], kind in ("year in cell", "cohorts", "lone rows")
    assert solution.rank_is_exact == (route != "rank bounded" or not has_more_null_vectors)
    assert (
        solution.rank == rank if solution.rank_is_exact or kind == "year in cell" else solution.rank >= rank
    )
    assert solution.rss == pytest.approx(weights @ (y - fitted) ** 2, rel=1e-11)
    ours = sum(effect[own] for effect, own in zip(solution.effects, codes, strict=True))
    assert_allclose(ours + covariates @ solution.slopes, fitted, atol=1e-8)
    assert_array_equal(solution.estimable_slopes, np.abs(null[-len(solution.slopes) :]).max(axis=1) < 1e-8)
    for factor, (groups, own) in enumerate(zip(solution.groups, solution._model.blocks, strict=True)):
        alike = np.abs(null[own, None] - null[own]).max(axis=2) < 1e-8
        assert_array_equal(groups[:, None] == groups, alike)
        first, block = int(groups.argmin()), inverse[own, own]
        variances = (block.diagonal() - 2 * block[first] + block[first, first]).clip(0)
        expected = np.where(alike[first], np.sqrt(variances * solution.rss / solution.df_residual), np.nan)
        assert_allclose(solution.standard_errors(factor, reference=first), expected, rtol=1e-7, atol=1e-9)
    if solution.rank_is_exact:
        held = ~solution._model.independent_parameters()
        assert held.sum() == null.shape[1] == np.linalg.matrix_rank(null[held], 1e-8)


def test_threads_change_no_bit_of_an_iterated_fit():
    rng = np.random.default_rng(8)
    skipper = rng.integers(0, 5000, 120_000)
    vessel = np.where(rng.random(len(skipper)) < 0.1, skipper * 7 % 2999, skipper) % 3000
    cell = np.clip(vessel + rng.normal(0, 30, len(vessel)), 0, 2999).astype(int)
    codes, y = [vessel, cell, skipper, rng.integers(0, 5, len(cell))], rng.normal(size=len(cell))
    one, three = (fp.solve(codes, y, threads=k) for k in (1, 3))
    assert one._model.is_iterated
    assert one._model.system.main.convergence.steps < 60  # the diagonal alone takes hundreds
    assert_array_equal(np.concatenate(one.effects), np.concatenate(three.effects))
    assert_array_equal(one.standard_errors(3), three.standard_errors(3))


def test_an_iteration_that_stalls_turns_to_the_border_or_is_an_error(force_route):
    (codes, y, weights, _), *_ = crewed_densely("movers")
    expected = fp.solve(codes, y, weights)
    force_route("iterated", "20 neighbourhoods", "three steps")
    fallen = fp.solve(codes, y, weights)
    assert not fallen._model.is_iterated
    assert fallen.rss == pytest.approx(expected.rss, rel=1e-13)
    force_route("no memory for a border")
    with pytest.raises(fp.InputError, match="did not converge"):
        fp.solve(codes, y, weights)


# Two of the seeds, with very uneven weights, take thousands of steps.
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed in (2, 17))) for seed in range(20)]
)
def test_any_sparse_design_gives_the_same_on_either_side_of_the_switch(seed, force_route):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 250))
    codes = [rng.integers(0, rng.integers(1, 70), n) for _ in range(3 + seed % 3)]
    codes[-1] = codes[0] // 3 if seed % 4 == 0 else codes[-1]
    y, weights = rng.normal(40, 1, n), np.exp(rng.normal(0, seed % 3, n))
    covariates = np.column_stack([rng.normal(size=n), 1e6 * codes[1]])[:, : seed % 5]
    direct = fp.solve(codes, y, weights, covariates=covariates)
    force_route("iterated", "8 neighbourhoods")
    other = fp.solve(codes, y, weights, covariates=covariates, threads=1)
    assert other._model.is_iterated
    assert (other.rank, other.rss) == (direct.rank, pytest.approx(direct.rss, rel=1e-9, abs=1e-12))
    assert_array_equal(other.estimable_slopes, direct.estimable_slopes)
    for factor, groups in enumerate(direct.groups):
        assert_array_equal(other.groups[factor], groups)
        assert np.ptp((other.effects[factor] - direct.effects[factor])[groups == 1]) < 1e-7
        assert_allclose(other.standard_errors(factor), direct.standard_errors(factor), rtol=1e-6, atol=1e-7)
