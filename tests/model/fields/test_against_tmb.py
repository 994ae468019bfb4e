"""The fits that TMB made of the same model."""

import json

import numpy as np
import polars as pl
import pytest

from fishpower.model.contrasts import ReferenceContrast
from fishpower.model.covariance.options import ErrorOptions
from tests.model.fields.fleets import fitted

TERMS = {"omega": "spatial field", "eps": "yearly field"}


def fit_of(reference, data, model):
    return fitted(
        reference / f"data/spatial_{data}.csv",
        domain=reference / f"data/spatial_{data}_domain.csv",
        catch="sharks" if model["family"] == "poisson" else "catch",
        coordinates=("x", "y"),
        cell=model["side"],
        degrees=model["degrees"],
        covariates=model.get("covariates", ()),
        family=model["family"].replace("delta", "delta-lognormal"),
        field={"iid": "independent", "rw": "walk"}.get(model["time"], model["time"]),
        vessel="vessel" if "vessel" in model else None,
        random=["vessel"] if model.get("vessel") == "random" else [],
        reml=model.get("reml", True),
    )


def near(actual, expected, absolute=0, relative=0):
    np.testing.assert_allclose(actual, expected, atol=absolute, rtol=relative)


def check_part(fit, expected, tolerances):
    near(
        fit._model.parts[0].log_likelihood, expected["log_likelihood"], tolerances["log_likelihood_absolute"]
    )
    rows = {row["term"]: row for row in fit.variances().iter_rows(named=True)}
    for name, value in expected["parameters"].items():
        ours = rows[TERMS.get(name, name)]["estimate" if name in ("range", "rho") else "sd"]
        if name != "rho" and value < tolerances["sd_counts_as_zero_below"]:
            assert ours < tolerances["sd_counts_as_zero_below"]
        else:
            near(ours, value, relative=tolerances["parameters_relative"])
    years = fit.effects("year", reference=fit.index()[0, 0])
    near(years["log_effect"], expected["year_effects"], tolerances["effects_and_log_index_absolute"])
    if "year_effects_se" in expected:
        near(years["se"], expected["year_effects_se"], 1e-12, tolerances["errors_relative"])


def check_index(fit, expected, tolerances):
    absolute, relative = tolerances["effects_and_log_index_absolute"], tolerances["errors_relative"]
    near(fit.index()["log_effect"], expected["relative"], absolute)
    near(fit.index()["se"], expected["relative_se"], relative=relative)
    by_year = fit.density().group_by("year", maintain_order=True)
    near(
        by_year.agg((pl.col("area") * pl.col("estimate")).sum().log())["area"],
        expected["log_total"],
        absolute,
    )
    count = len(expected["years"])
    totals = fit._model.index_effects()._replace(
        contrast=ReferenceContrast(np.zeros(count), np.ones(count, bool))
    )
    near(fit._model.standard_errors(totals, ErrorOptions())[0], expected["se"], relative=relative)
    centre = fit.centre_of_gravity()
    for name in "xy":
        errors = np.array(expected[f"{name}_se"])
        near((centre[name].to_numpy() - expected[name]) / errors, 0, tolerances["centre_in_errors"])
        near(centre[f"{name}_se"], errors, relative=relative)


@pytest.mark.parametrize("data", ["invented", pytest.param("pcod", marks=pytest.mark.slow)])
def test_every_reference_fit(reference, data):
    stored = json.loads((reference / f"expected/spatial_{data}.json").read_text())
    for expected in stored["fits"].values():
        fit = fit_of(reference, data, expected["model"])
        parts = [fit.presence, fit.positive] if len(expected["parts"]) > 1 else [fit]
        for part, of_part in zip(parts, expected["parts"].values(), strict=True):
            check_part(part, of_part, stored["tolerances"])
        if "index" in expected:
            check_index(fit, expected["index"], stored["tolerances"])
