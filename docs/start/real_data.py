"""The analysis of real-data.md: python docs/start/real_data.py [FOLDER].

It reads the folder that FISHPOWER_REFERENCE names, and draws its figures in FOLDER, or else here.
The data are from Fisheries and Oceans Canada's PacHarvest database, through the R package PBSdata.
"""

import os
import sys
from pathlib import Path

import numpy as np

import fishpower as fp

if not os.environ.get("FISHPOWER_REFERENCE"):
    sys.exit("Set FISHPOWER_REFERENCE to the folder that holds data/bc_trawl_1996_2007.csv")
path = Path(os.environ["FISHPOWER_REFERENCE"], "data", "bc_trawl_1996_2007.csv")
figures = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

tows = fp.open_table(path, where=["year < 2007", "depth_m >= 100 and depth_m <= 500"])
model = {
    "catch": "ocean_perch_kg",
    "effort": "duration_min / 60",
    "year": "year",
    "stratum": "lat_band",
    "factors": "month",
    "splines": "depth_m",
    "min_years": 3,
    "min_rows": 30,
}
families = ["delta-lognormal", "delta-gamma", "tweedie"]
fits = {family: fp.fit(tows, **model, family=family) for family in families}
fit = fits["delta-lognormal"]
print(fit.summary())

compared = fp.compare(fits, se="cluster")
print(compared.table["name", "trend", "delta_aic"])
errors = {
    family: [fitted.index(reference=1996, se=se)["se"][-1] for se in ("classical", "cluster")]
    for family, fitted in fits.items()
}
print("Classical and clustered errors of ln(2006 / 1996):", errors)

index = fit.index(reference=1996, se="cluster")
print(index["level", "estimate", "se", "lower", "upper", "nominal"])

checks = fp.diagnose(fit)
print(checks.terms()["term", "explained"])
print(checks.overall_influence())
steps = checks.steps().pivot("year", index="term", values="estimate")
rises = dict(zip(steps["term"], steps["2006"] / steps["1996"], strict=True))
print("2006 over 1996, as each term is added:", rises)

powers = fit.powers(se="robust")["estimate"]
print(f"Fishing powers run from {powers.min():.2f} to {powers.max():.2f}")
variances = fp.fit(tows, **model, family="delta-lognormal", random="vessel").variances()
print(variances["part", "term", "sd"])


def trend_since(first_year: int) -> np.ndarray:
    """Return the index's yearly change in percent, by least squares on its logarithm, and its 95% limits."""
    years = index["level"].to_numpy()
    centred = np.where(years >= first_year, years - years[years >= first_year].mean(), 0)
    contrast = centred / (centred @ centred)
    slope = contrast @ index["log_effect"].to_numpy()
    se = np.sqrt(contrast @ fit.covariance("year", se="cluster") @ contrast)
    return 100 * np.expm1(slope + np.array([0, -1.96, 1.96]) * se)


trends = {first_year: trend_since(first_year) for first_year in (1996, 1997)}
print("Percent a year, with its limits, since:", trends)

fp.report.plot_comparison(compared).savefig(figures / "perch-families.png")
fp.report.plot_index(fit, se="cluster").savefig(figures / "perch-index.png")
fp.report.plot_cdi(checks, "depth_m").savefig(figures / "perch-depth.png")
