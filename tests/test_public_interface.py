"""The public names, signatures and flags, pinned: programs written against them must keep working.

A line may be added to data/public_interface.txt, or gain an option with a default; none may be removed.
`python tests/test_public_interface.py` prints today's list.
"""

import argparse
import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import fishpower as fp
from fishpower.cli import COMMANDS
from fishpower.cli._flags import add_flags

PINNED = Path(__file__).parent / "data" / "public_interface.txt"
# The docstrings of these classes promise only some members. The rest serve the package itself.
PARTLY_PUBLIC = {"fp.Source": {"columns", "name", "notes", "paths"}}


def signature(function):
    whole = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("fishpower")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*fields, *(member for base in own for member in vars(base))}):
        if not member.startswith("_") and member in PARTLY_PUBLIC.get(name, {member}):
            value = getattr(kind, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}{signature(value) if is_method else ''}"


def exported(prefix="fp", module=fp):
    for name in sorted(dir(module) if module is fp.report else module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(f"{prefix}.{name}", value)
        else:
            yield f"{prefix}.{name}", value


def interface():
    for name, value in exported():
        if inspect.isclass(value):
            yield name
            yield from members(name, value)
        else:
            yield name + signature(value)
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        add_flags(parser, importlib.import_module(f"fishpower.cli.{command}").FLAGS)
        flags = (flag for action in parser._actions for flag in action.option_strings)
        yield " ".join(["fishpower", command, *sorted(flags)])


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    words = set(
        re.findall(r"\w+", (Path(__file__).parent.parent / "docs/reference/interface.md").read_text("utf-8"))
    )
    assert [name for name, value in exported() if not value.__doc__ or name.split(".")[-1] not in words] == []


def test_every_help_appears_without_loading_a_numerical_library():
    program = (
        "import sys; from fishpower.cli import COMMANDS, main\n"
        "assert not any(main([*words, '--help']) for words in [[], *([name] for name in COMMANDS)])\n"
        "assert not {'numpy', 'scipy', 'polars', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert shown.count("examples:") == len(COMMANDS) + 1


if __name__ == "__main__":
    print(*interface(), sep="\n")
