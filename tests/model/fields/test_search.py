"""The search ends, and at the lowest minimum, on small and rough fleets."""

import numpy as np
import polars as pl
import pytest

from fishpower.linear.mixed.fields import FieldStructure
from fishpower.model.fields import cost
from tests.model.fields.fleets import domain, fit_and_warnings, fitted, fleet

CATCHES = {
    "lognormal": "catch",
    "gamma": "catch",
    "delta-lognormal": "kg",
    "delta-gamma": "kg",
    "poisson": "count",
    "negative-binomial": "count",
    "tweedie": "kg",
}


def rough_fleet(seed):
    rng = np.random.default_rng(seed)
    hauls = fleet(
        seed,
        rows=int(rng.choice([60, 150, 400])),
        years=np.sort(rng.choice(np.arange(2000, 2008), rng.integers(3, 6), replace=False)),
        shape=(rng.integers(2, 6), rng.integers(1, 5)),
        vessels=rng.integers(2, 7),
        spatial=rng.choice([0, 0.3, 1.5]),
        yearly=rng.choice([0, 0.3, 1]),
    )
    family = list(CATCHES)[seed % 7]
    return hauls, {
        "family": family,
        "catch": CATCHES[family],
        "field": ["independent", "ar1", "walk", "constant"][seed // 7 % 4],
        "random": [[], [], ["vessel"], ["trip"]][rng.integers(4)],
        "reml": bool(rng.random() < 0.8),
        "domain": domain() if rng.random() < 0.4 else None,
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(154))
def test_a_rough_fleet_has_an_index(seed):
    hauls, options = rough_fleet(seed)
    fit = fitted(hauls, **options, threads=1)
    errors = fit.index().filter(pl.col("nominal") > 0)["se"].to_numpy()
    assert ((errors > 0) & (errors < 3)).all()
    assert max(part.estimates.evaluations for part in fit._model.parts if part.estimates) < 200


def test_rho_takes_its_better_sign_from_either_start(monkeypatch):
    hauls, options = rough_fleet(1)
    options = {"field": "ar1", "domain": options["domain"], "random": options["random"]}
    ours = fitted(hauls, **options)
    first = FieldStructure.first_correlations
    monkeypatch.setattr(FieldStructure, "first_correlations", lambda self: first(self) * [1, -1])
    assert ours.variances().filter(pl.col("term") == "rho")["estimate"][0] < -0.9
    assert ours.log_likelihood == pytest.approx(fitted(hauls, **options).log_likelihood, abs=1e-4)


def test_a_long_fit_is_foretold(monkeypatch):
    assert "will take" not in fit_and_warnings(fleet())[1]
    monkeypatch.setattr(cost, "LONG_SECONDS", 0)
    assert "on 20 cells in 4 years will take" in fit_and_warnings(fleet())[1]
