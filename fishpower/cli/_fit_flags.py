"""The flags of `fishpower fit` that go beyond the plain model, with their checks.

They are the model choices (a core fleet, curves, creep, area weights and standardised effort), spatial
fields, the diagnostics, and several species in one run, each of which gets a folder.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import Forecast, InputError, handling_warnings
from fishpower.cli import _flags
from fishpower.cli._flags import Flag, Group, column_list, integer, switch
from fishpower.cli._terminal import show_table

if TYPE_CHECKING:
    from fishpower.tables.source import Source


_SIZED = re.compile(r"(.+)[=:]([-+\d.,eE ]+)")
_ROWS_SHOWN = 24
# Windows lets no folder have these names, and CON is a likely code for conger.
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", re.IGNORECASE)
# Each flag of the diagnostics, and the flag without which it would do nothing.
_NEEDS = {
    "diagnostics": "out",
    "time": "out",
    "traits": "out",
    "trait": "traits",
    "log_trait": "traits",
}


def _sized(text: str) -> tuple[list[str], int | list[float] | None]:
    if not (match := _SIZED.fullmatch(text)):
        return _flags.column_names(text), None
    try:
        size = [float(knot) for knot in match[2].split(",")] if "," in match[2] else int(match[2])
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like depth, depth=3 or depth=20,60,400") from None
    return _flags.column_names(match[1]), size


def _rate(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a yearly rate, such as 0.02 or 2%") from None


def _cell(text: str) -> float | tuple[float, ...] | str:
    if text.strip().lower() == "ices":
        return "ices"
    problem = argparse.ArgumentTypeError(f"{text!r} must be a side such as 0.5, two such as 1,0.5, or ices")
    try:
        sides = tuple(float(side) for side in text.split(","))
    except ValueError:
        raise problem from None
    if len(sides) > 2 or not all(0 < side < float("inf") for side in sides):
        raise problem
    return sides if len(sides) == 2 else sides[0]


_CORE_FLEET = [
    integer(
        "--min-years", "the least years that a vessel of the core fleet has fished (default: 1)", 1, default=1
    ),
    integer("--min-rows", "the least rows of such a vessel (default: 1)", 1, default=1),
    integer(
        "--min-rows-per-year", "the least rows for a year to count in --min-years (default: 1)", 1, default=1
    ),
]
_CREEP = Flag(
    "--creep",
    "the yearly gain in efficiency to take out of the index, as 0.02 or 2%% (default: 0)",
    "RATE",
    type=_rate,
    default=0.0,
)
_CURVE: dict[str, Any] = {"type": _sized, "action": "append", "default": []}
CHOICES = Group(
    "model choices",
    *_CORE_FLEET,
    Flag(
        "--spline",
        "a natural cubic spline (default: 4 df), or depth=20,60,400 for its knots; repeat for more",
        "COLUMN[=DF]",
        **_CURVE,
    ),
    Flag("--polynomial", "a polynomial (default: 2); repeat for more", "COLUMN[=DEGREE]", **_CURVE),
    _CREEP,
    Flag("--areas", "the strata's areas, for an area-weighted index", "FILE"),
    Flag("--area-size", "its column of areas (default: the only other)", "COLUMN"),
    Flag(
        "--empty-cells",
        "the rule for a stratum that was not fished in some year (default: impute)",
        choices=["impute", "common", "zero", "refuse"],
    ),
    Flag("--export-index", "the index that --export takes", choices=["year", "area"]),
    switch("--standardised-effort --standardized-effort", "add effort x power x creep by vessel and year"),
)
FIELDS = Group(
    "positions and spatial fields",
    column_list(
        "--coordinates",
        "for maps and correlation in space, and with --cell for fields; with --cell ices, it may be one "
        "column of rectangles",
        "LON,LAT",
    ),
    switch("--projected", "the coordinates are on a plane (in km, for fields), not degrees"),
    Flag("--cell", "fit spatial fields on cells of this side, or of DX,DY, or on ices", "SIDE", type=_cell),
    Flag(
        "--field",
        "how each year's field follows from the last (default: independent)",
        choices=["independent", "ar1", "walk", "constant"],
    ),
    Flag(
        "--domain",
        "the places that the index sums, with the coordinates and area (default: the fished cells)",
        "FILE",
    ),
)
DIAGNOSTICS = Group(
    "diagnostics (written to --out)",
    switch("--diagnostics", "write the diagnostics as tables too"),
    column_list("--time", "dates or numbers, or year,month, for correlation in time (default: the year)"),
    Flag("--traits", "a table with one row a vessel, to explain the powers", "FILE"),
    column_list("--trait", "its columns to use (default: all)", action="extend"),
    column_list("--log-trait", "its columns to use as logarithms", action="extend"),
    switch("--no-report", "skip report.html, which saves time"),
)


def check_choices(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing."""
    from fishpower.model.covariance.options import CLUSTERED

    for flag in ("area_size", "empty_cells", "export_index"):
        if getattr(args, flag) and not args.areas:
            raise InputError(f"{_flags.flag_of(flag)} needs --areas FILE.")
    if args.areas and (args.year is None or args.no_stratum):
        raise InputError("--areas needs a year and a stratum in the model. Give --year and --stratum.")
    if args.areas and bool(args.export) != bool(args.export_index):
        raise InputError(
            "With --areas there are two indices. Give --export with --export-index year or area."
        )
    if args.grouped and (args.areas or args.standardised_effort):
        raise InputError("--grouped cannot go with --areas or --standardised-effort. Leave it out.")
    for flag in ("standardised_effort", "reference_vessel", "traits"):
        if args.no_vessel and getattr(args, flag):
            raise InputError(f"{_flags.flag_of(flag)} needs vessels in the model. Leave out --no-vessel.")
    if args.no_vessel and args.se in CLUSTERED and not args.cluster:
        raise InputError(
            f"With no vessel, --se {args.se} needs to know what is independent. Add --cluster COLUMNS."
        )
    if args.no_effort and args.standardised_effort:
        raise InputError("--standardised-effort needs the effort. Leave out --no-effort.")


