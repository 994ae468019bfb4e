"""Ways to force the solver's routes. Only this file knows the constants that choose between them."""

import pytest

from fishpower import _machine
from fishpower.linear import crossproducts, solve
from fishpower.linear.ols import laplacian, least_squares, multiway_cg, preconditioner

NEVER = (1e30, 1e30)
ALWAYS = (1e-9, 1e-9)
SETTINGS = {
    "as chosen": [],
    "no whole table": [(crossproducts, "TABLE_BUDGET", 0)],
    "in slices": [(crossproducts, "BATCH_ROWS", 2500)],
    "short runs": [(crossproducts, "ROWS_A_LEVEL", 1)],
    "never in the cache": [(solve, "CACHED_VALUES", 0)],
    "little memory": [(_machine, "total_memory", lambda: 1 << 27)],
    # Two factors.
    "sparse updates": [(laplacian, "THIN_COST", 0.0)],
    "blocks through BLAS": [(laplacian, "THIN_COST", 1e30)],
    "reordered": [(laplacian, "REORDERING_COST", ALWAYS), (laplacian, "STEP_COST", NEVER)],
    "conjugate gradients": [(laplacian, "STEP_COST", ALWAYS)],
    "gradients that give up": [(laplacian, "STEP_COST", ALWAYS), (laplacian, "_MAX_STEPS", 2)],
    "gradients that never converge": [(laplacian, "_TOLERANCE", 1e-40)],
    "no memory to factorise": [(laplacian, "fits_in_memory", lambda size: False)],
    # Three or more.
    "iterated": [
        (least_squares, "NARROW_BORDER", 0),
        (least_squares, "CHEAP_BORDER", 0),
        (least_squares, "FEW_COLUMNS", 10**9),
    ],
    "8 neighbourhoods": [(preconditioner, "NEIGHBOURHOODS", 8)],
    "20 neighbourhoods": [(preconditioner, "NEIGHBOURHOODS", 20)],
    "every step slow": [(multiway_cg, "SLOW_STEP", 0)],
    "too many groups": [(multiway_cg, "MAX_GROUPS", 0)],
    "three steps": [(multiway_cg, "_MAX_STEPS", 3)],
    "no memory for a border": [(least_squares, "fits_in_memory", lambda size: False)],
}


@pytest.fixture
def force_route(monkeypatch):
    """Return a function that applies some SETTINGS, by name, until the test ends."""

    def force(*names):
        for name in names:
            for setting in SETTINGS[name]:
                monkeypatch.setattr(*setting)

    return force
