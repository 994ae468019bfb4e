import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

import fishpower as fp

if (copy := os.environ.get("FISHPOWER_COPY")) and not Path(fp.__file__).is_relative_to(copy):
    raise RuntimeError(f"{fp.__file__} is not the build under test, which is in {copy}")

# Before OpenMP and BLAS load: with a worker on each core, threads that spin only take time from the others.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With every library loaded, the collector's usual pace takes a tenth of the tests' time.
gc.set_threshold(100_000)

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party data/ and expected/ results, which their licences keep out of the project."""
    folder = os.environ.get("FISHPOWER_REFERENCE")
    if not folder:
        pytest.skip("set FISHPOWER_REFERENCE to the folder that holds data/ and expected/")
    return Path(folder)


@pytest.fixture(scope="session")
def fleet():
    return fp.simulate_fleet(vessels=12, years=5, areas=3, seasons=2, hauls=900, rng=3)


@pytest.fixture
def logbook(fleet):
    return fleet.logbook.clone()


@pytest.fixture
def command(capsys):
    """Run the command in this process; return its status, standard output and standard error."""
    from fishpower.cli import main

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a command's time, and these tests read only its tables."""
    monkeypatch.setattr("fishpower.report.html.document.has_extra", lambda: False)


@pytest.fixture
def unarranged_figures(monkeypatch):
    """Draw a report's figures without spacing their panels, which takes most of its time."""
    figure = pytest.importorskip("matplotlib.figure").Figure
    savefig = figure.savefig

    def unarranged(self, *args, **options):
        self.set_layout_engine("none")
        savefig(self, *args, **options)

    monkeypatch.setattr(figure, "savefig", unarranged)


def pytest_addoption(parser):
    parser.addoption("--fuzz-rounds", type=int, default=150, help="mutated files for each fuzz test")


@pytest.fixture
def fuzz_rounds(request):
    return request.config.getoption("--fuzz-rounds")


@pytest.fixture(autouse=True)
def xls_trial_without_the_sanitizer(request, monkeypatch):
    """The process that tries an xls file runs no kernel, and the sanitizer would break its memory limit."""
    if request.module.__name__.startswith("tests.tables.") and "libasan" in os.environ.get("LD_PRELOAD", ""):
        monkeypatch.delenv("LD_PRELOAD")
