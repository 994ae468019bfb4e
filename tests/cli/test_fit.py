import json
import os
import subprocess
import sys

import polars as pl
import pytest

import fishpower as fp
from fishpower.cli import COMMANDS
from fishpower.cli._flags import column_names
from fishpower.cli._terminal import show_table
from tests.checks import assert_close


@pytest.fixture
def path(logbook, tmp_path):
    logbook.write_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


def assert_written(path, expected):
    numbers = ["n", "weight", "log_effect", "se", "estimate", "lower", "upper"]
    written = pl.read_csv(path)
    assert written["level"].to_list() == expected["level"].to_list()
    assert_close(written.select(pl.col(numbers).cast(pl.Float64)), expected.select(numbers))


def test_version_and_the_list_of_commands(command):
    assert command("--version") == (0, f"fishpower {fp.__version__}\n", "")
    status, output, _ = command()
    assert status == 0 and all(name in output for name in COMMANDS)


def test_fit_prints_the_index_and_writes_the_tables(command, path, logbook, tmp_path):
    out = tmp_path / "out"
    status, output, errors = command("fit", path, "--year", "year", "--out", out)
    fit = fp.fit(logbook, year="year")
    assert (status, errors) == (0, "")
    assert all(f"{estimate:.4f}" in output for estimate in fit.index()["estimate"])
    assert sorted(os.listdir(out)) == ["index.csv", "powers.csv", "report.html", "strata.csv", "summary.json"]
    assert_written(out / "powers.csv", fit.powers())
    assert_written(out / "strata.csv", fit.effects("stratum"))
    assert_written(out / "index.csv", fit.index())
    assert json.loads((out / "summary.json").read_bytes())["n_obs"] == logbook.height


@pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")
def test_every_flag_reaches_the_fit(command, path, logbook, tmp_path):
    flags = (
        "--stratum area,season --year year --factor month --covariate depth --weights effort --threads 1"
        " --reference-vessel V02 --reference-vessel V03 --reference-year 2003 --confidence 0.8"
        " --bias-correction laurent --anova"
    )
    status, output, errors = command("fit", path, *flags.split(), "--out", tmp_path, "--no-report")
    assert status == 0, errors
    terms = {"stratum": ["area", "season"], "factors": ["month"], "covariates": ["depth"]}
    fit = fp.fit(logbook, year="year", weights="effort", **terms)
    options = {"confidence": 0.8, "bias_correction": "laurent"}
    assert_written(tmp_path / "powers.csv", fit.powers(reference={"V02": 0.5, "V03": 0.5}, **options))
    assert_written(tmp_path / "index.csv", fit.index(reference=2003, **options))
    assert pl.read_csv(tmp_path / "effects.csv")["term"].to_list() == ["month"] * 12 + ["depth"]
    assert_close(pl.read_csv(tmp_path / "anova.csv")["sum_sq"], fit.anova()["sum_sq"])
    assert "80% intervals" in output and "residual" in output


def test_no_effort_no_stratum_and_no_errors(command, path, logbook, tmp_path):
    out = tmp_path / "out"
    flags = ["--no-effort", "--no-stratum", "--year", "year", "--se", "none", "--out", out, "--no-report"]
    assert command("fit", path, *flags)[0] == 0
    assert_written(out / "index.csv", fp.fit(logbook, effort=None, stratum=None, year="year").index(se=None))
    assert not (out / "strata.csv").exists()


def test_without_a_year_the_powers_are_shown(command, path):
    status, output, _ = command("fit", path)
    assert status == 0 and "Fishing powers" in output and "V12" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vessel vesel", "Did you mean 'vessel'"),
        ("--reference-vessel V99", "V99"),
        ("--reference-year 2001", "--year"),
        ("--no-stratum --reference-stratum A1", "--no-stratum"),
        ("--no-stratum --stratum area", "not allowed"),
        ("--stratum area,", "empty name"),
        ("--se exact", "classical"),
        ("--confidence 95", "between 0 and 1"),
        ("--threads 0", "1 or more"),
    ],
)
def test_bad_input_exits_2_with_a_message_and_no_files(command, path, tmp_path, flags, message):
    status, output, errors = command("fit", path, *flags.split(), "--out", tmp_path / "out")
    assert (status, output) == (2, "")
    assert message in errors and not (tmp_path / "out").exists()


def test_a_mistyped_command_gets_a_suggestion(command):
    status, _, errors = command("fitt")
    assert status == 2 and "Did you mean 'fit'" in errors


def test_the_logbook_is_never_overwritten(command, path, tmp_path):
    source = path.rename(tmp_path / "powers.csv")
    before = source.read_bytes()
    assert command("fit", source, "--out", tmp_path)[0] == 2
    assert source.read_bytes() == before


def test_warnings_go_to_standard_error(command, tmp_path):
    fp.simulate_fleet(hauls=2000, zero_share=0.5, rng=0).logbook.write_csv(tmp_path / "log.csv")
    status, _, errors = command("fit", tmp_path / "log.csv", "--year", "year")
    assert status == 0 and errors.startswith("warning: ") and ".py" not in errors


@pytest.mark.parametrize(
    ("failure", "expected"),
    [(KeyboardInterrupt(), (130, "", "")), (OSError("disk lost"), (2, "", "error: disk lost\n"))],
)
def test_failures_leave_no_traceback(command, monkeypatch, failure, expected):
    def fail(args):
        raise failure

    monkeypatch.setattr("fishpower.cli.demo.run", fail)
    assert command("demo") == expected


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet_and_the_files_are_written(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "fishpower", "demo", "--out", tmp_path]
    with open(writer, "wb") as closed:
        result = subprocess.run(words, stdout=closed, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (141, b"")
    assert (tmp_path / "index.csv").exists()


def test_tables_show_labels_literally_and_numbers_whole_on_a_narrow_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "12")
    table = pl.DataFrame({"[b]": ["[/red] :fish:", "\x1b[2J", "third"], "x": [123456789.5, None, 1.0]})
    show_table(table, title="[i]", max_rows=2)
    output = capsys.readouterr().out
    assert "\x1b[2J" not in output and "third" not in output
    for text in ("[i]", "[b]", "[/red] :fish:", r"\x1b[2J", "123456789.5", "1 more"):
        assert text in output


def test_a_comma_in_a_column_name():
    assert column_names(r"area\, ICES,month") == ["area, ICES", "month"]


def test_the_demo_writes_a_logbook_that_gives_its_tables_again(command, tmp_path):
    status, output, errors = command("demo", "--seed", 5, "--out", tmp_path)
    assert (status, errors) == (0, "")
    assert all(f"{truth:.4f}" in output for truth in fp.simulate_fleet(rng=5).index["estimate"])
    assert_written(tmp_path / "index.csv", fp.fit(tmp_path / "logbook.csv", year="year").index())
