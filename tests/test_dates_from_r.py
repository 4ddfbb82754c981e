"""R's dates and times keep their meaning on the way to Python."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT, has_reticulate


@pytest.mark.slow
def test_dates_and_times_from_r(tmp_path):
    if not (os.environ.get("CCE_NEEDS_R") or has_reticulate()):
        pytest.skip("it needs R with reticulate")
    env = os.environ | {"RETICULATE_PYTHON": sys.executable}
    command = ["Rscript", str(ROOT / "tests/dates_from_r.R")]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
