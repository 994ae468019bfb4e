"""Tows whose catch and effort are bi-normal after transformation, and logged in round numbers."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._random import Seed, generator
from fishpower._validation import check_integer
from fishpower.hermite.checks import check_points
from fishpower.tables.output import make_table

_HAULS_A_TRIP = 10


def simulate_tows(
    *,
    vessels: int = 6,
    hauls: int = 500,
    rho: ArrayLike | None = None,
    rounded: bool = True,
    rng: Seed = None,
) -> Table:
    """Simulate the tows of a fleet whose catch and effort are bi-normal on the log scale.

    With (X, Y) standard normal of correlation rho, and t from 0 for the first vessel to 1 for the last::

        catch = exp(7.8 + 0.3 t + 0.9 X),    effort = exp(1.2 - 0.2 t + 0.35 Y).

    Trips and strata have no effect.

    Parameters
    ----------
    vessels : int, default 6
        The number of vessels.
    hauls : int, default 500
        The number of tows of each.
    rho : float or array_like of shape (vessels,), optional
        The correlation. By default it falls from 0.55 to 0.05.
    rounded : bool, default True
        Log the catch to the tonne and the effort to the half hour, which makes ties and zeros.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    polars.DataFrame
        One row a tow: vessel, trip, stratum, catch (kg), effort (hours).

    Examples
    --------
    >>> simulate_tows(vessels=2, hauls=50, rng=1).shape
    (100, 5)
    """
    vessels = check_integer("vessels", vessels)
    hauls = check_integer("hauls", hauls)
    rank = np.linspace(0, 1, vessels)[:, None]
    correlation = 0.55 - 0.5 * rank
    if rho is not None:
        correlation = check_points(rho, "correlations", signed=True).reshape(-1, 1)
    if len(correlation) not in (1, vessels) or not (np.abs(correlation) <= 1).all():
        raise InputError(f"rho={rho!r} must be a correlation from -1 to 1, or one for each vessel.")
    random = generator(rng)
    x, noise = random.standard_normal((2, vessels, hauls))
    catch = np.exp(7.8 + 0.3 * rank + 0.9 * x).ravel()
    effort = np.exp(1.2 - 0.2 * rank + 0.35 * (correlation * x + np.sqrt(1 - correlation**2) * noise)).ravel()
    labels = np.array([f"V{k + 1:0{len(str(vessels))}}" for k in range(vessels)], object)
    columns = {
        "vessel": np.repeat(labels, hauls),
        "trip": np.tile(np.arange(hauls) // _HAULS_A_TRIP + 1, vessels),
        "stratum": np.array(["bank", "channel", "slope"], object)[random.integers(3, size=len(catch))],
        "catch": np.round(catch, -3) if rounded else catch,
        "effort": np.round(2 * effort) / 2 if rounded else effort,
    }
    return make_table(columns, as_pandas=False)
