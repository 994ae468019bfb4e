"""fishpower inside an R session: the page on reticulate, and what R hands over."""

import os
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fishpower as fp
from tests.checks import assert_close

PAGE = Path(__file__).parent.parent / "docs" / "start" / "reticulate.md"
R_INTEGER_NA = -(2**31)
CHECKS = """
stopifnot(is.data.frame(index), identical(as.integer(index$level), 2015:2022))
stopifnot(fit$dropped[["missing area"]] == 5, fit$dropped[["missing month"]] == 3)
stopifnot(identical(variances$term, c("vessel", "year:area", "residual")))
stopifnot(length(fit$residuals()$tolist()) == n - 8)

# Columns as R holds them, with its own NA in integers and factors.
held <- as.list(logbook)
plain <- fp$fit(held, catch = "cod", effort = "hours", year = "year", stratum = c("area", "month"))
stopifnot(all.equal(to_r(plain$index(reference = 2015)), index))

both <- to_r(fp$compare(list(fixed = fit, mixed = mixed))$table)
stopifnot(nrow(both) == 2)
refusal <- tryCatch(fp$fit(held, catch = "codd", effort = NULL, stratum = "area"), error = conditionMessage)
stopifnot(grepl("Did you mean 'cod'", refusal))
cat("all held")
"""


def test_the_page_runs_in_r(tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(reticulate)"], capture_output=True).returncode:
        pytest.skip("R with reticulate is not installed")
    blocks = re.findall(r"^```r\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    (tmp_path / "page.R").write_text("\n".join([*blocks, CHECKS]))
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    run = subprocess.run([rscript, "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.endswith("all held"), run.stderr


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
@pytest.mark.parametrize("form", [list, np.array, pd.Series])
@pytest.mark.parametrize("role", ["factors", "covariates"])
def test_an_integer_na_from_r_is_missing(logbook, form, role, monkeypatch):
    crew = np.random.default_rng(0).integers(2, 6, logbook.height, np.int32)
    columns = logbook.to_dict()
    expected = fp.fit(columns | {"crew": np.ma.array(crew, mask=crew == 5)}, year="year", **{role: "crew"})
    crew[crew == 5] = R_INTEGER_NA
    monkeypatch.setitem(sys.modules, "rpycall", types.ModuleType("rpycall"))
    given = crew.tolist() if form is list else form(crew)
    table = pd.DataFrame(logbook.to_dict(as_series=False)) if form is pd.Series else dict(columns)
    table["crew"] = given
    fit = fp.fit(table, year="year", **{role: "crew"})
    assert fit.dropped == expected.dropped == {"missing crew": int((crew == R_INTEGER_NA).sum())}
    assert_close(fit.index()["log_effect"].to_numpy(), expected.index()["log_effect"].to_numpy())
