"""Check that another build of the kernels gives the installed build's indices, and print its speed.

python .ci/same_index.py FOLDER    # which holds the other copy of the package
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

FITS = """
import json, sys, time, warnings
import fishpower as fp

warnings.simplefilter("ignore")
fp.simulate_fleet(vessels=400, hauls=300_000, zero_share=0.3, rng=1).logbook.write_csv("logbook.csv")
models = {
    "lognormal": {},
    "tweedie": {"family": "tweedie"},
    "delta, random": {"family": "delta-lognormal", "random": [("year", "area")]},
}
found = {"package": fp.__file__}
for name, options in models.items():
    seconds = []
    for _ in range(2):
        start = time.process_time()
        index = fp.fit("logbook.csv", year="year", threads=1, **options).index()
        seconds.append(time.process_time() - start)
    found[name] = [min(seconds), index["log_effect"].to_list(), index["se"].to_list()]
json.dump(found, sys.stdout)
"""


def fits(path: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": path}
        run = subprocess.run(
            [sys.executable, "-c", FITS], cwd=folder, env=environment, stdout=subprocess.PIPE, check=True
        )
    return json.loads(run.stdout)


usual = fits("")
other = fits(os.path.abspath(sys.argv[1]))
if usual.pop("package") == other.pop("package"):
    sys.exit(f"{sys.argv[1]} holds no other copy of the package")
for model, (seconds, *expected) in usual.items():
    other_seconds, *answer = other[model]
    np.testing.assert_allclose(answer, expected, rtol=0, atol=1e-8, err_msg=model)
    print(f"{model}: the same index and errors, at {seconds / other_seconds:.0%} of the speed on one thread")
