"""`fishpower biomass`: a Bayesian delay-difference model of catches and an index."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._result import Files
from fishpower.cli import _options, _sampling
from fishpower.cli._reading import add_reading, opened

if TYPE_CHECKING:
    from fishpower._random import Seed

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
    _sampling.add_columns(parser.add_argument_group("columns"), "the index")
    _add_model(parser.add_argument_group("model"))
    flags = parser.add_argument_group("sampler")
    flags.add_argument(
        "--sampler",
        choices=["shear", "single"],
        default="shear",
        help="single is the paper's (default: shear)",
    )
    _sampling.add_sampler(flags, chains=4, draws=5000, warmup=2000, thin=2)
    _sampling.add_results(parser.add_argument_group("results"), "biomass.csv, parameters.csv")
    add_reading(parser, ["catches", "index_file"])


def _add_model(flags: _options.Flags) -> None:
    _sampling.add_life_history(flags)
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
    _sampling.add_variances(flags, "2 0.01")


def run(args: argparse.Namespace) -> None:
    import numpy as np

    options, rng = _sampling.shared_options(args), np.random.default_rng(args.seed)
    for name in _RANGES:
        ends = tuple(getattr(args, name))
        options[name] = fp.biomass.LogUniform(*ends) if name in args.log_uniform else ends
    posterior = fp.biomass.sample(
        opened(args.catches, args),
        opened(args.index_file, args) if args.index_file else None,
        columns={"year": args.year, "catch": args.catch} | ({"index": args.index} if args.index else {}),
        sampler=args.sampler,
        rng=rng,
        **options,
    )
    asked = _sampling.follow_up(args, posterior, rng)
    status = posterior.biomass(confidence=args.confidence).with_columns(
        depletion_K=posterior.depletion("K")["estimate"],
        depletion_B0=posterior.depletion("B0")["estimate"],
        harvest_rate=posterior.harvest_rate()["estimate"],
    )
    tables = {"Biomass": status} | ({} if asked.projection is None else {"Projection": asked.projection})
    _sampling.finish(args, asked, [args.catches, args.index_file], tables)