def choice_options(args: argparse.Namespace, source: Source) -> dict[str, Any]:
    """Return the keywords that the model choices give to fp.fit."""
    from fishpower.logbook.curves import DEFAULT_DF

    options = _flags.keywords(args, *_CORE_FLEET, _CREEP)
    for kind, default in DEFAULT_DF.items():
        named = [
            (name, size) for names, size in getattr(args, kind) for name in _flags.rejoined(names, source)
        ]
        options[f"{kind}s"] = {name: default if size is None else size for name, size in named}
        if len(options[f"{kind}s"]) < len(named):
            raise InputError(f"--{kind} names a column twice. Name each once.")
    return options


def show_choices(files: dict[str, Any]) -> None:
    """Print the tables that the model choices added."""
    if (table := files.get("area_index.csv")) is not None:
        facts = files["summary.json"]["area_index"]
        title = f"Area-weighted index (empty cells: {facts['empty_cells']:,}; {facts['rule']})"
        columns = ["level", "n", "estimate", "lower", "upper", "se", "area_fished", "imputed"]
        show_table(table, title=title, columns=columns)
    if (table := files.get("effort.csv")) is not None:
        columns = [name for name in table.columns if name not in ("se", "time")]
        show_table(table, title="Standardised effort", columns=columns, max_rows=_ROWS_SHOWN)


