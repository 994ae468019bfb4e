"""Fit many small fleets, and ask glmmTMB about each one that is refused.

python -m benches.small_fleets [FLEETS]
"""

import shutil
import subprocess
import sys
import warnings

import numpy as np
import polars as pl

import fishpower as fp
from tests.model.small_fleets import small_fleet

# Prints TRUE if every part converges, with a positive definite Hessian.
R_PROGRAM = """
suppressMessages(library(glmmTMB)); d <- read.csv(file("stdin")); given <- commandArgs(TRUE)
fits <- function(response, rows, family) {
  formula <- paste(response, "~ factor(year) + factor(stratum) + (1 | vessel) + (1 | trip)")
  m <- try(suppressWarnings(glmmTMB(as.formula(formula), rows, family, REML = as.logical(given[2]))), TRUE)
  !inherits(m, "try-error") && m$fit$convergence == 0 && m$sdr$pdHess
}
caught <- d[d$catch > 0, ]
cat(switch(sub("delta-", "", given[1]),
  lognormal = fits("log(catch)", caught, gaussian()), gamma = fits("catch", caught, Gamma("log")),
  poisson = fits("catch", d, poisson()), tweedie = fits("catch", d, tweedie()), fits("catch", d, nbinom2())
) && (!startsWith(given[1], "delta") || fits("I(1 * (catch > 0))", d, binomial())))
"""


def glmmtmb_fits(logbook: dict, options: dict) -> str:
    if shutil.which("Rscript") is None:
        return "R is not installed"
    words = ["Rscript", "-e", R_PROGRAM, options["family"], str(options["reml"])]
    rows = pl.DataFrame(logbook).write_csv()
    return subprocess.run(words, input=rows, text=True, capture_output=True, check=True).stdout.split()[-1]


def main(n_fleets: int) -> None:
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    n_refused = 0
    for seed in range(n_fleets):
        logbook, options = small_fleet(seed)
        try:
            fp.fit(logbook, **options).index()
        except fp.InputError as error:
            n_refused += 1
            fleet = (
                f"{options['family']}, reml={options['reml']}, {np.count_nonzero(logbook['catch'])} catches"
            )
            print(
                f"Seed {seed} ({fleet}). glmmTMB fits it: {glmmtmb_fits(logbook, options)}. {error}",
                flush=True,
            )
    print(f"{n_refused} of {n_fleets} fleets were refused.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
