"""The command loads only what a run needs, and leaves a host's settings alone."""

import subprocess
import sys
import textwrap

import pytest

import fishpower as fp


def run(*parts, arguments=()):
    code = "\n".join(map(textwrap.dedent, ["import sys", *parts]))
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def fit_words(tmp_path):
    fp.simulate_fleet(hauls=2000, rng=1).logbook.write_csv(tmp_path / "logbook.csv")
    return ["fit", tmp_path / "logbook.csv", "--year", "year", "--out", tmp_path / "out", "--no-report"]


def test_a_plain_fit_loads_no_package_that_it_does_not_need(fit_words):
    command = """
        from fishpower.cli import main
        assert main() == 0
        heavy = {"scipy.sparse", "polars", "rich", "pandas", "matplotlib"}
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
    """
    run(command, arguments=fit_words)


def test_a_large_plain_fit_does_without_scipy_special(fit_words):
    command = """
        import fishpower._special
        from fishpower.cli import main
        fishpower._special._MANY_DF = 1000
        assert main() == 0 and "scipy.special" not in sys.modules
    """
    run(command, arguments=fit_words)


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
