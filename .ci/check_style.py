"""Check the house style that ruff cannot: names, docstrings of classes, and numpydoc of the public names.

python .ci/check_style.py [PREFIX ...]

With prefixes, such as fishpower/tables, only the faults under them are shown.
"""

import ast
import importlib
import inspect
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from numpydoc.validate import validate

ROOT = Path(__file__).resolve().parent.parent
MAX_FILES_IN_A_FOLDER = 22
# `own` as a name or a part of one, but not the adjective of "a vessel's own rows".
BANNED_NAME = re.compile(r"(^|_)own(_|$)")
KERNEL_COMMENT = re.compile(r'""".*?"""|/\*.*?\*/|//[^\n]*|# [^\n]*', re.DOTALL)
# Sections that are unknown or out of order, and parameters or results that are missing or not described.
NUMPYDOC_CHECKS = {
    "GL06",
    "GL07",
    "GL08",
    "SS01",
    "PR01",
    "PR02",
    "PR03",
    "PR04",
    "PR07",
    "PR10",
    "RT01",
    "RT03",
}
PUBLIC_MODULES = [
    "fishpower",
    *(f"fishpower.{name}" for name in ["biomass", "export", "hermite", "landings", "report", "survey"]),
]

Fault = tuple[Path, int, str]


def names_in(node: ast.AST) -> Iterator[str]:
    for field in ("id", "arg", "attr", "name"):
        if isinstance(name := getattr(node, field, None), str):
            yield name


def python_faults() -> Iterator[Fault]:
    classes = defaultdict(list)
    for path in sorted(path for path in (ROOT / "fishpower").rglob("*") if path.suffix in (".py", ".pyi")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for name in filter(BANNED_NAME.search, names_in(node)):
                yield path, node.lineno, f"{name!r} does not say what it is"
            if isinstance(node, ast.ClassDef):
                classes[node.name].append((path, node.lineno))
                if path.suffix == ".py" and not ast.get_docstring(node):
                    yield path, node.lineno, f"class {node.name} does not say what it holds"
            if (
                isinstance(node, ast.Assign)
                and isinstance(node.targets[0], ast.Tuple)
                and isinstance(node.value, ast.Tuple)
            ):
                yield path, node.lineno, "assign one thing a line"
    for name, places in classes.items():
        for path, line in places if len(places) > 1 else ():
            yield path, line, f"{len(places)} classes are called {name}"


def kernel_faults() -> Iterator[Fault]:
    for path in sorted(path for path in (ROOT / "_core").rglob("*") if path.suffix in (".pyx", ".pxi", ".h")):
        code = KERNEL_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), path.read_text(encoding="utf-8"))
        for number, line in enumerate(code.splitlines(), 1):
            for name in filter(BANNED_NAME.search, re.findall(r"\w+", line)):
                yield path, number, f"{name!r} does not say what it is"


def folder_faults() -> Iterator[Fault]:
    for marker in (ROOT / "fishpower").rglob("__init__.py"):
        if (count := len(list(marker.parent.glob("*.py")))) > MAX_FILES_IN_A_FOLDER:
            yield marker, 1, f"this folder has {count} files"


def is_method(value: object) -> bool:
    return inspect.isfunction(value) or inspect.ismethod(value)


def public_callables() -> Iterator[tuple[str, object]]:
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in {*module.__all__, *(name for name in dir(module) if name.startswith("plot_"))}:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield f"{module.__name__}.{name}", value
            elif inspect.isclass(value):
                for method_name, method in inspect.getmembers(value, is_method):
                    if (
                        not method_name.startswith("_")
                        and getattr(method, "__module__", None)
                        and method.__module__.startswith("fishpower")
                    ):
                        yield f"{module.__name__}.{name}.{method_name}", method


def docstring_faults() -> Iterator[Fault]:
    for name, function in public_callables():
        code = inspect.unwrap(function).__code__
        for check, message in validate(name)["errors"]:
            if check in NUMPYDOC_CHECKS:
                yield Path(code.co_filename), code.co_firstlineno, f"{name}: {check} {message}"


def main(prefixes: list[str]) -> int:
    sys.path.insert(0, str(ROOT))
    faults = {*python_faults(), *kernel_faults(), *folder_faults(), *docstring_faults()}
    lines = [f"{path.relative_to(ROOT).as_posix()}:{line}: {text}" for path, line, text in sorted(faults)]
    shown = [line for line in lines if line.startswith(tuple(prefixes or [""]))]
    print(*shown, f"{len(shown)} faults of style", sep="\n")
    return 1 if shown else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
