"""A fit with a large third factor gives, by iteration, all that it gives with a dense border."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower._result import model_of
from fishpower.cli import main
from fishpower.linear.ols import least_squares, multiway_cg, preconditioner
from tests.linear.test_routes import crewed

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")

TERMS = {"year": "year", "factors": ["skipper"], "covariates": ["depth"], "weights": "effort", "threads": 1}


def logbook(kind="movers", zeros=0.0):
    codes, rng = crewed(kind), np.random.default_rng(3)
    n = len(codes[0])
    caught = (rng.random(n) >= zeros) & ((codes[2] != 100) | (zeros == 0))
    numbers = {"effort": rng.gamma(4, size=n), "depth": rng.normal(90, 9, n), "trip": rng.integers(0, 200, n)}
    columns = dict(zip(("vessel", "stratum", "skipper", "year"), codes, strict=True)) | numbers
    return pl.DataFrame(columns | {"catch": caught * numbers["effort"] * rng.lognormal(0, 0.5, n)})


def iterate(monkeypatch, **settings):
    for name, value in ({"NARROW_BORDER": 10, "CHEAP_BORDER": 0, "FEW_COLUMNS": 10} | settings).items():
        monkeypatch.setattr(least_squares, name, value)
    monkeypatch.setattr(preconditioner, "NEIGHBOURHOODS", 20)


def assert_same(found, expected):
    for name, kind in expected.schema.items():
        if kind.is_numeric():
            assert_allclose(found[name], expected[name], rtol=2e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("family", "border"),
    [
        *((family, "takes over the large terms") for family in ("lognormal", "gamma", "delta-lognormal")),
        *((family, "does not fit") for family in ("lognormal", "poisson")),
        pytest.param("delta-gamma", "does not fit", marks=pytest.mark.slow),
    ],
)
@pytest.mark.kernels
def test_families_and_errors_are_the_same_on_either_route(family, border, monkeypatch):
    data = logbook(zeros=0.3 * (family not in ("lognormal", "gamma")))

    def tables():
        fit = fp.fit(data, family=family, **TERMS)
        kinds = [{"se": "classical"}, {"se": "robust"}, {"se": "cluster", "cluster": "trip"}]
        found = [table(**kind) for kind in kinds for table in (fit.index, fit.powers)]
        return fit, [*found, fit.effects("depth"), fit.effects("skipper", se="robust")]

    direct, expected = tables()
    iterate(monkeypatch)
    monkeypatch.setattr(least_squares, "fits_in_memory", lambda size: border != "does not fit")
    monkeypatch.setattr(least_squares, "_CELL_PRICE", 1e4)
    fit, found = tables()
    assert all(part.information.is_iterated for part in model_of(fit).parts)
    assert ("_with_border" in vars(model_of(fit).parts[0].information)) == (border != "does not fit")
    assert (fit.rank, fit.n_separated, fit.rank_is_exact) == (direct.rank, direct.n_separated, True)
    for one, other in zip(found, expected, strict=True):
        assert_same(one, other)


@pytest.mark.kernels
def test_anova_predictions_and_resampling_are_the_same_on_either_route(monkeypatch):
    data = logbook()

    def results():
        fit = fp.fit(data, **TERMS)
        resampled = [
            fit.index(se="bootstrap", replicates=20, rng=1),
            fit.index(se="jackknife", cluster="skipper"),
        ]
        return [fit.anova(), *resampled], [
            fit.predict(data.reverse()),
            fit.covariance("year"),
            fit.residuals(),
        ]

    tables, arrays = results()
    iterate(monkeypatch)
    for found, expected in zip((both := results())[0], tables, strict=True):
        assert_same(found, expected)
    for found, expected in zip(both[1], arrays, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.kernels
@pytest.mark.parametrize("kind", ["movers", "cohorts"])
@pytest.mark.parametrize("family", ["poisson", "delta-lognormal"])
def test_rows_separated_by_a_skipper_on_one_of_his_vessels_are_found_on_either_route(
    kind, family, monkeypatch
):
    data = logbook(kind, zeros=0.3)
    # Only a zero links these two crews, so their difference runs away though each level has a catch.
    guests = {"vessel": [900, 900, 900, 900, 0], "skipper": [900, 900, 0, 900, 0], "catch": [3.0, 0, 0, 2, 1]}
    first = data.filter(vessel=0).row(0, named=True)
    guests["skipper"][2] = guests["skipper"][4] = first["skipper"]
    data = pl.concat([data, pl.DataFrame(first | guests).cast(data.schema)])
    direct = fp.fit(data, family=family, **TERMS)
    iterate(monkeypatch)
    fit = fp.fit(data, family=family, **TERMS)
    part = model_of(fit).parts[0]
    assert part.equations.is_iterated and part.selection.directions
    assert (fit.rank, fit.n_separated) == (direct.rank, direct.n_separated)
    assert_same(fit.index(), direct.index())


def run(data, tmp_path):
    data.write_csv(tmp_path / "log.csv")
    words = ["fit", tmp_path / "log.csv", "--year", "year", "--factor", "skipper", "--out", tmp_path / "out"]
    return [str(word) for word in words]


def test_errors_that_would_take_too_long_are_refused_and_the_command_goes_without(
    monkeypatch, tmp_path, capsys
):
    iterate(monkeypatch, MAX_OPERATIONS=0, fits_in_memory=lambda size: False)
    fit = fp.fit(logbook(), **TERMS)
    for refused in (fit.powers, fit.covariance, lambda: fit.effects("skipper", se="robust")):
        with pytest.raises(fp.InputError, match="se=None"):
            refused()
    assert main(run(logbook(), tmp_path)) == 0
    assert "'vessel' have no standard errors" in " ".join(capsys.readouterr().err.split())
    assert (pl.read_csv(tmp_path / "out/index.csv")["se"] > 0).all()
    kinds = json.loads((tmp_path / "out/summary.json").read_text())["tables"]["errors"]
    assert (kinds["index.csv"], kinds["powers.csv"]) == ("classical", None)
    assert "left out" not in (tmp_path / "out/report.html").read_text().replace("exactly are left out", "")


def test_a_rank_that_is_only_bounded_says_so(monkeypatch, tmp_path):
    iterate(monkeypatch)
    monkeypatch.setattr(multiway_cg, "MAX_GROUPS", 0)
    with pytest.warns(fp.FishpowerWarning) as caught:
        fit = fp.fit(logbook("cohorts"), **TERMS)
    assert any("upper bound" in str(own.message) for own in caught)
    assert not fit.rank_is_exact
    assert f"at most {fit.rank}" in str(fit.summary())
    assert main([*run(logbook("cohorts"), tmp_path), "--no-report", "--se", "none"]) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["rank_is_exact"] is False
