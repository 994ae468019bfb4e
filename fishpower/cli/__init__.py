"""The `fishpower` command: choose a subcommand, run it, and turn what goes wrong into a message.

A subcommand is a row of COMMANDS and a module of that name with EXAMPLE, FLAGS and run(args).
The module is imported only when chosen, and it loads numerical libraries only in run, so help is instant.
"""

from __future__ import annotations

import argparse
import importlib
import sys
import textwrap
from collections.abc import Sequence

import fishpower
from fishpower._errors import InputError, suggestion
from fishpower.cli._flags import add_flags
from fishpower.cli._process import take_over
from fishpower.cli._terminal import discard_if_closed, flush_output, showing_warnings, tell

COMMANDS = {
    "fit": "estimate fishing powers and an abundance index from a logbook",
    "trips": "the same, from trips whose catch spans several strata",
    "reduce": "reduce one fleet's logbook to a file that holds no vessel or row",
    "combine": "pool the reductions of several fleets into one index",
    "compare": "set the indices of several runs side by side",
    "hermite": "estimate fishing power as a function of catch, by Hermite anamorphosis",
    "survey": "estimate abundance indices from a stratified trawl survey",
    "assess": "assess a stock against its MSY, from catches and several indices",
    "biomass": "fit a Bayesian delay-difference model with constant recruitment to one index",
    "landings": "raise market samples to numbers at length",
    "cohort": "run a length cohort analysis on numbers at length",
    "demo": "simulate a fleet, fit it, and show the estimates beside the truth",
}

_EXAMPLE = """\
fishpower demo --out demo-output
fishpower fit demo-output/logbook.csv --year year
fishpower fit --help"""

_BAD_INPUT = 2
# What a shell reports for a program ended by SIGINT and by SIGPIPE.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with argv (the process's own arguments by default) and return its exit status.

    Given argv, as by a program that embeds it, it only writes to the standard streams. It leaves their
    settings alone, and the interpreter's.
    """
    if argv is not None:
        return _status_of(list(argv), owns_process=False)
    status = _status_of(sys.argv[1:], owns_process=True)
    for stream in (sys.stdout, sys.stderr):
        discard_if_closed(stream)
    return status


def _status_of(words: list[str], *, owns_process: bool) -> int:
    try:
        status = _run(words, owns_process=owns_process)
        flush_output()
    except BrokenPipeError:
        return _PIPE_CLOSED
    except (InputError, OSError) as error:
        tell("error", error)
        return _BAD_INPUT
    except MemoryError:
        tell("error", "Out of memory. Use fewer levels or rows, or a machine with more memory.")
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    return status


def _run(words: list[str], *, owns_process: bool) -> int:
    wanted = next((word for word in words if not word.startswith("-")), None)
    if wanted is not None and wanted not in COMMANDS:
        known = ", ".join(COMMANDS)
        raise InputError(f"{wanted!r} is not a command.{suggestion(wanted, COMMANDS)} The commands: {known}.")
    try:
        args = _parser(wanted).parse_args(words or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    if owns_process:
        take_over()
    # A fit's warnings are ranked, so they wait for its end. The other commands give theirs as they come.
    with showing_warnings(at_end=wanted == "fit") as warnings:
        # For the report, which shows the command and every warning.
        args.words = words
        args.warnings = warnings
        args.run(args)
    return 0


def _parser(wanted: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fishpower",
        description="Fishing powers and abundance indices, with their uncertainty, from logbooks.",
        epilog=_examples(_EXAMPLE),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fishpower {fishpower.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        # No abbreviations: a script that used one would break when a later flag shares its start.
        command = commands.add_parser(
            name, help=purpose, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
        )
        if name == wanted:
            module = importlib.import_module(f"{__name__}.{name}")
            command.description = f"{purpose[0].upper()}{purpose[1:]}."
            command.epilog = _examples(module.EXAMPLE)
            command.set_defaults(run=module.run)
            add_flags(command, module.FLAGS)
    return parser


def _examples(commands: str) -> str:
    return "examples:\n" + textwrap.indent(commands, "  ")
