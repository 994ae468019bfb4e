"""Standardised effort: what each vessel's effort is worth in that of the reference vessel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import Impact, InputError, listing, warn
from fishpower.linear.codes import cross
from fishpower.linear.sums import Rows
from fishpower.logbook.creep import log_creep
from fishpower.logbook.design import Design
from fishpower.logbook.hauls import Hauls, read_hauls
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.steps import in_time_order, time_column
from fishpower.logbook.tally import tally_of
from fishpower.model.logbook import LogbookModel
from fishpower.tables.source import Source


def effort_columns(fit: LogbookModel, source: Source, powers: Mapping[str, Array]) -> dict[str, Array]:
    """powers are the columns of the vessels' table."""
    design = fit.design
    if design.effort is None or fit.family.name == "binomial":
        raise InputError("Standardised effort needs a model of catch and effort. Name the effort's column.")
    terms = tuple(term for term in design.terms if term.role in ("vessel", "year"))
    levels, rows, effort = _totals(source, Design(design.effort, None, terms), fit.sample.threads)
    if len(terms) > 1:
        order = np.lexsort([in_time_order(terms[1], levels[1])[1], unite([levels[0]])[1][0]])
        levels, rows, effort = [own.take(order) for own in levels], rows[order], effort[order]
    places = fit.levels[0].find(levels[0])
    power, se, lower, upper = (
        np.append(powers[name], np.nan)[places] for name in ("estimate", "se", "lower", "upper")
    )
    columns = {term.role: own.shown() for term, own in zip(terms, levels, strict=True)}
    creep = np.ones(len(rows))
    if design.creep:
        creep = np.exp(log_creep(design.creep, terms[1], levels[1], fit.levels[1]))
    if (unrated := np.isnan(power)).any():
        vessels = list(dict.fromkeys(columns["vessel"][unrated]))
        warn(
            f"Standardised effort is NaN for {effort[unrated].sum() / effort.sum():.1%} of the effort: "
            f"that of the vessels with no fitted power ({listing(vessels, 4)}).",
            Impact.OTHER_RESULTS,
        )
    return columns | {
        "n": rows,
        "effort": effort,
        "power": power,
        "creep": creep,
        "se": se,
        "estimate": effort * creep * power,
        "lower": effort * creep * lower,
        "upper": effort * creep * upper,
        **(time_column(terms[1], levels[1]) if len(terms) > 1 else {}),
    }


def _by_cell(effort: str, threads: int, hauls: Hauls) -> Hauls:
    if not len(hauls.rows.y):
        return hauls
    codes, parents = cross(list(hauls.rows.factors), threads)
    parts = (part[at] for own, at in zip(hauls.levels, parents, strict=True) for part in own.parts)
    return replace(hauls, rows=Rows([codes], hauls.numbers(effort)), levels=[Levels(tuple(parts))])


def _totals(source: Source, design: Design, threads: int) -> tuple[list[Levels], Array, Floats]:
    """Return the labels, rows and total of design.catch for each vessel and year."""
    hauls = read_hauls(source, design, threads, zeros=True)
    total = tally_of(hauls.map(partial(_by_cell, design.catch, hauls.threads)))
    sums, (cells,) = total.settled(source)
    if total.dropped:
        reasons = ", ".join(f"{rows:,} for {reason}" for reason, rows in total.dropped.items())
        warn(f"Rows are left out of the standardised effort: {reasons}.", Impact.OTHER_RESULTS)
    counts, _, totals = sums.margins[0]
    split = len(design.terms[0].columns)
    levels = [Levels(parts) for parts in (cells.parts[:split], cells.parts[split:]) if parts]
    return levels, counts, np.maximum(totals[:, -1] + counts * sums.shift[-1], 0)
