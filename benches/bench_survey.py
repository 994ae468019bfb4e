"""The whole model index, with its covariance between years, against statsmodels' dense fit alone.

The survey has the size of the Scotian Shelf's, 56 years by 48 strata, and then ten times the strata.
statsmodels is given its design matrix ready made, and only fits the logarithms of the positive tows, by the
faster of its two methods. fishpower starts from the table and, where there are zeros, fits presence too.
"""

from functools import partial

import numpy as np
import pytest
from isolation import Job, Way

import fishpower as fp

YEARS, TOWS_A_STRATUM = 56, 207
CASES = {"survey": (48, 0.0), "survey_zeros": (48, 0.42), "survey_480_strata": (480, 0.42)}


def simulated(case):
    strata, zeros = CASES[case]
    return fp.survey.simulate_survey(
        strata=strata, years=YEARS, tows=strata * TOWS_A_STRATUM, zeros=zeros, rng=1
    )


def prepare_fishpower(case):
    tows, areas, _ = simulated(case)

    def run():
        result = fp.survey.indices(tows, areas, method="model")
        return result, result.covariance

    def read(answer):
        result, covariance = answer
        return result.residuals()["fitted"].to_numpy(), result.table["estimate"].to_numpy(), covariance

    return Job(run, read)


def positive_rows(case):
    tows = simulated(case).tows
    year, stratum, catch = (column.to_numpy() for column in tows.filter(tows["catch"] > 0))
    return stratum - stratum.min(), year - year.min(), np.log(catch)


def prepare_statsmodels(case, method):
    from statsmodels.regression.linear_model import OLS

    stratum, year, y = positive_rows(case)
    x = np.hstack([np.eye(stratum.max() + 1)[stratum], np.eye(YEARS)[year, 1:]])
    return Job(lambda: OLS(y, x, hasconst=True).fit(method=method), lambda fit: (fit.fittedvalues,))


def check(case, answer):
    """The residuals must solve the normal equations, and the index must be as near the truth as it claims."""
    stratum, year, y = positive_rows(case)
    for codes in (stratum, year):
        assert np.abs(np.bincount(codes, y - answer[0])).max() < 1e-7
    if len(answer) > 1:
        error = answer[1] - simulated(case).truth["abundance"].to_numpy()
        assert 0.5 < error @ np.linalg.solve(answer[2], error) / YEARS < 2


@pytest.mark.parametrize("contender", ["fishpower", "statsmodels"])
@pytest.mark.parametrize("case", CASES)
def test_model_index(case, contender, measure):
    if contender == "fishpower":
        ladders = [[Way(partial(prepare_fishpower, case))]]
    else:
        ladders = [[Way(partial(prepare_statsmodels, case, method), method)] for method in ("qr", "pinv")]
    measure(case, contender, *ladders, check=partial(check, case))
