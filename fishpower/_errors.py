"""The one error and the one warning that users meet, how warnings are ranked, and the wording they share.

A warning is text. Without a rank it counts as able to move the index. To give it one:

    warn("The intervals are too narrow.", Impact.INTERVALS)
    found.append(RankedWarning("These rows raise 2020 by 50%.", Impact.INDEX, shift=np.log(1.5)))
    found.append(RankedWarning("A variance is estimated at zero.", Impact.NONE))  # a remark
"""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from types import FrameType
from typing import Self, TypeAlias

_PACKAGE = os.path.dirname(__file__) + os.sep
# A warning that has not measured how far it moves the index is ranked as if by about a tenth.
_UNMEASURED_SHIFT = 0.1

# Takes a warning, and returns the text to pass on, or None to stop it.
_Handler: TypeAlias = Callable[[str], str | None]
# Python's own filters belong to the whole process. These belong to one thread, and the innermost is first.
_handlers: ContextVar[tuple[_Handler, ...]] = ContextVar("fishpower_warning_handlers", default=())


class InputError(ValueError):
    """The data or an option cannot be used; the message names the cause and the remedy."""

    __module__ = "fishpower"


class FishpowerWarning(UserWarning):
    """A result was given, but it may be wrong or must be read with care."""

    __module__ = "fishpower"


class Impact(IntEnum):
    """What the subject of a warning can do to the index, from least to most."""

    NONE = 0  # a remark: it changes nothing that advice rests on
    OTHER_RESULTS = 1  # the index stands, but powers, slopes or diagnostics are affected
    INTERVALS = 2  # the index stands, but its intervals are wrong
    INDEX = 3  # the index may be too high or too low
    MISSING_YEARS = 4  # some years cannot be estimated or compared


class RankedWarning(str):
    """The text of a warning, with its place among others.

    Attributes
    ----------
    impact : Impact
    shift : float
        How far a year's index could move, as the size of a log ratio. It orders warnings of one impact.
    """

    impact: Impact
    shift: float

    def __new__(cls, text: str, impact: Impact = Impact.INDEX, shift: float = _UNMEASURED_SHIFT) -> Self:
        message = super().__new__(cls, text)
        message.impact = impact
        message.shift = abs(float(shift))
        return message


class Forecast(RankedWarning):
    """A warning of work to come. The command shows it at once, where the others wait to be ranked."""


def rank_of(message: str) -> tuple[Impact, float]:
    """Return a warning's impact and shift."""
    ranked = message if isinstance(message, RankedWarning) else RankedWarning(message)
    return ranked.impact, ranked.shift


def reworded(message: str, text: str) -> RankedWarning:
    """Return text with the rank of message."""
    kind = type(message) if isinstance(message, RankedWarning) else RankedWarning
    return kind(text, *rank_of(message))


def gravest_first(messages: Iterable[str]) -> list[str]:
    """Sort warnings by how far they could move the index. Those of equal rank keep their order."""
    return sorted(messages, key=rank_of, reverse=True)


def is_remark(message: str) -> bool:
    """Tell whether a warning changes nothing, and so is shown apart."""
    return rank_of(message)[0] == Impact.NONE


@contextmanager
def handling_warnings(handler: _Handler) -> Iterator[None]:
    """Give this thread's warnings to handler, which returns the text to pass on, or None to stop it.

    A thread that is started inside the block takes part if its work runs in `contextvars.copy_context()`.
    """
    token = _handlers.set((handler, *_handlers.get()))
    try:
        yield
    finally:
        _handlers.reset(token)


def warn(message: str, impact: Impact | None = None) -> None:
    """Issue a FishpowerWarning that points at the caller's own line, unless a handler stops it."""
    if impact is not None:
        message = RankedWarning(message, impact)
    for handler in _handlers.get():
        passed_on = handler(message)
        if passed_on is None:
            return
        message = passed_on
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(str(message), FishpowerWarning, stacklevel=depth)


def printable(text: object) -> str:
    """Return users' text with control characters spelled out, so that a terminal shows and never obeys it."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def listing(items: Iterable[object], max_shown: int = 6) -> str:
    """Return 'a, b, c and 12 more'."""
    items = list(items)
    shown = ", ".join(printable(item) for item in items[:max_shown])
    return shown if len(items) <= max_shown else f"{shown} and {len(items) - max_shown:,} more"


def suggestion(wanted: object, known: Iterable[object]) -> str:
    """Return ' Did you mean ...?' for the nearest known name, or nothing where none is near."""
    by_folded = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(wanted).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    """Raise InputError unless value is one of choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")
