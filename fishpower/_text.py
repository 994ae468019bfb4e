"""The form that every summary() takes, and numbers as its sentences give them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Sequence

from fishpower._errors import printable

_WIDTH = 100


def number(value: float) -> str:
    """Return about three significant digits, with no exponent in the range that fisheries use."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinity"
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.2e}"
    rounded = float(f"{value:.3g}")
    digits = 2 - math.floor(math.log10(abs(rounded) or 1))
    return f"{rounded:,.{max(digits, 0)}f}"


class Summary(str):
    """What every `summary()` returns: text that shows as itself at a prompt and in a notebook.

    Attributes
    ----------
    heading : str
        Its title.
    lines : sequence of (str, object)
        The heading and the text of each line below the title.
    """

    heading = ""
    lines: Sequence[tuple[str, object]] = ()

    @classmethod
    def of(cls, title: str, lines: Sequence[tuple[str, object]]) -> Summary:
        """Lay out (heading, text) lines under a title.

        Parameters
        ----------
        title : str
            The first line.
        lines : sequence of (str, object)
            The heading and the text of each further line. A heading that repeats is shown once.

        Returns
        -------
        Summary
            The text, wrapped at 100 characters.
        """
        indent = 2 + max(len(heading) for heading, _ in lines) + 2
        shown = [printable(title)]
        previous = None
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
        summary = cls("\n".join(shown))
        summary.heading = title
        summary.lines = lines
        return summary

    def _without(self, warned: Collection[str]) -> Summary:
        """Return the summary less the lines that some warnings have said, each perhaps after a name."""
        said = {text for whole in map(printable, warned) for text in (whole, whole.partition(": ")[2])}
        rest = [line for line in self.lines if printable(line[1]) not in said]
        return self.of(self.heading, rest) if 0 < len(rest) < len(self.lines) else self

    def __repr__(self) -> str:
        return str(self)
