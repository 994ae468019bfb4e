"""The logbooks of the linear benchmark, stored once so that each contender's process loads them."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import workloads
from inputs import stored

LABEL_PREFIX = "FV-"


class Case(NamedTuple):
    workload: str
    variant: str = ""

    @property
    def name(self) -> str:
        return f"{self.workload}_{self.variant}" if self.variant else self.workload

    @property
    def factors(self) -> list[str]:
        return workloads.factors(self.workload)

    @property
    def threads(self) -> int:
        return 1 if self.variant == "one_thread" else 2

    @property
    def weights(self) -> str | None:
        return "weight" if "weights" in self.variant else None

    @property
    def has_text(self) -> bool:
        return self.variant.startswith("text")

    @property
    def pause(self) -> float:
        """The seconds of idleness before each timed call, in which caches go cold and threads sleep."""
        return 0.25 * (self.variant == "after_idling")

    @property
    def problem(self) -> Case:
        """The simplest case that has the same normal equations."""
        return Case(self.workload, "weights" if self.weights else "")


VARIANTS = ("text_labels", "weights", "text_and_weights", "shuffled", "one_thread", "csv")
CASES = [Case(name) for name in workloads.SHAPES] + [Case("national", variant) for variant in VARIANTS]
CASES.append(Case("celtic", "after_idling"))


def store(case: Case, root: Path) -> Path:
    """Write the logbook of a case under `root`, unless it is there, and return its path."""
    return stored(root / f"{case.name}.{'csv' if case.variant == 'csv' else 'npz'}", partial(_write, case))


def _write(case: Case, path: Path) -> None:
    columns = workloads.logbook(case.workload)
    rng, rows = np.random.default_rng(1), len(columns["catch"])
    if case.weights:
        columns[case.weights] = rng.gamma(4.0, 0.25, rows)
    if case.variant == "shuffled":
        order = rng.permutation(rows)
        columns = {name: column[order] for name, column in columns.items()}
    if case.variant == "csv":
        import polars as pl

        pl.DataFrame(columns).write_csv(path)
    else:
        np.savez(path, **columns)


def load(case: Case, path: Path):
    """Return a mapping of arrays, or a polars frame for text labels, as a file reader gives them."""
    with np.load(path) as file:
        columns = dict(file)
    if not case.has_text:
        return columns

    import polars as pl

    labels = pl.Series([f"{LABEL_PREFIX}{number:06d}" for number in range(columns["vessel"].max() + 1)])
    return pl.DataFrame(columns | {"vessel": labels.gather(columns["vessel"])})


def vessel_number(label) -> int:
    return int(str(label).removeprefix(LABEL_PREFIX))
