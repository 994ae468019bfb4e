"""`fishpower biomass`: a Bayesian delay-difference model of catches and an index."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._result import Files
from fishpower.cli import _sampling
from fishpower.cli._flags import (
    Flag,
    Group,
    choice,
    number,
)
from fishpower.cli._reading import READING, opened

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


FLAGS = [
    Flag("catches", "a table with one row for every year", "CATCHES"),
    Flag(
        "index_file",
        "the index.csv of `fishpower fit` or `fishpower survey`, or any table with a year and an index "
        "(default: the index is a column of CATCHES)",
        "INDEX",
        nargs="?",
    ),
    Group("columns", *_sampling.column_flags("the index")),
    Group(
        "model",
        *_sampling.LIFE_HISTORY,
        *(
            number(f"--{name}", f"range of {meaning}", ("LOW", "HIGH"), required=True)
            for name, meaning in _RANGES.items()
        ),
        Flag(
            "--log-uniform",
            "make this prior uniform in the logarithm; repeat for both",
            choices=["K", "q"],
            action="append",
            default=[],
        ),
        *_sampling.variance_flags("2 0.01"),
    ),
    Group(
        "sampler",
        choice("--sampler", "single is the paper's", ["shear", "single"]),
        *_sampling.sampler_flags(chains=4, draws=5000, warmup=2000, thin=2),
    ),
    Group("results", *_sampling.result_flags("biomass.csv, parameters.csv")),
    READING,
]


def run(args: argparse.Namespace) -> None:
    import numpy as np

    args.table_arguments = ["catches", "index_file"]
    options = _sampling.shared_options(args)
    rng = np.random.default_rng(args.seed)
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
