"""The one error and the one warning that users meet, and the wording they share."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data or an option cannot be used; the message names the cause and the remedy."""

    __module__ = "fishpower"


class FishpowerWarning(UserWarning):
    """A result was given, but there is a reason to doubt it or to read it with care."""

    __module__ = "fishpower"


def warn(message: str) -> None:
    """Issue a FishpowerWarning that points at the caller's own line."""
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FishpowerWarning, stacklevel=depth)


def printable(text: object) -> str:
    """Return users' text with control characters spelled out, so that a terminal shows and never obeys it."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def listing(items: Iterable[object], most: int = 6) -> str:
    """Return 'a, b, c and 12 more'."""
    items = list(items)
    shown = ", ".join(printable(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(wanted: object, known: Iterable[object]) -> str:
    """Return ' Did you mean ...?' for the nearest known name, or nothing where none is near."""
    by_folded = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(wanted).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    """Raise InputError unless value is one of choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")


def check_confidence(confidence: float) -> None:
    """Raise InputError unless confidence is a share strictly between 0 and 1."""
    if not (isinstance(confidence, int | float) and 0 < confidence < 1):
        raise InputError(f"confidence={confidence!r} must lie between 0 and 1, such as 0.95.")
