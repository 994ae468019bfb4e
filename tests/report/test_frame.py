"""The report's page, style and delivery, and the display of results."""

import argparse
import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fishpower as fp
from fishpower._result import format_cell
from fishpower.cli._output import deliver
from fishpower.power.trips import simulate_trips
from fishpower.report.draw import mpl
from fishpower.report.draw.chart import Chart, Panel
from fishpower.report.html.page import Page

AWKWARD = ["<script>alert(1)</script>", r"$\nonsense{$", "_a & b", "漁船\x1b[2J"]


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def result():
    rows = simulate_trips(vessels=4, strata=3, years=2, trips=60, rng=1).logbook
    names = {f"V{k + 1}": name for k, name in enumerate(AWKWARD)}
    return fp.fit_trips(rows.with_columns(pl.col("vessel").replace(names)), stratum=["stratum"], scale="log")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_report_is_self_contained_and_keeps_labels_as_text(result, tmp_path):
    fp.report.write(result, tmp_path / "report.html")
    page = Parsed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("img") == 4
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:image/", "data:text/csv")) for link in page.links)
    assert all(label in page.text for label in [*AWKWARD[:3], r"漁船\x1b[2J"])
    assert "x 6>, stratum=['stratum'], scale='log')" in page.text


def test_the_notebook_display_keeps_labels_as_text(result):
    shown = Parsed(result._repr_html_())
    assert "script" not in shown.tags
    assert AWKWARD[0] in shown.text
    assert result.summary() in shown.text


def test_every_block_is_escaped_and_long_tables_are_cut():
    text = AWKWARD[0]
    page = Page(text, text)
    page.section(text, text)
    page.warning(text)
    page.finding(text)
    page.facts({text: text})
    page.table(pl.DataFrame({text: range(20_000)}).to_pandas(), text, max_rows=5)
    parsed = Parsed(page.html())
    assert "script" not in parsed.tags
    assert parsed.tags.count("td") == 5
    assert "The first 5 of 20,000 rows" in parsed.text


def test_a_failed_report_leaves_the_earlier_one(result, tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(Page, "html", lambda self: 1 / 0)
    monkeypatch.setattr(Page, "figure", lambda *_: None)
    with pytest.raises(ZeroDivisionError):
        fp.report.write(result, tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_many_points_are_drawn_as_few_and_keep_their_extremes():
    values = np.random.default_rng(0).normal(2, 3, 200_000)
    panels = Panel(), Panel(), Panel()
    panels[0].qq(np.append(values, np.nan))
    panels[1].histogram(values)
    panels[2].scatter(values, values[::-1])
    qq, histogram, scatter = mpl.figure_of(Chart([panels])).axes
    x, y = qq.lines[0].get_data()
    assert len(y) < 2000
    assert (y[0], y[-1]) == (values.min(), values.max())
    assert_allclose(y[abs(x) < 2], 2 + 3 * x[abs(x) < 2], atol=0.06)
    heights, edges, _ = histogram.patches[0].get_data()
    assert_allclose(heights, np.histogram(values, edges, density=True)[0], atol=1e-4)
    assert scatter.collections[0].get_array().sum() == len(values)


def test_a_plot_shows_the_tables_numbers(result):
    points = fp.report.plot_trip_powers(result, reference=AWKWARD[0]).axes[0].lines[0]
    assert_allclose(points.get_ydata(), result.powers(AWKWARD[0])["estimate"].sort())


def test_a_tiny_p_value_is_not_shown_as_zero():
    assert [format_cell(p, "p") for p in (0.0, 3e-9, 0.25)] == ["<1e-300", "3.000e-09", "0.2500"]
    assert format_cell(0.0, "se") == "0.0000"


def test_without_the_extra_tables_are_still_written(result, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    args = argparse.Namespace(out=tmp_path, words=["trips", "my trips.csv"])
    assert deliver(args, {"summary.json": {}}, result) == ["summary.json"]
    assert json.loads((tmp_path / "summary.json").read_text()) == {
        "command": "fishpower trips 'my trips.csv'"
    }
    assert 'pip install ".[plot]"' in capsys.readouterr().err
    with pytest.raises(ImportError, match="clone"):
        fp.report.write(result, tmp_path / "report.html")


def test_an_input_is_never_overwritten(result, tmp_path):
    (tmp_path / "index.csv").write_text("mine")
    with pytest.raises(fp.InputError, match="would replace an input"):
        deliver(
            argparse.Namespace(out=tmp_path), {"index.csv": "new"}, result, [None, [tmp_path / "index.csv"]]
        )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_editors_are_shown_the_same_modules_of_plots_that_load_on_first_use():
    shown = re.findall(r"from (\S+) import \*", Path(fp.report.__file__).read_text())
    assert set(shown) == {modules.plots for modules in fp.report.document.REPORTS.values()}


def test_no_plotting_library_loads_until_a_plot_is_asked_for_and_pyplot_never():
    code = """if True:
        import sys, fishpower as fp, fishpower.cli.trips
        fp.report.write, fp.fit_trips, fp.export
        assert "matplotlib" not in sys.modules and "jinja2" not in sys.modules
        fp.report.document.html_of(fp.fit(fp.simulate_fleet(hauls=500, rng=1).logbook, year="year"))
        assert "matplotlib" not in sys.modules
        fp.report.plot_trip_index
        assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_doubt_about_a_table_reaches_the_page(tmp_path):
    fit = fp.fit_trips(simulate_trips(vessels=20, strata=2, trips=50, rng=1).logbook)
    with pytest.warns(fp.FishpowerWarning, match="fewer than 5 trips"):
        deliver(argparse.Namespace(out=tmp_path), {}, fit, options={"vessel": {"se": "robust"}})
    assert "too small for a vessel with fewer than 5 trips" in (tmp_path / "report.html").read_text()
