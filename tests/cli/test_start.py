"""The command loads only what a run needs, and its short way into scipy leaves scipy whole."""

import subprocess
import sys
import textwrap

import pytest

import fishpower as fp

SCIPY_WORKS = """
import scipy.linalg.cython_blas, scipy.linalg, scipy.special
assert scipy.linalg.cython_blas is sys.modules["scipy.linalg.cython_blas"]
assert scipy.linalg.solve([[2.0]], [1.0]) == [0.5] and scipy.special.logsumexp([0.0]) == 0
from fishpower._scipy import lapack, polygamma, stdtrit
assert lapack.dpstrf is scipy.linalg.lapack.dpstrf and polygamma is scipy.special.polygamma
assert stdtrit(7, 0.975) == scipy.special.stdtrit(7, 0.975)
"""


def run(*parts, arguments=()):
    code = "\n".join(map(textwrap.dedent, ["import sys", *parts]))
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def fit_words(tmp_path):
    fp.simulate_fleet(hauls=2000, rng=1).logbook.write_csv(tmp_path / "logbook.csv")
    return ["fit", tmp_path / "logbook.csv", "--year", "year", "--out", tmp_path / "out", "--no-report"]


def test_a_plain_fit_loads_no_package_that_it_does_not_need_and_scipy_works_afterwards(fit_words):
    command = """
        from fishpower.cli import main
        assert main() == 0
        heavy = {"scipy.linalg", "scipy.special", "scipy.sparse", "polars", "rich", "pandas", "matplotlib"}
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
    """
    run(command, SCIPY_WORKS, arguments=fit_words)


def test_a_shortcut_that_fails_gives_way_to_the_ordinary_import():
    broken = """
        from fishpower import _scipy
        _scipy._COMPILED = {"scipy.linalg": ("cython_blas", "_renamed"), "scipy.special": ("_renamed",)}
        _scipy.load_compiled()
        assert _scipy.ndtri(0.5) == 0 and _scipy.lapack.dpotrf([[4.0]])[0] == 2
    """
    run(broken, SCIPY_WORKS)


def test_a_program_that_embeds_the_command_keeps_its_settings(fit_words):
    host = """
        import gc, threading
        from fishpower.cli import main
        def settings():
            ours = [finder for finder in sys.meta_path if "fishpower" in type(finder).__module__]
            return gc.get_threshold(), sys.getswitchinterval(), ours
        before = settings()
        assert main(sys.argv[1:]) == 0 and settings() == before
    """
    run(host, arguments=fit_words)
