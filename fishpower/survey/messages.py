"""The warnings and errors of the model-based indices, and the merging of several indices' warnings."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.survey.diagnostics import SIGNIFICANCE, describe_interaction, interaction_test
from fishpower.survey.log_model import LogFit, linked_groups, two_way
from fishpower.survey.tows import Tows

_GROUPS_NAMED = 4
_MIN_POSITIVE_TOWS = 5
_WORDS_OF_A_KIND = 3
# Where the model holds, a survey of a few hundred tows seldom misses its own total catch by this factor.
_MAX_LEVEL_RATIO = 4 / 3


def name_groups(tows: Tows, groups: Ints) -> str:
    of_strata, of_years = np.split(groups, [len(tows.strata)])
    named = [
        f"strata {listing(tows.strata[of_strata == k], 4)} in {listing(tows.years[of_years == k], 4)}"
        for k in range(min(groups.max() + 1, _GROUPS_NAMED))
    ]
    return "; ".join(named) + ("; and more" if groups.max() >= _GROUPS_NAMED else "")


def require_connected(tows: Tows, fit: LogFit) -> None:
    if fit.groups.max() == 0:
        return
    groups = linked_groups(two_way(tows.stratum, tows.year, np.zeros(len(tows.catch)), tows.shape)[0])
    if groups.max() > 0:
        raise InputError(
            f"The survey is disconnected: its groups share no stratum and no year, so the model cannot "
            f"compare them ({name_groups(tows, groups)}). Fit each alone, or use the stratified method."
        )


def gap_warnings(tows: Tows, fit: LogFit) -> list[str]:
    """Name the cells that a model has to fill."""
    warnings = []
    if (missed := tows.moments.n == 0).any():
        warnings.append(f"Strata were missed ({tows.name_cells(missed)}). The model fills those cells.")
    if fit.groups.max() > 0:
        warnings.append(
            f"The positive tows fall into unlinked groups ({name_groups(tows, fit.groups)}). The index "
            "assumes that, in any one year, positive catches are on average as large in each group's strata."
        )
    return warnings


def gamma_warnings(tows: Tows, fit: LogFit) -> list[str]:
    if not fit.df:
        return ["Too few tows are positive to leave a residual variance. Use the stratified method."]
    positives = tows.positives.sum(axis=0)
    if not (few := (positives > 0) & (positives < _MIN_POSITIVE_TOWS)).any():
        return []
    return [
        f"Fewer than {_MIN_POSITIVE_TOWS} tows are positive in {listing(tows.years[few])}, so the errors "
        "there are rough."
    ]


def model_warnings(tows: Tows, fit: LogFit, df: int) -> list[str]:
    warnings = []
    if (test := interaction_test(fit))["p"] < SIGNIFICANCE:
        warnings.append(
            f"The stratum x year interaction is significant: {describe_interaction(test)}. The model leaves "
            "it out, so it smooths real shifts of the stock and its errors omit that bias. Compare with the "
            "stratified mean."
        )
    warnings += gap_warnings(tows, fit)
    if not df:
        warnings.append(
            "Too few tows are fitted to leave a residual variance, so the index is not corrected for bias "
            "and has no errors. Use the stratified method."
        )
    return warnings


def level_warnings(tows: Tows, cells: Floats, level: float, cause: str) -> list[str]:
    """Warn of a model that misses the total catch by much, and by more than a few large tows explain."""
    errors = tows.catch - cells.take(tows.cell)
    is_far = level > _MAX_LEVEL_RATIO or level < 1 / _MAX_LEVEL_RATIO
    if not is_far or errors.sum() ** 2 < 4 * errors @ errors:
        return []
    return [
        f"The model expects {level:.2f} times the catch that the tows took. {cause}. Compare with the "
        "stratified mean."
    ]


def merged_warnings(warnings: Mapping[Hashable, list[str]], by: str | None) -> list[str]:
    """Return each warning of several indices once. Of a hundred length classes, one speaks for its kind."""
    about: dict[str, list[Hashable]] = {}
    for name, messages in warnings.items():
        for warning in messages:
            about.setdefault(warning, []).append(name)
    kinds: dict[str, list[str]] = {}
    for warning in about:
        kind = warning if by is None else " ".join(warning.split()[:_WORDS_OF_A_KIND])
        kinds.setdefault(kind, []).append(warning)
    prefix = f"{by} " if by else ""
    worded = []
    for first, *alike in kinds.values():
        names = about[first]
        text = first if len(names) == len(warnings) else f"{prefix}{listing(names)}: {first}"
        if others := dict.fromkeys(name for warning in alike for name in about[warning]):
            text += f" The like holds for {by} {listing(others, 12)}: see the warnings of each class."
        worded.append(text)
    return worded
