"""Every code block of the README and the docs runs, as do the examples in the help and in the docstrings.

The blocks in R are run by test_from_r.py.
"""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import fishpower as fp
from fishpower.biomass.mcmc import McmcSettings
from fishpower.cli import COMMANDS, main

ROOT = Path(__file__).parent.parent
CONTENTS = ROOT / "docs" / "README.md"
TUTORIAL = CONTENTS.parent / "start" / "tutorial.md"
REAL_DATA = CONTENTS.parent / "start" / "real-data.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(CONTENTS.parent.rglob("*.md"))]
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


@pytest.mark.parametrize("page", [page for page in PAGES if page not in (TUTORIAL, REAL_DATA)], ids=name_of)
def test_the_code_of_a_page_runs(page, scratch, short_chains, capsys):
    if page == PAGES[0]:
        run_blocks(blocks_of(TUTORIAL)[:1], capsys)  # writes the logbook of the README's second example
    run_blocks(blocks_of(page), capsys)


def test_the_readmes_first_example_needs_no_file_and_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    _, example, (_, shown), *_ = blocks_of(PAGES[0])
    run_blocks([example], capsys)
    assert shown in capsys.readouterr().out
    assert "estimate" in shown and " se " in shown


def test_the_page_on_real_data_quotes_its_script():
    script = REAL_DATA.with_name("real_data.py").read_text(encoding="utf-8")
    assert [code for _, code in blocks_of(REAL_DATA) if code not in script] == []


def test_the_page_on_real_data_finds_what_it_says(reference, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["real_data.py", str(tmp_path)])
    found = SimpleNamespace(**runpy.run_path(str(REAL_DATA.with_name("real_data.py"))))
    assert len(list(tmp_path.glob("perch-*.png"))) == 3

    rows = pl.read_csv(found.path)
    perch = rows["ocean_perch_kg"]
    in_range = perch.filter(rows["depth_m"].is_between(100, 500)).sum() / perch.sum()
    last = found.index.row(-1, named=True)
    explained = dict(found.checks.terms()["term", "explained"].rows())
    overall = dict(found.checks.overall_influence()["term", "overall"].rows())
    terms = {"Depth": "spline(depth_m, 4)", "Latitude": "lat_band", "Month": "month", "Vessel": "vessel"}
    in_2005 = found.checks.influence().filter(year=2005, term=terms["Depth"])["influence"].item()
    vessel_sd = found.variances.filter(part="positive", term="vessel")["sd"].item()
    quoted = [
        f"{len(rows):,} tows by {rows['vessel'].n_unique()} vessels",
        f"{(perch == 0).mean():.0%} of the tows",
        f"{in_range:.1%} of the perch",
        f"{found.fit.n_obs:,} tows by {found.fit.n_vessels} vessels",
        f"{last['nominal'] - 1:.0%} higher in 2006",
        f"{last['estimate']:.2f} times that of 1996, with a 95% interval of {last['lower']:.2f} to "
        f"{last['upper']:.2f}",
        f"from {found.powers.min():.2f} to {found.powers.max():.2f}",
        f"standard deviation of {vessel_sd:.2f}",
        f"catch rates by {1 - in_2005:.0%}",
        f"alone, the index of 2006 is {found.rises['year']:.2f} times",
        *(
            f"| {name} | {explained[term]:.0%} | {found.rises[term]:.2f} | {overall[term]:.0%} |"
            for name, term in terms.items()
        ),
        *(
            "| {} | {:,.0f} | {:.1%} | {:.2f} | {:.2f} |".format(name, aic, trend, *found.errors[name])
            for name, aic, trend in found.compared.table["name", "delta_aic", "trend"].rows()
        ),
        *(
            "| {} to 2006 | {:z.1f}% | {:z.1f}% to {:z.1f}% |".format(year, *trend)
            for year, trend in found.trends.items()
        ),
    ]
    prose = " ".join(prose_of(REAL_DATA).split())
    assert [words for words in quoted if words not in prose] == []
    assert found.trends[1996][0] == pytest.approx(100 * found.compared.table["trend"][0])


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
    script = REAL_DATA.with_name("real_data.py").read_text(encoding="utf-8")
    texts[PAGES.index(REAL_DATA)] += script.replace("savefig(figures / ", "savefig(")
    for figure in (CONTENTS.parent / "figures").glob("*.png"):
        drawn = [f'savefig("{figure.name}"' in text and f"figures/{figure.name})" in text for text in texts]
        assert sum(drawn) == 1, figure.name


def test_the_contents_list_every_page():
    listed = CONTENTS.read_text(encoding="utf-8")
    pages = [page.relative_to(CONTENTS.parent).as_posix() for page in PAGES[2:] if page != CONTENTS]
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
