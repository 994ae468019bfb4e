import dataclasses

import numpy as np
import pytest

import fishpower as fp
from tests.checks import assert_close


def test_a_seed_fixes_the_fleet():
    first, again, other = (fp.simulate_fleet(hauls=200, rng=rng) for rng in (1, np.random.default_rng(1), 2))
    assert first.logbook.equals(again.logbook) and not first.logbook.equals(other.logbook)
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.logbook = other.logbook


@pytest.mark.parametrize(("vessels", "years", "hauls"), [(1, 1, 1), (30, 7, 30), (3, 20, 20), (12, 5, 500)])
def test_the_truth_lists_the_levels_of_the_logbook_with_geometric_mean_one(vessels, years, hauls):
    fleet = fp.simulate_fleet(vessels=vessels, years=years, hauls=hauls, rng=0)
    assert (fleet.powers.height, fleet.index.height, fleet.logbook.height) == (vessels, years, hauls)
    for truth, column in [(fleet.powers, "vessel"), (fleet.index, "year")]:
        assert truth["level"].to_list() == sorted(set(fleet.logbook[column]))
        assert_close(truth["estimate"].log().mean(), 0)


def test_without_noise_the_fit_is_the_truth():
    fleet = fp.simulate_fleet(hauls=3000, sigma=0, depth_slope=0.002, rng=0)
    fit = fp.fit(fleet.logbook, year="year", covariates=["depth"])
    assert_close(fit.powers(se=None)["estimate"], fleet.powers["estimate"])
    assert_close(fit.index(se=None)["estimate"], fleet.index["estimate"])
    assert_close(fit.effects("depth", se=None)["log_effect"], [0.002])


def test_nominal_cpue_misleads_and_the_index_does_not():
    fleet = fp.simulate_fleet(rng=0)
    index = fp.fit(fleet.logbook, year="year").index()
    assert (index["estimate"] / fleet.index["estimate"]).log().abs().max() < 0.08
    assert (index["nominal"] / fleet.index["estimate"]).log().abs().max() > 0.3


def test_intervals_cover_the_truth_as_often_as_they_claim():
    covered = []
    for seed in range(40):
        fleet = fp.simulate_fleet(vessels=25, years=4, hauls=600, rng=seed)
        powers = fp.fit(fleet.logbook, year="year").powers()
        covered.append(fleet.powers["estimate"].is_between(powers["lower"], powers["upper"]).mean())
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_the_share_of_zero_catches():
    catch = fp.simulate_fleet(zero_share=0.3, rng=0).logbook["catch"]
    assert (catch == 0).mean() == pytest.approx(0.3, abs=0.015)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("vessels", 0),
        ("years", 2.5),
        ("seasons", 13),
        ("hauls", 5),
        ("sigma", -1),
        ("sigma", np.nan),
        ("zero_share", 1),
        ("rng", -1),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(fp.InputError, match=name):
        fp.simulate_fleet(**{name: value})
