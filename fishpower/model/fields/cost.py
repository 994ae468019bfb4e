"""What a fit with fields will cost, which is known from its pattern before the search starts."""

from __future__ import annotations

from fishpower._errors import Forecast, Impact, warn
from fishpower.linear.mixed.fields import BYTES_AN_ENTRY
from fishpower.linear.mixed.henderson import RandomEffectsStructure

# An evaluation is a factorisation and an inverse, which costs two. Laplace's method factorises more often.
_FACTORISATIONS = 7 * 3
_LAPLACE_FACTORISATIONS = 7 * 5
_FLOPS_A_SECOND = 2.5e10  # of one thread
_MAX_USEFUL_THREADS = 6
LONG_SECONDS = 60.0


def foretell(structure: RandomEffectsStructure, *, is_laplace: bool) -> str:
    """Return what the progress bar says of a search, and warn now if fields will make it long."""
    if structure.fields is None:
        return "Estimating variances"
    factor = structure.whole.structure
    count = _LAPLACE_FACTORISATIONS if is_laplace else _FACTORISATIONS
    seconds = count * factor.flops() / (_FLOPS_A_SECOND * min(structure.threads, _MAX_USEFUL_THREADS))
    time = f"{seconds / 60:,.0f} minutes" if seconds > 90 else f"{max(seconds, 1):.0f} s"
    if seconds > LONG_SECONDS:
        fields = structure.fields.structure
        simpler = (
            ", and independent years (field='independent') about a third" if fields.n_linked_years else ""
        )
        text = (
            f"Fitting fields on {fields.lattice.size:,} cells in {len(fields.steps):,} years will take "
            f"roughly {time} for each part of the model, and up to "
            f"{BYTES_AN_ENTRY * factor.size / 2**30:,.1f} GiB. Cells twice as wide would take a tenth of "
            f"that time or less{simpler}."
        )
        warn(Forecast(text, Impact.NONE))
    return f"Estimating fields, in about {time}"
