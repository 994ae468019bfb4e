"""The choice between a dense border and iteration, from the shape of the data. Prices are BLAS operations."""

from __future__ import annotations

from itertools import combinations

from fishpower._machine import fits_in_memory
from fishpower.linear.sums import Sums

# A narrower border, or a cheaper one, is solved about as fast, and gives every standard error at once.
NARROW_BORDER = 256
CHEAP_BORDER = 3e10
# As many solves as an index may need are never refused. More may take a minute or two.
FEW_COLUMNS = 600
MOST_OPERATIONS = 4e12
_CELL_PRICE = 40.0  # for one vector in one step


def by_size(sums: Sums) -> list[int]:
    sizes = sums.sizes
    return sorted(range(len(sizes)), key=lambda f: -sizes[f])


def _border_shape(sums: Sums) -> tuple[int, int]:
    sizes = sorted(sums.sizes, reverse=True)
    return sum(sizes[1:]) + len(sums.shift), sum(sizes[2:]) + len(sums.shift)


def border_bytes(height: int, width: int) -> int:
    return 48 * height * width


def border_fits(sums: Sums) -> bool:
    return fits_in_memory(border_bytes(*_border_shape(sums)))


def border_price(sums: Sums) -> float:
    """The main block's factor is taken to be half full."""
    height, width = _border_shape(sums)
    return float(height) * width * (height + 3 * width)


def iteration_price(cells: int, steps: int, count: int) -> float:
    return _CELL_PRICE * cells * (steps + 2) * count


def iterates(sums: Sums) -> bool:
    if len(sums.margins) < 3:
        return False
    is_wide = sum(sorted(sums.sizes)[:-2]) > NARROW_BORDER
    return (is_wide and border_price(sums) > CHEAP_BORDER) or not border_fits(sums)


def order_for_iteration(sums: Sums) -> list[int]:
    """Put first the factor to eliminate: the larger of the two large ones that are most nearly nested.

    Their near repetition would slow the steps most, and the preconditioner undoes it only for the boats.
    """
    order, sizes = by_size(sums), sums.sizes
    large = order[:2] + [f for f in order[2:] if sizes[f] > NARROW_BORDER]
    boats, _ = min(combinations(large, 2), key=lambda pair: sums.n_shared(*pair) / sizes[pair[0]])
    return [boats, *(f for f in order if f != boats)]


def too_many_errors(count: int) -> str:
    return (
        f"Standard errors for {count:,} levels would take too long: with three large factors each needs a "
        "solve of its own. Ask for these estimates alone with se=None (--se none); the index and the smaller "
        "terms keep their errors. To have them all, merge the levels of one large factor or leave it out."
    )
