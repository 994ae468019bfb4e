import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import fishpower as fp
from fishpower.landings import Growth, cohort_analysis, raise_samples, simulate_landings

HAKE = {"Linf": 130, "K": 0.1, "M": 0.28, "terminal_exploitation": 0.5}
STOCK = {"Linf": 100, "K": 0.2, "M": 0.2, "terminal_exploitation": 0.5}
BOUNDS, CATCHES = np.array([10.0, 20, 30, 40, 50]), np.array([20.0, 90, 70, 40, 30])


@pytest.fixture(scope="module")
def hake(reference):
    table = pl.read_csv(reference / "data/hake_senegal.csv")
    expected = json.loads((reference / "expected/lca_hake.json").read_text())
    return table["length_lower_cm"], table["catch_thousands"], expected


def test_published_hake(hake):
    bounds, catches, expected = hake
    result = cohort_analysis(bounds, catches, **HAKE)
    assert round(result.N[0], 1) == 98919.3
    assert result.F.round(2).tolist() == expected["published"]["F"]
    for name in ("N", "F", "delta_t"):
        assert_allclose(getattr(result, name), expected[name], rtol=1e-10)
    assert_allclose(result.jacobian, expected["jacobian"], rtol=1e-8, atol=1e-9)
    assert np.isnan(result.covariance).all()
    assert "no input was given" in result.summary()


@pytest.mark.parametrize("name", ["catch_only", "growth_small", "growth_large", "all"])
def test_hake_errors(hake, name):
    bounds, catches, expected = hake
    case, joint = expected["cases"][name], np.array(expected["cases"]["all"]["input_covariance"])
    errors = {
        "covariance": joint[:14, :14],
        "Linf_se": 130 * case["cv_Linf"],
        "K_se": 0.1 * case["cv_K"],
        "growth_correlation": -0.8,
        "M_se": 0.28 * case["cv_M"],
        "terminal_se": case["sd_terminal_E"],
    }
    delta = cohort_analysis(bounds, catches, **HAKE, **errors)
    assert_allclose(np.sqrt(delta.covariance.diagonal()), case["sd_delta"], rtol=1e-9, atol=1e-12)
    drawn = cohort_analysis(bounds, catches, **HAKE, **errors, se="monte-carlo", rng=1)
    assert_allclose(np.sqrt(drawn.covariance.diagonal()), case["sd_monte_carlo"], rtol=0.05, atol=1e-12)
    if name == "all":
        whole = cohort_analysis(bounds, catches, **HAKE, covariance=joint)
        assert_allclose(whole.covariance, case["covariance_delta"], rtol=1e-8, atol=1e-12)


def test_true_catches_give_the_true_stock_and_biomass():
    stock = simulate_landings(recruits=100_000, rng=1)
    result = cohort_analysis(
        stock.lower_lengths, stock.numbers, **stock.parameters, length_weight=(2e-5, 2.9)
    )
    assert_allclose([result.N, result.F, result.Z], [stock.N, stock.F, stock.F + 0.15], rtol=0.015)

    def standing(years, N, Z, start):
        return N * np.exp(-Z * years) * 2e-5 * (140 - (140 - start) * np.exp(-0.1 * years)) ** 2.9

    spans = zip([*result.delta_t, np.inf], stock.N, stock.F + 0.15, stock.lower_lengths, strict=True)
    assert_allclose(result.biomass, [quad(standing, 0, end, tuple(own))[0] for end, *own in spans], rtol=0.02)
    assert_allclose(result.estimates("total_biomass")["estimate"], [result.biomass.sum()])


def test_gears_divide_f_and_carry_their_own_errors():
    catches = {"net": CATCHES * [0, 0.2, 0.5, 0.7, 0.9], "trawl": CATCHES * [1, 0.8, 0.5, 0.3, 0.1]}
    covariance = {gear: np.diag((0.03 * own) ** 2) for gear, own in catches.items()}
    result = cohort_analysis(BOUNDS, catches, covariance=covariance, **STOCK)
    total = cohort_analysis(BOUNDS, CATCHES, covariance=sum(covariance.values()), **STOCK)
    assert_allclose(result.covariance, total.covariance, atol=1e-12)
    assert_allclose(
        result.F_by_gear["estimate"], np.ravel([total.F * own / CATCHES for own in catches.values()])
    )
    drawn = cohort_analysis(BOUNDS, catches, covariance=covariance, **STOCK, se="monte-carlo", rng=1)
    assert_allclose(drawn.F_by_gear["se"], result.F_by_gear["se"], rtol=0.04)