def check_fields(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing, or that fields rule out. Call it once the logbook is open."""
    if args.coordinates and len(args.coordinates) not in ((1, 2) if args.cell == "ices" else (2,)):
        raise InputError(
            "--coordinates must name two columns, such as longitude,latitude. With --cell ices it may name "
            "one column of rectangles."
        )
    if args.projected and not args.coordinates:
        raise InputError("--projected needs --coordinates.")
    if args.cell is not None:
        _check_beside_fields(args)
        return
    for flag in ("field", "domain"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} is for spatial fields. Add --coordinates LON,LAT and --cell SIDE.")
    if args.coordinates and not args.out:
        raise InputError("--coordinates needs --out for its maps, or --cell for spatial fields.")


def _check_beside_fields(args: argparse.Namespace) -> None:
    for needed in ("coordinates", "year"):
        if not getattr(args, needed):
            raise InputError(f"--cell needs --{needed}.")
    for flag in ("areas", "area_size", "empty_cells", "export_index"):
        if getattr(args, flag):
            raise InputError(
                f"{_flags.flag_of(flag)} cannot go with --cell: the index of fields is weighted by area "
                "already. Leave it out, and give the areas with --domain."
            )
    if args.cluster or args.se in ("robust", "cluster", "jackknife", "bootstrap"):
        given = "--cluster" if args.cluster else f"--se {args.se}"
        raise InputError(
            f"{given} cannot go with --cell: a fit with fields has classical errors only. Leave it out, and "
            "name with --random what you would cluster by."
        )
    if args.reference_stratum and not args.stratum:
        raise InputError("--reference-stratum needs strata, and the fields take their place. Leave it out.")


def field_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that these flags give to fp.fit, with the domain open."""
    if args.cell is None:
        return {}
    options = {
        "coordinates": args.coordinates,
        "cell": args.cell,
        "field": args.field or "independent",
        "domain": None if args.domain is None else fp.open_table(args.domain),
        "degrees": not args.projected,
    }
    # The fields replace only the default stratum. One that was typed stays, even under that name.
    return options | ({"stratum": args.stratum} if args.stratum else {})


def show_fields(files: dict[str, Any], confidence: float) -> None:
    """Print the variances and the centre of gravity."""
    intervals = f"{100 * confidence:g}% intervals"
    variances = files["variances.csv"]
    columns = [name for name in ("part", "term", "estimate", "lower", "upper", "se") if name in variances]
    show_table(variances, title=f"Variances, and the fields' range in km ({intervals})", columns=columns)
    if (centres := files.get("centre_of_gravity.csv")) is not None:
        columns = ["year", "x", "x_lower", "x_upper", "y", "y_lower", "y_upper"]
        show_table(centres, title=f"Centre of gravity ({intervals})", columns=columns)


def check_diagnostics(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing."""
    for flag, needed in _NEEDS.items():
        if getattr(args, flag) and not getattr(args, needed):
            raise InputError(f"{_flags.flag_of(flag)} needs --{needed}.")


def asked_for(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Return the arguments of the diagnostics that need more data."""
    asked: dict[str, dict[str, Any]] = {}
    if args.time:
        asked["time_correlation"] = {"time": args.time}
    # With fields the coordinates are there for the model, and do not ask for tables by themselves.
    if len(args.coordinates or ()) == 2 and (args.cell is None or args.diagnostics):
        x, y = args.coordinates
        asked["space_correlation"] = asked["grid"] = {"x": x, "y": y, "degrees": not args.projected}
    if args.traits:
        # A file that cannot be read is reported with the diagnostic that needs it.
        with suppress(InputError, OSError):
            _flags.rejoin_columns(args, fp.open_table(args.traits))
        asked["traits"] = {"table": args.traits, "columns": args.trait, "log": args.log_trait or ()}
        asked["traits"]["confidence"] = args.confidence
    return asked


def catch_columns(typed: list[str] | None, source: Source) -> list[str]:
    """Split at commas, except in the very name of a column, such as 'Catch, kg'."""
    columns = []
    for text in typed or ["catch"]:
        try:
            is_one = "," not in text or source.matches(text)
            columns += [text] if is_one else _flags.rejoined(_flags.column_names(text), source)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--catch {error}.") from None
    return columns


def arguments_by_species(args: argparse.Namespace, species: list[str]) -> list[argparse.Namespace]:
    """Return the arguments with one catch each and, for several, a folder and warnings of their own."""
    by_species = [argparse.Namespace(**vars(args) | {"catch": name}) for name in species]
    if len(species) == 1:
        return by_species
    taken: set[str] = set()
    for species_args in by_species:
        # A column's name is the user's text: it must not lead out of the folder, nor into another's.
        folder = re.sub(r"[^\w-]+", "_", species_args.catch)[:60].strip("_") or "species"
        while folder.casefold() in taken or _DEVICE.fullmatch(folder):
            folder += "_"
        taken.add(folder.casefold())
        species_args.out = args.out and args.out / folder
        species_args.warnings = []
    return by_species


@contextmanager
def naming_species(args: argparse.Namespace, several: bool) -> Iterator[None]:
    """Name the species in what the terminal shows, and keep its warnings for its own report."""
    if not several:
        yield
        return
    from fishpower.power.fit import about

    def keep(message: str) -> str:
        if not isinstance(message, Forecast):
            args.warnings.append(message)
        return message

    with about(args.catch), handling_warnings(keep):
        yield
