"""The flags of `fishpower fit` that add spatial fields, with their checks."""

from __future__ import annotations

import argparse
from typing import Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli._flags import Flag, Group, column_list, flag_of, switch
from fishpower.cli._terminal import show_table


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
                f"{flag_of(flag)} cannot go with --cell: the index of fields is weighted by area already. "
                "Leave it out, and give the areas with --domain."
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
