"""The tables of a fit with fields: its index, its densities and their centre of gravity."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError
from fishpower._validation import check_confidence
from fishpower.logbook.time_steps import time_column
from fishpower.model.contrasts import ReferenceContrast
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import Effects, TableOptions
from fishpower.model.fields.density import DomainDensity
from fishpower.model.logbook_fit import LogbookModel


def _density_of(model: LogbookModel, wanted: str) -> tuple[DomainDensity, int]:
    if model.spec.fields is None:
        raise InputError(
            f"{wanted} needs spatial fields. Fit the model again with coordinates= and cell= (--coordinates "
            "and --cell)."
        )
    return model.density, model.spec.require("year", "density")


def area_index_columns(model: LogbookModel, options: TableOptions) -> dict[str, Array]:
    """Return the index, with the columns that `Fit.area_index` has without fields."""
    if model.spec.fields is None:
        raise InputError("An area-weighted index needs the area of each stratum. Give them as areas.")
    density = model.density
    columns = model.index_columns(options)
    unwanted = ("weight", "component", "separated", "presence", "nominal", "imputed", "time")
    return {
        **{name: column for name, column in columns.items() if name not in unwanted},
        "empty_cells": (density.n_rows[:, np.unique(density.cells)] == 0).sum(axis=1),
        "area_fished": density.fished_shares_of_area,
        **{name: columns[name] for name in ("imputed", "time") if name in columns},
    }


def density_columns(model: LogbookModel, confidence: float) -> dict[str, Array]:
    from scipy.special import ndtri

    confidence = check_confidence(confidence)
    density, year = _density_of(model, "A density by cell")
    cells, by_cell = density.by_cell()
    n_years = model.levels[year].size
    estimate = by_cell["estimate"] * np.exp(-model.log_creep(year) + np.zeros(n_years))[:, None]
    reach = ndtri(0.5 + confidence / 2) * by_cell["se"]
    # The estimate is a mean, and the interval lies about the median.
    median = estimate * np.exp(-(by_cell["se"] ** 2) / 2)
    upper = median * np.exp(reach)
    x, y = density.lattice.centres
    columns = {
        "year": np.repeat(model.labels(year), len(cells)),
        "x": np.tile(x[cells], n_years),
        "y": np.tile(y[cells], n_years),
        "n": by_cell["n"],
        "area": by_cell["area"],
        "estimate": estimate,
        "se": by_cell["se"],
        "lower": median * np.exp(-reach),
        "upper": np.minimum(upper, 1) if model.family.is_presence else upper,
    }
    return {name: column.ravel() for name, column in columns.items()}


def centre_columns(model: LogbookModel, confidence: float) -> dict[str, Array]:
    from scipy.special import stdtrit

    confidence = check_confidence(confidence)
    density, year = _density_of(model, "A centre of gravity")
    labels = model.labels(year)
    no_reference = ReferenceContrast(np.zeros(len(labels)), density.has_total)
    columns: dict[str, Array] = {"year": labels, "n": model.sizes(year)[0]}
    for name, of_cells in zip("xy", density.lattice.centres, strict=True):
        positions = of_cells[density.cells]
        centre: Floats = (density.shares * positions).sum(axis=1)
        gradients = density.gradients(density.shares * (positions - centre[:, None]))
        effects = Effects(year, labels, centre, no_reference, gradients, presence=density.presence)
        se, df = model.standard_errors(effects, ErrorOptions())
        centre = np.where(density.has_total, centre, np.nan)
        reach = stdtrit(df, 0.5 + confidence / 2) * se
        columns |= {
            name: centre,
            f"{name}_se": se,
            f"{name}_lower": centre - reach,
            f"{name}_upper": centre + reach,
        }
    return columns | time_column(model.spec.terms[year], model.levels[year])
