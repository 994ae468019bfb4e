"""fp.survey.indices: check the options, read the tows, and make one index for each catch column."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from fishpower._errors import InputError, check_choice, check_confidence, warn
from fishpower._result import records_call
from fishpower.survey.design import ONE_TOW_RULES, OWN_RULE
from fishpower.survey.model import RESIDUAL_VARIANCES
from fishpower.survey.reading import Standard, check_positive, read_survey
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.survey.settings import METHODS, Settings


@records_call("fp.survey.indices")
def indices(
    tows: Any,
    areas: Any = None,
    *,
    year: str = "year",
    stratum: str = "stratum",
    catch: str | Sequence[str] = "catch",
    area: str = "area",
    method: str = "stratified",
    distance: str | None = None,
    standard_distance: float | None = None,
    swept_area: str | float | None = None,
    total: bool = False,
    one_tow: str | None = None,
    constant: float | None = None,
    residual_variance: str = "additive",
    confidence: float = 0.95,
) -> Any:
    """Estimate a yearly index, sum over strata of (area / all the area) x mean catch per tow.

    tows has one row a tow, empty ones included. areas has one row a stratum, with the columns stratum and
    area; or it maps each stratum to its area; or it is None, and area is a column of tows. One catch column
    gives a SurveyIndex, and a list of them (ages, species) gives SurveyIndices.

    method chooses the mean of a stratum in a year:

    - "stratified": the mean of its tows;
    - "delta": Pennington's delta-lognormal mean of its tows;
    - "model": ln(catch) = stratum + year over the whole series, turned back without bias (Bertrand and
      Chevalier). Zeros enter through a logistic model of presence, or with constant through
      ln(catch + constant). residual_variance="within" takes sigma^2 from within cells, as the paper does.

    The catch is multiplied by standard_distance / distance, and divided by swept_area: a column, or the
    number for a standard tow. total=True multiplies the mean by the survey's area. one_tow is what a stratum
    with a single tow adds to a design method's variance: "zero" (the default of "stratified"), "square"
    (that of "delta"), "pooled", "average" or "unavailable".

    >>> tows = {"year": [2020] * 4, "stratum": ["a", "a", "b", "b"], "catch": [0, 4, 10, 14]}
    >>> indices(tows, {"a": 300, "b": 100}).table["estimate"][0]
    4.5
    """
    check_choice("method", method, METHODS)
    check_choice("one_tow", one_tow, [*ONE_TOW_RULES, None])
    check_choice("residual_variance", residual_variance, RESIDUAL_VARIANCES)
    check_confidence(confidence)
    if constant is not None:
        check_positive("constant", constant)
    if method == "model" and one_tow is not None:
        raise InputError(
            "The model method needs no one-tow rule: its variance is pooled. Leave the rule out."
        )
    if method != "model" and (constant is not None or residual_variance != "additive"):
        raise InputError("A constant and a residual variance belong to the model. Choose the method 'model'.")
    catches = list(catch) if isinstance(catch, Iterable) and not isinstance(catch, str) else [catch]
    for option, name in [
        ("year", year),
        ("stratum", stratum),
        ("area", area),
        *(("catch", c) for c in catches),
    ]:
        if not isinstance(name, str):
            raise InputError(f"{option}={name!r} must be the name of a column.")
    if not catches or len({year, stratum, *catches}) < len(catches) + 2:
        raise InputError("The year, the stratum and one or more catches must all be different columns.")

    standard = Standard(distance, standard_distance, swept_area)
    reading = read_survey(tows, areas, year, stratum, catches, area, standard)
    settings = Settings(
        method=method,
        per=standard.unit,
        total=bool(total),
        one_tow=one_tow or OWN_RULE.get(method),
        constant=None if constant is None else float(constant),
        residual_variance=residual_variance,
        confidence=confidence,
        source=reading.source,
        notes=reading.notes,
        is_pandas=reading.is_pandas,
    )
    each = {name: SurveyIndex(name, own, settings) for name, own in reading.tows.items()}
    result = each[catch] if isinstance(catch, str) else SurveyIndices(each)
    for doubt in result.warnings:
        warn(doubt)
    return result
