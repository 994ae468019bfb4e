"""What a reader must be told about the rows that were dropped and the steps of time, in words."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from fishpower._errors import Impact, InputError, RankedWarning, listing, printable
from fishpower.logbook.clean import OUTSIDE_CORE, ZERO_CATCH, Dropped
from fishpower.logbook.levels import Levels, unite
from fishpower.logbook.spec import ModelSpec, Term
from fishpower.logbook.time_steps import in_time_order
from fishpower.tables.values.labels import whole_numbers
from fishpower.tables.values.time_labels import read_timing

# Dropping more than these shares of the rows is worth a warning.
MANY_ZEROS = 0.05
_MANY_UNUSABLE = 0.1
_SPECIES = re.compile(r"spec|esp[eèé]c|taxon|aphia|sci.*name|fao|(?<![a-z])(spp?|art|stock)(?![a-z])", re.I)
_YEARS_NAMED = 12
# To rank a warning: losing a share s of the rows is taken to move a year by s times this. Zeros are the very
# rows that tell of a decline, where others may be lost at random.
_ALL_ZEROS_LOST = 1.0
_ALL_UNUSABLE = 0.5
# A lost year is plain to see and moves no other, so it follows the warnings about the rows that it lost.
_LOST_YEAR = 0.05
_KEEP_ZEROS = "To keep zero catches, use a delta, Poisson or Tweedie family."
_IN_LABEL_ORDER = "The index is in the order of its labels. Time order"


def row_warnings(
    spec: ModelSpec, levels: Sequence[Levels], dropped: Dropped, n_rows: int, keep_zeros: str = _KEEP_ZEROS
) -> list[str]:
    """Return all these warnings. levels and n_rows are those fitted; keep_zeros says how zeros are kept."""
    remedies = _Remedies(spec, keep_zeros)
    found = [*_zero_catches(dropped, n_rows, remedies), *_many_unusable(dropped, n_rows, remedies)]
    if (year := spec.with_role("year")) is None:
        return found
    term = spec.terms[year]
    if lost := dropped.lost_years(levels[year]):
        found.append(RankedWarning(_lost_years(term, lost, remedies), Impact.INDEX, _LOST_YEAR))
    if len(term.columns) > 1:
        try:
            read_timing(levels[year].parts, term.columns, _IN_LABEL_ORDER)
        except InputError as error:
            found.append(RankedWarning(str(error), Impact.OTHER_RESULTS))
    return found


def hauls_left_out(chosen_by: Sequence[str], has_zeros: Callable[[], bool]) -> list[str]:
    """For the families that keep zeros: a table with one row a species has no row for what was not caught."""
    species = list(filter(_SPECIES.search, chosen_by))
    if not species and (not chosen_by or has_zeros()):
        return []
    text = (
        f"The rows were chosen by {listing(map(repr, species or chosen_by))}. If the table has one row for "
        "each species caught, that leaves out the hauls that caught none, which this family needs as zeros, "
        "and the index is biased. Give all the rows as the logbook, the chosen ones as catches= "
        "(--catches-where, in place of --where), and the columns that name a haul as tow= (--tow)."
    )
    return [RankedWarning(text, Impact.INDEX, _ALL_ZEROS_LOST)]


class _Remedies:
    """Gives the remedy for a reason, once: a second warning about the same rows does not repeat it."""

    def __init__(self, spec: ModelSpec, keep_zeros: str) -> None:
        self._design = spec
        self._keep_zeros = keep_zeros
        self._said = set[str]()

    def for_reasons(self, reasons: Iterable[str]) -> str:
        new = [text for text in dict.fromkeys(map(self._remedy, reasons)) if text not in self._said]
        self._said.update(new)
        return "".join(f" {text}" for text in new)

    def _remedy(self, reason: str) -> str:
        spec = self._design
        column = reason.removeprefix("missing ")
        if reason == ZERO_CATCH:
            return self._keep_zeros
        if reason == OUTSIDE_CORE:
            return "To keep more vessels, ask less of the core fleet."
        if column == reason:
            return f"Check the rows with {reason}: a zero may stand for a value that is not known."
        if column == spec.catch:
            return f"If a blank {column!r} means that none was caught, use blank_as_zero (--blank-as-zero)."
        if column == spec.effort or column not in (*spec.label_columns, *spec.number_columns):
            return f"Fill in {column!r} where it is known."
        return f"Fill in {column!r}, or leave it out of the model."


def _zero_catches(dropped: Mapping[str, int], n_rows: int, remedies: _Remedies) -> list[str]:
    zeros = dropped.get(ZERO_CATCH, 0)
    if zeros <= MANY_ZEROS * (zeros + n_rows):
        return []
    share = zeros / (zeros + n_rows)
    text = (
        f"{zeros:,} rows ({share:.0%}) have a zero catch and were dropped. The index "
        "describes positive catches only, and is biased if the share of zeros changes."
        + remedies.for_reasons([ZERO_CATCH])
    )
    return [RankedWarning(text, Impact.INDEX, _ALL_ZEROS_LOST * share)]


def _many_unusable(dropped: Mapping[str, int], n_rows: int, remedies: _Remedies) -> list[str]:
    """Zero catches have their own warning, and a core fleet was asked for."""
    unusable = {why: rows for why, rows in dropped.items() if why not in (ZERO_CATCH, OUTSIDE_CORE)}
    count = sum(unusable.values())
    total = n_rows + sum(dropped.values())
    if count <= _MANY_UNUSABLE * total:
        return []
    reasons = sorted(unusable, key=lambda reason: -unusable[reason])
    counted = listing((f"{unusable[reason]:,} for {reason}" for reason in reasons), 4)
    text = (
        f"{count:,} of the {total:,} rows ({count / total:.0%}) cannot be used and were dropped: {counted}. "
        "The results are biased if those rows differ from the rest."
        + remedies.for_reasons(reason for reason in reasons if unusable[reason] >= unusable[reasons[0]] / 4)
    )
    return [RankedWarning(text, Impact.INDEX, _ALL_UNUSABLE * count / total)]


def _lost_years(term: Term, lost: Mapping[str, Levels], remedies: _Remedies) -> str:
    """A year that lost all its rows may be the most telling of the series."""
    reasons: dict[object, list[str]] = {}
    for width in sorted({len(levels.parts) for levels in lost.values()}):
        of_width = {reason: levels for reason, levels in lost.items() if len(levels.parts) == width}
        years = in_time_order(Term("year", term.columns[:width]), unite(list(of_width.values()))[0])[0]
        is_lost = {reason: levels.find(years) >= 0 for reason, levels in of_width.items()}
        for k, label in enumerate(years.map(whole_numbers).shown()):
            reasons[label] = [reason for reason in of_width if is_lost[reason][k]]
    alike: dict[str, list[object]] = {}
    for label, causes in reasons.items():
        alike.setdefault(" or ".join(causes), []).append(label)
    sentences = []
    if outside := alike.pop(OUTSIDE_CORE, None):
        named = listing(outside, _YEARS_NAMED)
        sentences.append(f"No vessel of the core fleet fished in {named}, so the index has no value there.")
    if alike:
        named = "; or for ".join(
            f"{listing(labels, _YEARS_NAMED)}, where every row was dropped for {printable(why)}"
            for why, labels in alike.items()
        )
        sentences.append(f"The index has no row for {named}.")
    return " ".join(sentences) + remedies.for_reasons(lost)
