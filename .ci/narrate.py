"""Run a pip command and show a line for each step. The rest goes to a log, whose end is shown on failure.

python .ci/narrate.py LOG COMMAND...
"""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

STEPS = {
    r"^Collecting ([\w.-]+)": "fetching {}",
    r"Installing build dependencies: started": "fetching the build tools",
    r"\[ *(\d+/\d+)\] Cythonizing (\S+)": "translating to C, {}: {}",
    r"building 'fishpower\._core\.(\S+)' extension": "compiling {}",
    r"^Installing collected packages": "installing",
}
LINES_SHOWN_ON_FAILURE = 60


def main(log: str, *command: str) -> int:
    start, lines = time.monotonic(), []
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
    ) as pip:
        for line in pip.stdout:
            lines.append(line)
            for pattern, step in STEPS.items():
                if found := re.search(pattern, line):
                    print(f"  {time.monotonic() - start:4.0f} s  {step.format(*found.groups())}", flush=True)
    Path(log).write_text("".join(lines), encoding="utf-8")
    if pip.returncode:
        print(
            *lines[-LINES_SHOWN_ON_FAILURE:], f"That failed. The whole log is {log}", sep="", file=sys.stderr
        )
    return pip.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
