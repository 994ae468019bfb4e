"""Build the manual's site: python docs/site/build.py FOLDER. A warning is an error.

The pages stay plain Markdown. They are copied beside the pages that are made here, which are the site's
contents, the API reference and the commands' flags. The contents follow the tables of docs/README.md.
"""

import contextlib
import inspect
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from sphinx.cmd.build import main as sphinx_build

import fishpower
from fishpower import cli

SITE = Path(__file__).parent
DOCS = SITE.parent
ROOT = DOCS.parent
# The docstring of this class promises its attributes alone.
WITHOUT_METHODS = {"fishpower.Source"}


def toctree(pages: list[str], caption: str = "", *, hidden: bool = False) -> str:
    options = [":maxdepth: 1"]
    if caption:
        options.append(f":caption: {caption}")
    if hidden:
        options.append(":hidden:")
    return "\n".join(["```{toctree}", *options, "", *pages, "```", ""])


def contents() -> str:
    """Return the site's navigation, with a part for each section of the manual's contents."""
    trees = [toctree(["Contents <docs/README>"], hidden=True)]
    for section in (DOCS / "README.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        pages = [
            f"{title} <{os.path.normpath(f'docs/{path}').replace(os.sep, '/')}>" for title, path in links
        ]
        trees.append(toctree(pages, section.partition("\n")[0], hidden=True))
    trees.append(toctree(["api/index", "commands/index"], "Every name and flag", hidden=True))
    return "\n".join(trees)


def public_names(module: ModuleType) -> Iterator[tuple[str, object]]:
    for name in sorted(dir(module) if module is fishpower.report else module.__all__, key=str.lower):
        yield name, getattr(module, name)


def write_api(folder: Path) -> None:
    """Write a page for each function and class, and one that lists them by module."""
    folder.mkdir()
    modules = [fishpower, *(value for _, value in public_names(fishpower) if inspect.ismodule(value))]
    index = ["API reference", "=" * 13, "", "The examples assume ``import fishpower as fp``.", ""]
    for module in modules:
        members = {name: value for name, value in public_names(module) if not inspect.ismodule(value)}
        index += [
            module.__name__,
            "-" * len(module.__name__),
            "",
            f".. currentmodule:: {module.__name__}",
            "",
        ]
        index += [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in members), ""]
        index += [".. toctree::", "   :hidden:", ""]
        for name, value in members.items():
            # A class and a function may differ only in case, which some file systems ignore.
            page = f"{module.__name__}.{name}{'-class' if inspect.isclass(value) else ''}"
            index.append(f"   {page}")
            (folder / f"{page}.rst").write_text(api_page(module.__name__, name, value), encoding="utf-8")
        index.append("")
    (folder / "index.rst").write_text("\n".join(index), encoding="utf-8")


def api_page(module: str, name: str, value: object) -> str:
    title = f"{module.replace('fishpower', 'fp')}.{name}"
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(value):
        return "\n".join([*lines, f".. autofunction:: {name}", ""])
    lines.append(f".. autoclass:: {name}")
    if f"{module}.{name}" not in WITHOUT_METHODS:
        lines += ["   :members:", "   :inherited-members: BaseException, str, tuple"]
    return "\n".join([*lines, ""])


def write_commands(folder: Path) -> None:
    """Write each command's help as a page."""
    folder.mkdir()
    os.environ["COLUMNS"] = "92"
    for name in cli.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as help_text:
            cli.main([name, "--help"])
        page = f"# fishpower {name}\n\n```text\n{help_text.getvalue()}```\n"
        (folder / f"{name}.md").write_text(page, encoding="utf-8")
    rows = [
        f"| [{name}]({name}.md) | {purpose[0].upper()}{purpose[1:]} |"
        for name, purpose in cli.COMMANDS.items()
    ]
    table = "\n".join(["| `fishpower` | Does |", "|---|---|", *rows])
    index = f"# Commands\n\n{table}\n\n{toctree(list(cli.COMMANDS), hidden=True)}"
    (folder / "index.md").write_text(index, encoding="utf-8")


def build(site: Path) -> int:
    with tempfile.TemporaryDirectory() as temporary:
        source = Path(temporary, "source")
        shutil.copytree(DOCS, source / "docs", ignore=shutil.ignore_patterns("site", "__pycache__"))
        shutil.copy(ROOT / "CONTRIBUTING.md", source)
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        (source / "README.md").write_text(f"{readme}\n{contents()}", encoding="utf-8")
        write_api(source / "api")
        write_commands(source / "commands")
        options = ["--fail-on-warning", "--quiet", "--jobs", "auto", "--conf-dir", str(SITE)]
        status = sphinx_build([*options, "--doctree-dir", f"{temporary}/trees", str(source), str(site)])
    if status == 0:
        shutil.copy(site / "README.html", site / "index.html")
        print(f"The manual starts at {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1])))
