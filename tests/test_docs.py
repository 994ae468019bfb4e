"""Every code block of the README and the docs runs, as do the examples in the help and in the docstrings."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest

import fishpower as fp
from fishpower.cli import COMMANDS, main

ROOT = Path(__file__).parent.parent
CONTENTS = ROOT / "docs" / "README.md"
PAGES = [ROOT / "README.md", *sorted(CONTENTS.parent.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Lines that install or build cannot run inside the tests; .ci/run runs them.
SET_UP = ("make ", "pip ", "pytest", "python -m venv", ". .venv")

pytestmark = pytest.mark.filterwarnings("ignore::fishpower.FishpowerWarning")


@pytest.fixture(scope="module")
def demo_output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "demo-output"
    assert main(["demo", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def scratch(demo_output, tmp_path, monkeypatch):
    shutil.copytree(demo_output, tmp_path / "demo-output")
    monkeypatch.chdir(tmp_path)
    # Each command's own tests draw its report, which takes far longer than the rest.
    monkeypatch.setattr("fishpower.report.document.html_of", lambda *args, **options: "")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_commands(script, capsys):
    lines = [line.strip() for line in script.replace("\\\n", " ").splitlines()]
    for line in lines:
        if line and not line.startswith(("#", *SET_UP)):
            program, *words = shlex.split(line, comments=True)
            assert program == "fishpower", line
            assert main(words) == 0, f"{line}\n{capsys.readouterr().err}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_code_of_a_page_runs(page, scratch, capsys):
    names = {"__name__": "docs"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("python", "sh", "text"), f"a block of {page.name} is not run"
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            run_commands(code, capsys)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_contents_list_every_page():
    listed = CONTENTS.read_text(encoding="utf-8")
    pages = [page.relative_to(CONTENTS.parent).as_posix() for page in PAGES if page.name != "README.md"]
    assert [page for page in pages if f"({page})" not in listed] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_in_a_commands_help_runs(command, scratch, capsys):
    example = importlib.import_module(f"fishpower.cli.{command}").EXAMPLE
    assert main([command, "--help"]) == 0
    assert example.splitlines()[0] in capsys.readouterr().out
    run_commands(example, capsys)


def modules_with_examples():
    package = Path(fp.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            yield ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_the_examples_in_docstrings_hold(module, scratch):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
