"""`fishpower biomass`: a Bayesian delay-difference model of catches and an index."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files, model_of
from fishpower.cli import _options
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._random import Seed
    from fishpower.biomass import Posterior

EXAMPLE = """\
fishpower biomass demo-output/stock.csv --M 0.3 --rho 0.8 --omega 0.5 \\
    --K 300 5000 --R 0 1000 --q 0.001 0.1 --project 80 --out assessment
fishpower biomass demo-output/stock.csv demo-output/stock-index.csv --M 0.3 --rho 0.8 --omega 0.5 \\
    --K 300 5000 --R 0 1000 --q 0.001 0.1 --log-uniform q --process-variance 0.0025"""

_RANGES = {
    "K": "the first year's expected biomass, in the unit of the catches",
    "R": "yearly recruitment, in the unit of the catches",
    "q": "catchability, the index over the biomass",
}
_SIZES = {
    "chains": (1, "independent chains (default: 4)"),
    "draws": (8, "draws kept from each chain (default: 5000)"),
    "warmup": (0, "sweeps before any is kept (default: 2000)"),
    "thin": (1, "keep one sweep in N (default: 2)"),
}


def demo_files(rng: Seed) -> Files:
    """Return a simulated stock, and its index alone in the form that `fishpower survey` writes."""
    stock = fp.biomass.simulate_stock(rng=rng)
    index = stock.select("year", estimate=stock["index"], se=0.05 * stock["index"])
    return {"stock.csv": stock, "stock-index.csv": index}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catches", metavar="CATCHES", help="a table with one row for every year")
    parser.add_argument(
        "index_file",
        nargs="?",
        metavar="INDEX",
        help="the index.csv of `fishpower fit` or `fishpower survey`, or any table with a year and an index "
        "(default: the index is a column of CATCHES)",
    )
    _add_columns(parser.add_argument_group("columns"))
    _add_model(parser.add_argument_group("model"))
    flags = parser.add_argument_group("sampler")
    flags.add_argument(
        "--sampler",
        choices=["shear", "single"],
        default="shear",
        help="single is the paper's (default: shear)",
    )
    for name, (least, meaning) in _SIZES.items():
        flags.add_argument(f"--{name}", type=_options.whole_number(least), metavar="N", help=meaning)
    _options.add_seed(flags)
    _options.add_threads(flags)
    _add_results(parser.add_argument_group("results"))
    add_reading(parser, ["catches", "index_file"])


def _add_columns(flags: _options.Flags) -> None:
    _options.add_column(flags, "year", "the year")
    _options.add_column(flags, "catch", "the year's total catch")
    flags.add_argument("--index", metavar="COLUMN", help="the index (default: estimate, or else index)")
    flags.add_argument(
        "--index-se",
        default="auto",
        metavar="COLUMN",
        help="standard errors of the log index, or none (default: those that come with the index)",
    )


def _add_model(flags: _options.Flags) -> None:
    for name, meaning in (
        ("M", "natural mortality, a year"),
        ("rho", "the growth coefficient exp(-k), from 0 to 1"),
        ("omega", "a fish's weight a year before it recruits, over its weight as a recruit"),
    ):
        flags.add_argument(f"--{name}", type=float, required=True, metavar="X", help=meaning)
    for name, meaning in _RANGES.items():
        flags.add_argument(
            f"--{name}",
            type=float,
            nargs=2,
            required=True,
            metavar=("LOW", "HIGH"),
            help=f"range of {meaning}",
        )
    flags.add_argument(
        "--log-uniform",
        choices=["K", "q"],
        action="append",
        default=[],
        help="make this prior uniform in the logarithm; repeat for both",
    )
    for kind in ("process", "observation"):
        either = flags.add_mutually_exclusive_group()
        either.add_argument(
            f"--{kind}-variance", type=float, metavar="X", help=f"the known {kind} variance, on the log scale"
        )
        either.add_argument(
            f"--{kind}-prior",
            type=float,
            nargs=2,
            metavar=("SHAPE", "SCALE"),
            help="or its inverse-gamma prior (default: 2 0.01)",
        )


def _add_results(flags: _options.Flags) -> None:
    flags.add_argument(
        "--project",
        type=float,
        nargs="+",
        metavar="CATCH",
        help="project under one catch, or one for each year",
    )
    flags.add_argument(
        "--project-years", type=_options.whole_number(1), metavar="N", help="years of one catch (default: 10)"
    )
    flags.add_argument(
        "--retrospective",
        type=_options.whole_number(1),
        metavar="N",
        help="fit again without the last 1 to N years",
    )
    flags.add_argument("--save-draws", action="store_true", help="write draws.csv too, a row a draw")
    _options.add_confidence(flags)
    _options.add_out(flags, "biomass.csv, parameters.csv, the other tables, summary.json and report.html")


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from fishpower.biomass.assessment import Assessment, AssessmentModel

    if args.project_years and len(args.project or ()) != 1:
        raise InputError("--project-years goes with one catch, as in --project 80 --project-years 5.")
    if args.save_draws and not args.out:
        raise InputError("--save-draws needs a folder to write to. Add --out DIR.")
    rng, confidence = np.random.default_rng(args.seed), args.confidence
    posterior, projection, retrospective = _sample(args, rng), None, None
    if args.project:
        catch = args.project if len(args.project) > 1 else args.project[0]
        projection = posterior.project(catch, years=args.project_years or 10, confidence=confidence, rng=rng)
    if args.retrospective:
        retrospective = posterior.retrospective(
            args.retrospective, confidence=confidence, rng=rng, threads=args.threads
        )
    model = AssessmentModel(model_of(posterior), confidence, projection, retrospective)
    assessment = Assessment(model)
    files = model.files(with_draws=args.save_draws) if args.out else {}
    written = deliver(args, files, assessment, inputs=[args.catches, args.index_file])

    show_text(assessment.summary())
    status = posterior.biomass(confidence=confidence).with_columns(
        depletion_K=posterior.depletion("K")["estimate"],
        depletion_B0=posterior.depletion("B0")["estimate"],
        harvest_rate=posterior.harvest_rate()["estimate"],
    )
    show_table(status, title="Biomass")
    if projection is not None:
        show_table(projection, title="Projection")
    if retrospective is not None:
        show_text(f"\nMohn's rho over {args.retrospective} years: {retrospective.mohn_rho:+.3f}")
    show_delivered(args, written)


def _sample(args: argparse.Namespace, rng: Seed) -> Posterior:
    options = {name: value for name in _SIZES if (value := getattr(args, name)) is not None}
    for name in _RANGES:
        ends = tuple(getattr(args, name))
        options[name] = fp.biomass.LogUniform(*ends) if name in args.log_uniform else ends
    for kind in ("process", "observation"):
        if prior := getattr(args, f"{kind}_prior"):
            options[f"{kind}_variance"] = fp.biomass.InverseGamma(*prior)
        elif (known := getattr(args, f"{kind}_variance")) is not None:
            options[f"{kind}_variance"] = known
    return fp.biomass.sample(
        opened(args.catches, args),
        opened(args.index_file, args) if args.index_file else None,
        M=args.M,
        rho=args.rho,
        omega=args.omega,
        index_se=None if args.index_se == "none" else args.index_se,
        columns={"year": args.year, "catch": args.catch} | ({"index": args.index} if args.index else {}),
        sampler=args.sampler,
        rng=rng,
        threads=args.threads,
        **options,
    )
