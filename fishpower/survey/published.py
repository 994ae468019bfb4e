"""Columns of published tables, ICES DATRAS above all, that give a wrong index if a call ignores them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fishpower.survey.checks import Listing
from fishpower.tables.labels import used_levels
from fishpower.tables.matching import SPECIES, several_species
from fishpower.tables.source import Batch

OF_TOWS = ("HaulVal", "DataType")
OF_CATCHES = ("SubFactor", "LngtCode", *SPECIES)
_IN_MILLIMETRES = {".", "0", "0.0"}


def published_doubts(
    tows: Batch, rows: Batch, catches: Sequence[str], effort: str | None, listed: Listing
) -> list[str]:
    """tows and rows hold as labels whichever of OF_TOWS and OF_CATCHES their tables have."""
    catch, by = " ".join([*catches, listed.subsampling or ""]).casefold(), (listed.by or "").casefold()
    doubts = []
    if "I" in _values(tows, "HaulVal"):
        doubts.append("Some tows have HaulVal I, for invalid, and are used. Keep those where HaulVal = 'V'.")
    types = _values(tows, "DataType")
    as_logged = len(types) > 1 if effort is None else effort.strip().casefold() in ("hauldur", "distance")
    if "C" in types and "hlnoatlngt" in catch and as_logged:
        doubts.append(
            "Where DataType is C the numbers are per hour already, and elsewhere per tow, so this index is "
            "wrong. Give as the distance: case when DataType = 'C' then 60 else HaulDur end."
        )
    if "hlnoatlngt" in catch and "subfactor" not in catch and _values(rows, "SubFactor") - {"1", "1.0"}:
        doubts.append("Some catches were subsampled, and are not raised. Give SubFactor as the subsampling.")
    codes = _values(rows, "LngtCode")
    if "lngtclass" in by and "lngtcode" not in by and codes & _IN_MILLIMETRES and codes & {"1", "2", "5"}:
        doubts.append(
            "LngtClass is in mm where LngtCode is . or 0, and elsewhere in cm, so the classes mix the two. "
            "Bring the lengths to one unit."
        )
    several = {name: own for name in SPECIES if len(own := _values(rows, name)) > 1}
    if several and not any(name.casefold() in by for name in several):
        name, species = next(iter(several.items()))
        remedy = "Keep the rows of one, or ask for the index by that column."
        doubts.append(several_species(name, species, remedy))
    return doubts


def _values(batch: Batch, name: str) -> set[str]:
    if (labels := batch.labels.get(name)) is None:
        return set()
    return set(map(str, labels.levels[np.flatnonzero(used_levels(labels))]))
