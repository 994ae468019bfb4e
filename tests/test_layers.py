"""Imports run downwards only, with no cycle, counting those inside functions."""

import ast
import functools
import graphlib
from pathlib import Path

import fishpower

PACKAGE = Path(fishpower.__file__).parent
# From the top. The private modules at the root, such as _errors, lie under all of these.
LAYERS = [
    "__main__",
    "cli",
    "report",
    "export",
    "power",
    "trips",
    "pooling",
    "survey",
    "hermite",
    "biomass",
    "landings",
    "model",
    "logbook",
    "tables",
    "linear",
    "_core",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py*")
    if path.suffix in (".py", ".pyi")
}
del MODULES["__init__"]  # the front door, which loads every name lazily


@functools.cache
def imported_by(module):
    return list(imports_in(module))


def imports_in(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            if name == "fishpower":
                assert module.startswith("cli"), f"{module} imports the whole package"
            elif name.startswith("fishpower."):
                inner = name.removeprefix("fishpower.")
                yield from [own for own in (inner, inner.rpartition(".")[0]) if own in MODULES][:1]


def depth(module):
    layer = module.partition(".")[0]
    assert layer in LAYERS or layer.startswith("_"), f"{layer} has no place among the layers"
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_no_module_imports_from_a_layer_above():
    edges = [(module, other) for module in MODULES for other in imported_by(module)]
    assert len(edges) > len(MODULES)
    assert [(module, other) for module, other in edges if depth(other) < depth(module)] == []


def test_there_is_no_cycle():
    graph = {module: set(imported_by(module)) - {module} for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_every_kernel_has_a_stub():
    def kernels(*suffixes):
        paths = (path for path in (PACKAGE / "_core").rglob("*") if path.suffix in suffixes)
        return {path.with_name(path.name.partition(".")[0]) for path in paths}

    assert kernels(".so", ".pyd") - {PACKAGE / "_core" / "_shared"} == kernels(".pyi")
    assert (PACKAGE / "py.typed").exists()
