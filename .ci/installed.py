"""Check an installed fishpower from an empty folder. The argument is `bare` or `extras`."""

import importlib
import importlib.util
import os
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl

import fishpower as fp
from fishpower.cli import COMMANDS

EXTRAS = ("matplotlib", "jinja2", "pandas", "pyarrow", "rdata", "pyreadstat", "dask")


def run(*words: object, status: int = 0) -> str:
    """Run the installed command in a process of its own, and return its standard error."""
    program = Path(sys.executable).with_name("fishpower")
    done = subprocess.run([program, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status and "Traceback" not in done.stderr, f"{words}\n{done.stderr}"
    return done.stderr


def check_package(has_extras: bool) -> None:
    package = Path(fp.__file__).parent
    assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
    stubs = list((package / "_core").glob("*/*.pyi"))
    assert stubs and not importlib.util.find_spec("_core")
    for stub in stubs:
        importlib.import_module(f"fishpower._core.{stub.parent.name}.{stub.stem}")
    assert [name for name in EXTRAS if bool(importlib.util.find_spec(name)) != has_extras] == []


def check_examples(has_extras: bool) -> None:
    run("demo", "--out", "demo-output")
    for name in COMMANDS:
        example = importlib.import_module(f"fishpower.cli.{name}").EXAMPLE
        for line in example.replace("\\\n", " ").splitlines():
            run(*(words := shlex.split(line)[1:]))
            if "--out" in words and (out := Path(words[words.index("--out") + 1])).is_dir():
                assert any(out.rglob("*.html")) == (has_extras and "--no-report" not in words), line


def check_formats(has_extras: bool) -> None:
    logbook = pl.read_csv("demo-output/logbook.csv").head(3000)
    logbook.write_parquet("logbook.parquet")
    run("fit", "logbook.parquet")
    if has_extras:
        import dask.dataframe
        import pyreadstat
        import rdata

        table = logbook.select("vessel", "stratum", "catch", "effort").to_pandas()
        pyreadstat.write_sav(table, "logbook.sav")
        rdata.write_rds("logbook.rds", table.astype({"vessel": object, "stratum": object}))
        run("fit", "logbook.sav")
        run("fit", "logbook.rds")
        assert fp.fit(dask.dataframe.from_pandas(table, npartitions=2)).rank == fp.fit(table).rank
    else:
        Path("logbook.rds").write_bytes(b"X\n\0\0\0\x03")
        assert "fishpower[formats]" in run("fit", "logbook.rds", status=2)
    real = Path(os.environ.get("FISHPOWER_REFERENCE", ""), "data", "norway_redfish_hauls.csv")
    if real.is_file():
        run(
            "fit",
            real,
            "--catch",
            "redfish_kg",
            "--effort",
            "duration_min",
            "--year",
            "year",
            "--out",
            "real",
        )
        assert Path("real/index.csv").stat().st_size


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    for check in (check_package, check_examples, check_formats):
        check(sys.argv[1] == "extras")
