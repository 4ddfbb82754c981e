"""What each use of numba's internals is worth: the package is run with one at a time taken out.

python -m benchmarks.speed.compilation
"""

import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.harness.report import record

ROUNDS = 2
# Each edits the options before any kernel is defined.
VARIANTS = {
    "nothing": "",
    "compact code, each helper optimised once": "del OPTIONS['pipeline_class']",
    "passing by reference": "module.by_reference = numba.njit(lambda x: x, **OPTIONS)",
    "no wrappers or rewrites": "del OPTIONS['no_rewrites'], OPTIONS['no_cfunc_wrapper']; "
    "HELPER_OPTIONS.clear()",
    "all of them (plain `njit`)": "sys.modules[name] = None",
}
SCRIPT = """
import sys, time, types, numba
name = "cce.simplex.compiled.internals"
module = sys.modules[name] = types.ModuleType(name)
exec(open("cce/simplex/compiled/internals.py").read(), vars(module))
OPTIONS, HELPER_OPTIONS = module.OPTIONS, module.HELPER_OPTIONS
{edit}
from benchmarks.populations.workloads import simulate
from cce import cce
def seconds(model):
    start = time.process_time()
    cce(*model, n_jobs=1)
    return time.process_time() - start
first, model = seconds(simulate(1000, 4)), simulate(100_000, 10)
print(first, min(seconds(model) for _ in range(5)))
"""


def measure(edit):
    with tempfile.TemporaryDirectory() as empty:
        command, env = [sys.executable, "-c", SCRIPT.format(edit=edit)], {"NUMBA_CACHE_DIR": empty}
        return np.array(subprocess.check_output(command, env=os.environ | env).split(), float)


if __name__ == "__main__":
    rounds = [[measure(edit) for edit in VARIANTS.values()] for _ in range(ROUNDS)]
    print(np.round(rounds, 2))
    times = dict(zip(VARIANTS, np.min(rounds, axis=0), strict=True))
    rows = [[name, *(f"{x:.2f}" for x in each / times["nothing"])] for name, each in times.items()]
    record("compilation", rows, ["taken out", "first compile", "fit"])
