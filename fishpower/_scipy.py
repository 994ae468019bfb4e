"""scipy's compiled routines, without the third of a second that its packages take to import.

    from fishpower._scipy import lapack, ndtri

scipy.linalg and scipy.special spend that time on support for other array libraries, which fishpower does not
use. A process that is fishpower's own calls `load_compiled` first. In any other, and wherever that fails,
these names come from the ordinary imports.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

_COMPILED = {"scipy.linalg": ("cython_blas", "cython_lapack", "_flapack"), "scipy.special": ("_ufuncs",)}


def __getattr__(name: str) -> Any:
    """Return the module of LAPACK's routines, or a function of scipy.special."""
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "lapack":
        is_bare = "scipy.linalg._flapack" in sys.modules and "scipy.linalg" not in sys.modules
        return import_module("scipy.linalg._flapack" if is_bare else "scipy.linalg.lapack")
    compiled = getattr(sys.modules.get("scipy.special._ufuncs"), name, None)
    return compiled or getattr(import_module("scipy.special"), name)


def load_compiled() -> None:
    """Import the compiled modules and not their packages. Call it before any other thread starts."""
    for package, names in _COMPILED.items():
        if package in sys.modules or (spec := find_spec(package)) is None:
            continue
        sys.modules[package] = bare = module_from_spec(spec)
        try:
            # These modules are laid out as scipy sees fit, so any failure just means the ordinary import.
            with suppress(Exception):
                for name in names:
                    import_module(f"{package}.{name}")
        finally:
            del sys.modules[package]
            sys.meta_path.insert(0, _Resumed(bare))


class _Resumed:
    """Lets a later import of a package fill the bare module, of which its loaded modules are attributes."""

    def __init__(self, bare: ModuleType) -> None:
        self._bare, self._name = bare, bare.__name__

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != self._name or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        spec.loader.create_module = lambda _: self._bare  # type: ignore[union-attr, method-assign]
        return spec
