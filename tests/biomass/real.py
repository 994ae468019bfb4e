"""Stocks that the fitted model did not make: those of the RAM Legacy database, and an age-structured one."""

import numpy as np
import polars as pl

from fishpower.biomass import assess


def assess_real_stocks(folder):
    """Return a row a stock: its published status, and what the defaults make of its catches.

    The index is the published B / B_MSY, and the four constants are guessed from the species' resilience.
    """
    series = pl.read_csv(folder / "data" / "ram_series.csv", infer_schema_length=None)
    rows = []
    for constants in pl.read_csv(folder / "data" / "ram_constants.csv").drop("resilience").rows(named=True):
        name = constants.pop("stock")
        years = series.filter(stock=name)
        fit = assess(years.select("year", "catch", index="B_over_BMSY"), **constants, rng=1)
        published = years.row(-1, named=True)
        found = fit.status().row(-1, named=True)
        rows.append(
            {
                "stock": name,
                "published_red": published["B_over_BMSY"] < 1 and published["F_over_FMSY"] > 1,
                "green": found["B_over_BMSY"] > 1 and found["u_over_uMSY"] < 1,
                "covered": found["B_over_BMSY_lower"] < published["B_over_BMSY"] < found["B_over_BMSY_upper"],
                "settled": fit.status_is_settled,
                "obstacles": [obstacle.name for obstacle in fit._obstacles],
            }
        )
    return pl.DataFrame(rows)


def scores(stocks):
    red = stocks.filter("published_red")
    return {
        "stocks": len(stocks),
        "red": len(red),
        "red called green": red["green"].sum(),
        "coverage": round(stocks["covered"].mean(), 2),
    }


RHO = np.exp(-0.2)
AGES = np.arange(80)
WEIGHTS = 1 - RHO ** (AGES + 2.5)
LIFE = {"M": 0.2, "rho": RHO, "omega": (1 - RHO**1.5) / WEIGHTS[0], "recruit_age": 3}
B0 = 10_000
# Of Beverton-Holt recruitment at a steepness of 0.75. The harvest rate at MSY is from a search over rates.
CURVE = 1 / 12
U_MSY = 0.221


def aged_fishery(pressure, rng, strengths=None):
    """Return year, catch, index and biomass of numbers at age that start unfished. pressure is u / u_MSY."""
    if strengths is None:
        strengths = rng.lognormal(-0.125, 0.5, len(pressure))
    rates = U_MSY * np.asarray(pressure)
    survivors = np.exp(-LIFE["M"] * AGES)
    R0 = B0 / (survivors @ WEIGHTS)
    numbers = R0 * survivors
    escaped = [B0] * LIFE["recruit_age"]
    biomass = []
    for rate, strength in zip(rates, strengths, strict=True):
        biomass.append(numbers @ WEIGHTS)
        escaped.append(biomass[-1] * (1 - rate))
        spawners = escaped[-LIFE["recruit_age"]]
        recruits = strength * R0 * spawners / (CURVE * B0 + (1 - CURVE) * spawners)
        numbers = np.r_[recruits, numbers[:-1] * survivors[1] * (1 - rate)]
    return pl.DataFrame(
        {
            "year": np.arange(2020 - len(rates), 2020),
            "catch": rates * biomass,
            "index": rng.lognormal(0, 0.2, len(rates)) * biomass,
            "biomass": biomass,
        }
    )
