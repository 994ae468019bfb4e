"""The flags that ask for a fit's diagnostics, and the tables that they write."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from fishpower._errors import InputError, warn
from fishpower.cli import _options
from fishpower.cli._logbook import stacked
from fishpower.cli._output import refuse_to_overwrite

_NEEDS = {
    "diagnostics": "out",
    "time": "out",
    "coordinates": "out",
    "traits": "out",
    "projected": "coordinates",
    "trait": "traits",
    "log_trait": "traits",
}


def add_diagnostics(parser: argparse.ArgumentParser) -> None:
    """Add --diagnostics, the flags of those that need more data, and --no-report."""
    flags = parser.add_argument_group("diagnostics (written to --out)")
    columns: dict[str, Any] = {"type": _options.column_names, "metavar": "COLUMNS"}
    flags.add_argument("--diagnostics", action="store_true", help="write the diagnostics as tables too")
    flags.add_argument(
        "--time",
        help="dates or numbers, or year,month, for correlation in time (default: the year)",
        **columns,
    )
    flags.add_argument("--coordinates", type=_pair, metavar="LON,LAT", help="for correlation in space")
    flags.add_argument("--projected", action="store_true", help="the coordinates are on a plane, not degrees")
    flags.add_argument(
        "--traits", metavar="FILE", help="a table with one row a vessel, to explain the powers"
    )
    flags.add_argument("--trait", action="extend", help="its columns to use (default: all)", **columns)
    flags.add_argument("--log-trait", action="extend", help="its columns to use as logarithms", **columns)
    flags.add_argument("--no-report", action="store_true", help="skip report.html, which saves time")


def _pair(text: str) -> list[str]:
    if len(names := _options.column_names(text)) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} must name two columns, such as longitude,latitude")
    return names


def check_diagnostics(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing."""
    for flag, needed in _NEEDS.items():
        if getattr(args, flag) and not getattr(args, needed):
            raise InputError(f"--{flag.replace('_', '-')} needs --{needed}.")


def diagnostic_files(args: argparse.Namespace, fit: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return {file name: table} and the report's options. What cannot be had is left out with a warning."""
    check_diagnostics(args)
    if not args.out:
        return {}, {}
    from fishpower.power.diagnostics import diagnose

    checks = diagnose(fit)
    makers = _standard(checks, fit) if args.diagnostics else {}
    asked: dict[str, dict[str, Any]] = {}
    if args.time:
        asked["time_correlation"] = {"time": args.time}
    if args.coordinates:
        x, y = args.coordinates
        asked["space_correlation"] = {"x": x, "y": y, "degrees": not args.projected}
    if args.traits:
        asked["traits"] = {"table": args.traits, "columns": args.trait, "log": args.log_trait or ()}
        asked["traits"]["confidence"] = args.confidence
    makers |= {name: partial(getattr(checks, name), **options) for name, options in asked.items()}

    files, failed = {}, dict[str, list[str]]()
    for stem, make in makers.items():
        # Prefixed, since a user's own table of traits may well be traits.csv.
        name = f"diagnostic_{stem}.csv"
        try:
            files[name] = make()
        except (InputError, OSError, MemoryError) as error:
            failed.setdefault(str(error) or "There is too little memory.", []).append(name)
    for reason, names in failed.items():
        warn(f"Not written: {', '.join(names)}. {reason}")
    refuse_to_overwrite([args.traits], [args.out / name for name in files])
    return files, {"diagnostics": checks, "asked": asked}


def _standard(checks: Any, fit: Any) -> dict[str, Callable[[], Any]]:
    factors = [term.name for term in fit._design.terms]
    names = ["terms", "histogram", "qq"]
    makers = {"variance": lambda: stacked({name: checks.variance(name) for name in factors})}
    if fit._design.with_role("year") is not None:
        names += ["steps", "influence", "overall_influence", "time_correlation"]
        names += ["presence"] if fit.family.startswith("delta") else []
        makers["cdi"] = partial(_cdi, checks)
    return {name: getattr(checks, name) for name in names} | makers


def _cdi(checks: Any) -> Any:
    """Return each term's rows by year and level, with the level's coefficient."""
    tables = {}
    for term in checks.overall_influence().filter(checks.overall_influence()["n"] > 0)["term"]:
        coefficients, distribution, _ = checks.cdi(term)
        tables[term] = distribution.join(coefficients["level", "estimate"], on="level", maintain_order="left")
    return stacked(tables)
