"""Reading the file of numbers at length. Every version that a release has written must stay readable."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower._errors import InputError, printable
from fishpower._result import Facts
from fishpower._validation import check_amounts, check_array, check_confidence, check_covariance, check_number
from fishpower.landings.lengths import Growth, lower_bounds
from fishpower.landings.numbers_at_length import FILE_NAME, FORMAT, GROWTH_KEYS, VERSION, NumbersAtLength
from fishpower.landings.strata import CatchAtLength, CatchYears, NumbersByGear


def load_numbers(path: str | os.PathLike[str], *, confidence: float = 0.95) -> NumbersAtLength:
    """Read the numbers at length that `.save` or `fishpower landings` wrote.

    A file of a newer format version is refused.

    Parameters
    ----------
    path : str or path-like
        The JSON file, or the folder that holds numbers.json.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    NumbersAtLength
        The numbers with their covariance, as cohort_analysis takes them.
    """
    confidence = check_confidence(confidence)
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    name = printable(file)
    remedy = f"Give the {FILE_NAME} that `fishpower landings --out` writes."
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not JSON, or is cut short. {remedy}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} does not hold numbers at length. {remedy}")
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{name} is damaged: its format version is {version!r}. Write it again.")
    if version > VERSION:
        raise InputError(
            f"{name} has format version {version}, and this fishpower reads up to version {VERSION}. "
            "Upgrade fishpower."
        )
    try:
        return _version_1(content, confidence)
    except KeyError as error:
        raise InputError(f"{name} is damaged: it has no {error}. Write it again.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged: {str(error).rstrip('.')}.") from error


def _version_1(content: Facts, confidence: float) -> NumbersAtLength:
    bounds = lower_bounds("lower_lengths", content["lower_lengths"])
    growth = Growth(**{key: content["growth"][key] for key in GROWTH_KEYS}) if content["growth"] else None
    catch = _catch(content, len(bounds), growth)
    return NumbersAtLength(
        lower_lengths=bounds,
        numbers=catch.numbers,
        covariance=catch.covariance,
        df=catch.df,
        landed_weight=catch.landed_weight,
        unsampled_weight=check_number("unsampled_weight", content["unsampled_weight"], at_least=0),
        growth=growth,
        confidence=confidence,
        dropped={},
        _with_growth=catch.with_growth,
        _gears=catch.gears,
        _warnings=[str(warning) for warning in content["warnings"]],
        _as_pandas=False,
        _years=None if content.get("years") is None else _years(content["years"], catch, growth),
    )


def _catch(content: Facts, n_classes: int, growth: Growth | None) -> CatchAtLength:
    numbers = _shaped("numbers", content["numbers"], n_classes)

    def with_growth(holder: Facts, rows: int) -> Floats | None:
        return (
            _shaped("covariance_with_growth", holder["covariance_with_growth"], rows, 2) if growth else None
        )

    gears = None
    if stored := content["gears"]:
        names = [str(gear) for gear in stored["names"]]
        by_gear = check_amounts("gears", _shaped("gears", stored["numbers"], len(names), n_classes))
        if not np.allclose(by_gear.sum(axis=0), numbers, rtol=1e-6):
            raise ValueError("the numbers by gear do not add up to the numbers")
        joint = check_covariance("the covariance of gears", stored["covariance"], by_gear.size)
        gears = NumbersByGear(names, by_gear, joint, with_growth(stored, by_gear.size))
    return CatchAtLength(
        numbers=check_amounts("numbers", numbers),
        covariance=check_covariance("covariance", content["covariance"], n_classes),
        df=check_amounts("df", _shaped("df", content["df"], n_classes), zero_allowed=False),
        landed_weight=check_number("landed_weight", content["landed_weight"], above=0),
        with_growth=with_growth(content, n_classes),
        gears=gears,
    )


def _years(content: Facts, whole: CatchAtLength, growth: Growth | None) -> CatchYears:
    names = [str(name) for name in content["names"]]
    count = content["count"]
    if type(count) is not int or not 1 <= count <= max(len(names), 1):
        raise ValueError(f"the count of years is {count!r}")
    by_year = {
        name: _catch(stored, len(whole.numbers), growth) for name, stored in dict(content["each"]).items()
    }
    if set(by_year) == set(names) != set() and not np.allclose(
        sum(catch.numbers for catch in by_year.values()), whole.numbers, rtol=1e-6
    ):
        raise ValueError("the numbers by year do not add up to the numbers")
    return CatchYears(names, count, by_year)


def _shaped(name: str, values: ArrayLike, *shape: int) -> Floats:
    array = check_array(name, values).copy()
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold {' x '.join(map(str, shape))} numbers")
    return array
