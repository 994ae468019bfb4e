"""A length-weight relation: it weighs the samples that nobody did, and checks the weights of the rest.

The sum of products is the weight of the raised numbers by the relation. It should be near the landed weight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import check_amounts
from fishpower.landings.raising.design import SamplingDesign

# Condition, gutting and rounded lengths explain a sum of products within this factor of 1.
_MAX_RATIO = 1.25
# One sample is out of line at this factor from the median.
_OUTLIER_RATIO = 3.0
# How the warning starts.
PRODUCTS_WARNING = "The sum of products is"


class LengthWeight(NamedTuple):
    """The relation weight = a length^b.

    Attributes
    ----------
    a, b : float
        In the units of the user's lengths and weights.
    """

    a: float
    b: float

    def of(self, lengths: Floats) -> Floats:
        with np.errstate(over="ignore"):
            weights = self.a * lengths**self.b
        if not np.isfinite(weights).all():
            raise InputError(f"length_weight={tuple(self)} overflows. Give (a, b) in weight = a length^b.")
        return weights


class SumOfProducts(NamedTuple):
    """The weight of the raised numbers by the relation, over the landed weight.

    Attributes
    ----------
    ratio : float
        Of all the landings.
    by_domain : ndarray, shape (n_domains,)
    line : str
        For the summary.
    warnings : list of str
    """

    ratio: float
    by_domain: Floats
    line: str
    warnings: list[str]


def length_weight_of(relation: object) -> LengthWeight | None:
    if relation is None:
        return None
    pair = check_amounts("length_weight", relation, zero_allowed=False)
    if pair.shape != (2,):
        raise InputError("length_weight must be the two numbers (a, b) in weight = a length^b.")
    return LengthWeight(float(pair[0]), float(pair[1]))


def middles(bounds: Floats) -> Floats:
    """Return the middle of each class. The last is taken to be as wide as the one before."""
    widths = np.diff(bounds) if len(bounds) > 1 else np.ones(1)
    return bounds + np.append(widths, widths[-1])[: len(bounds)] / 2


def check_products(
    design: SamplingDesign, per_fish: Floats, predicted: Floats, multiples: Floats
) -> SumOfProducts:
    """Return the sum of products of the raised samples.

    By box, per_fish is the raising factor and predicted the measured weight by the relation. By domain,
    multiples is above 1 where it lends.
    """
    raising = per_fish * multiples[design.domain.of_box]
    products = raising * predicted
    landed = raising * design.measured_weight
    ratio = float(products.sum() / landed.sum())
    weighed = ~design.unweighed
    line = f"sum of products {ratio:.4g} times the landed weight"
    warnings = []
    tested = ratio
    if not weighed.any():
        line += "; no sample was weighed, so this cannot test the relation or its unit"
    elif not weighed.all():
        tested = float(products[weighed].sum() / landed[weighed].sum())
        line += f", and {tested:.4g} in the samples that were weighed"
    if not 1 / _MAX_RATIO <= tested <= _MAX_RATIO:
        warnings.append(_far_from_one(tested))
    if weighed.any():
        by_box = predicted / design.measured_weight
        departure = np.abs(np.log(by_box / np.median(by_box[weighed]))) * weighed
        if (outlying := departure > np.log(_OUTLIER_RATIO)).any():
            box = int(departure.argmax())
            warnings.append(
                "Samples whose weight is out of line with their lengths, by a factor above "
                f"{_OUTLIER_RATIO:g}: {outlying.sum():,}. The worst is "
                f"{design.boxes.describe(box, design.keys.of_box)}, given as "
                f"{design.measured_weight[box]:.4g} where its fish come to {predicted[box]:.4g}. Check them."
            )
    return SumOfProducts(ratio, design.domain.total(products) / design.domain.total(landed), line, warnings)


def check_classes(
    relation: LengthWeight, bounds: Floats, numbers: Floats, *, landed: float, longest: float
) -> tuple[float, str | None]:
    """Return the sum of products at mid-class, and a warning if no lengths in the classes would meet it."""
    tops = np.append(bounds[1:], max(longest, bounds[-1]))
    low, ratio, high = (float(numbers @ relation.of(at) / landed) for at in (bounds, middles(bounds), tops))
    return ratio, _far_from_one(ratio) if low > _MAX_RATIO or high < 1 / _MAX_RATIO else None


def _far_from_one(ratio: float) -> str:
    return (
        f"{PRODUCTS_WARNING} {ratio:,.4g} times the landed weight, and should be near 1. Either the numbers "
        "are wrong by that factor, or the length-weight relation is. Check that the samples, the landings "
        "and the relation share one unit of weight and of length, and that all are whole or all gutted."
    )
