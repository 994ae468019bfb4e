"""Redraw the manual's figures by running the code of the pages that save them: make figures."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import fishpower as fp
from fishpower.cli import main

FIGURES = Path(__file__).resolve().parent


def redraw(page: Path) -> list[str]:
    """Run a page in the current folder, and keep the figures that it both saves and shows."""
    text = page.read_text(encoding="utf-8")
    names = [name for name in re.findall(r'savefig\("(.+?)"', text) if f"figures/{name})" in text]
    if names:
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), {})
    for name in names:
        shutil.copyfile(name, FIGURES / name)
    return names


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FishpowerWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()):
            main(["demo", "--out", "demo-output"])
            drawn = [name for page in sorted(FIGURES.parent.rglob("*.md")) for name in redraw(page)]
        print("Redrew", ", ".join(drawn))
    if os.environ.get("FISHPOWER_REFERENCE"):
        script = FIGURES.parent / "start" / "real_data.py"
        subprocess.run([sys.executable, script, FIGURES], check=True, stdout=subprocess.DEVNULL)
        print("Redrew the figures of real-data.md")
    else:
        print("Left the figures of real-data.md, which need FISHPOWER_REFERENCE")
