"""The form that every summary() takes."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from fishpower._errors import printable

_WIDTH = 100


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    __slots__ = ()

    @classmethod
    def of(cls, title: str, lines: Sequence[tuple[str, object]]) -> Summary:
        """Lay out (heading, text) lines under a title. A heading that repeats is shown once."""
        indent = 2 + max(len(heading) for heading, _ in lines) + 2
        shown, previous = [printable(title)], None
        for heading, text in lines:
            lead = f"  {'' if heading == previous else printable(heading)}".ljust(indent)
            shown.append(
                textwrap.fill(
                    printable(text),
                    _WIDTH,
                    initial_indent=lead,
                    subsequent_indent=" " * indent,
                    break_long_words=False,
                    break_on_hyphens=False,
                )
            )
            previous = heading
        return cls("\n".join(shown))

    def __repr__(self) -> str:
        return str(self)
