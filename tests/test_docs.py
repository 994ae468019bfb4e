"""Every code block of the README and the docs runs, as do the examples in the help and in the docstrings.

The blocks in R are run by test_from_r.py.
"""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest

import fishpower as fp
from fishpower.biomass.mcmc import McmcSettings
from fishpower.cli import COMMANDS, main

ROOT = Path(__file__).parent.parent
CONTENTS = ROOT / "docs" / "README.md"
TUTORIAL = CONTENTS.parent / "start" / "tutorial.md"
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
    monkeypatch.setattr("fishpower.report.html.document.html_of", lambda *args, **options: "")


@pytest.fixture
def short_chains(monkeypatch):
    """For examples that only have to run."""
    checked = McmcSettings.checked

    def shortened(sampler, chains, draws, warmup, thin):
        return checked(sampler, chains=chains, draws=min(draws, 300), warmup=min(warmup, 300), thin=thin)

    monkeypatch.setattr(McmcSettings, "checked", shortened)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_commands(script, capsys):
    lines = [line.strip() for line in script.replace("\\\n", " ").splitlines()]
    for line in lines:
        if line and not line.startswith(("#", *SET_UP)):
            program, *words = shlex.split(line, comments=True)
            assert program == "fishpower", line
            assert main(words) == 0, f"{line}\n{capsys.readouterr().err}"


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def prose_of(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def run_blocks(blocks, capsys):
    names = {"__name__": "docs"}
    for language, code in blocks:
        assert language in ("python", "sh", "text", "r"), f"this block is not run: {code}"
        if language == "python":
            exec(code, names)
        elif language == "sh":
            run_commands(code, capsys)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL], ids=name_of)
def test_the_code_of_a_page_runs(page, scratch, short_chains, capsys):
    if page == PAGES[0]:
        run_blocks(blocks_of(TUTORIAL)[:1], capsys)  # writes the README's logbook
    run_blocks(blocks_of(page), capsys)


def test_the_tutorial_finds_what_it_says(scratch, capsys):
    names = run_blocks(blocks_of(TUTORIAL), capsys)
    index, biomass = names["index"], names["biomass"]
    assert Path("hauls.csv").read_text().startswith(blocks_of(TUTORIAL)[1][1])
    assert "4 rows hold" in names["first_try"].summary()
    assert names["compared"].table["delta_aic"][0] == 0
    assert Path("hake/stock_synthesis.txt").read_text() == Path("stock_synthesis.txt").read_text()

    assert names["stock"].status_is_settled
    status, truth = names["stock"].status(), names["fishery"].truth
    rises = [series[-1] / series[0] for series in (index["nominal"], index["estimate"], biomass)]
    ratios = [(status[name][-1], truth[name][-1]) for name in ("B_over_BMSY", "u_over_uMSY")]
    for row in (rises, *ratios):
        assert "".join(f" {value:.1f} |" for value in row) in prose_of(TUTORIAL)
    assert (
        truth["B_over_BMSY"].is_between(status["B_over_BMSY_lower"], status["B_over_BMSY_upper"]).mean() > 0.9
    )
    last = names["decisions"].filter(year=2034)
    assert last["green"][0] > 0.9 and last["p_overfished"][-1] > 0.5


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_each_figure_is_drawn_by_one_page_that_shows_it():
    texts = [page.read_text(encoding="utf-8") for page in PAGES]
    for figure in (CONTENTS.parent / "figures").glob("*.png"):
        drawn = [f'savefig("{figure.name}"' in text and f"figures/{figure.name})" in text for text in texts]
        assert sum(drawn) == 1, figure.name


def test_the_contents_list_every_page():
    listed = CONTENTS.read_text(encoding="utf-8")
    pages = [page.relative_to(CONTENTS.parent).as_posix() for page in PAGES if page.name != "README.md"]
    assert [page for page in pages if f"({page})" not in listed] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_in_a_commands_help_runs(command, scratch, short_chains, capsys):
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