def test_plus_group_and_sensitivity_equal_pooling_by_hand():
    result = cohort_analysis(BOUNDS, CATCHES, covariance=np.eye(5), plus_group=30, **STOCK)
    by_hand = cohort_analysis(BOUNDS[:3], [20, 90, 140], covariance=np.diag([1, 1, 3]), **STOCK)
    assert_allclose(result.covariance, by_hand.covariance)
    full = cohort_analysis(BOUNDS, CATCHES, **STOCK)
    rows = full.terminal_sensitivity().filter(terminal_length=30)
    assert rows.equals(full.terminal_sensitivity([30]))
    assert_allclose(
        [rows["N"], rows["F"], rows["N_change"] + 1], [by_hand.N, by_hand.F, by_hand.N / full.N[:3]]
    )


def test_growth_errors_are_handed_on_with_their_covariance():
    stock = simulate_landings(recruits=100_000, days=12, rng=1)
    growth = Growth(Linf=140, K=0.1, Linf_se=5, K_se=0.01, correlation=-0.8)
    first_quarter = [table.filter(quarter=1) for table in stock.sample(rng=1)]
    raised = raise_samples(*first_quarter, classes=stock.lower_lengths, growth=growth)
    joint = np.zeros((17, 17))
    joint[:15, :15] = np.block(
        [
            [raised.covariance, raised._with_growth],
            [raised._with_growth.T, growth.covariance],
        ]
    )
    expected = cohort_analysis(raised.lower_lengths, raised.numbers, covariance=joint, **stock.parameters)
    assert np.abs(raised._with_growth).max() > 1
    assert_allclose(cohort_analysis(raised, **stock.parameters).covariance, expected.covariance, atol=1e-9)
    with pytest.warns(fp.FishpowerWarning, match="other growth"):
        cohort_analysis(raised, **stock.parameters | {"Linf": 150})


def test_unknown_variance_and_impossible_draws_are_said():
    with pytest.warns(fp.FishpowerWarning, match="no variance"):
        result = cohort_analysis(BOUNDS, CATCHES, covariance=np.full((5, 5), np.nan), M_se=0.1, **STOCK)
    assert np.isfinite(result.N).all()
    assert np.isnan(result.covariance).all()
    with pytest.warns(fp.FishpowerWarning, match="impossible"):
        result = cohort_analysis(BOUNDS, CATCHES, M_se=0.2, se="monte-carlo", draws=2000, rng=1, **STOCK)
    assert_allclose(sum(result.dropped.values()) / 2000, 0.159, atol=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Linf": 40}, "from 40, 50 start at or past Linf.*plus_group=30"),
        ({"lower_lengths": [10, 30, 20, 40, 50]}, "20 follows 30"),
        ({"catches": [1, 2, 3, 4]}, "5 lower lengths"),
        ({"catches": [1, 2, -3, 4, 5]}, "-3 at position 2"),
        ({"catches": [1, 2, 3, 0, 0]}, "no catch.*plus_group=30"),
        ({"terminal_exploitation": 1}, "below 1"),
        ({"M": 0}, "M=0"),
        ({"K": 1e-6}, "overflow"),
        ({"plus_group": 33}, "no class starts"),
        ({"covariance": np.ones(5)}, "5 x 5 or 9 x 9"),
        ({"covariance": 2 * np.eye(5) - 1}, "semi-definite"),
        ({"covariance": np.eye(9), "M_se": 0.1}, "already covers"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(fp.InputError, match=message):
        cohort_analysis(**{"lower_lengths": BOUNDS, "catches": CATCHES} | STOCK | changes)


def test_impossible_draws_are_counted_in_whole_numbers_when_draws_is_a_float():
    with pytest.warns(fp.FishpowerWarning, match="impossible"):
        result = cohort_analysis(BOUNDS, CATCHES, M_se=0.2, se="monte-carlo", draws=500.0, rng=1, **STOCK)
    assert [type(count) for count in result.dropped.values()] == [int]
