import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cce import CvxpyBackend, datasets
from tests.helpers import REFERENCE

os.environ["MPLBACKEND"] = "Agg"
os.environ["COLUMNS"] = "100"  # tables wrap to the terminal
collect_ignore = ["reference/feols.py", "reference/events.py"]  # scripts, which need pyfixest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        plt.close("all")


@pytest.fixture
def stays():
    """A simulated frame with a continuous outcome."""
    rng, n = np.random.default_rng(11), 307
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 90, n),
            "k": rng.integers(1, 6, n),
            "x": rng.normal(size=n),
            "sex": rng.choice(["female", "male"], n),
            "ward": rng.choice(["a", "b", "c"], n),
            "urgent": rng.random(n) < 0.4,
            "w": rng.uniform(0.5, 3, n),
            "hospital": rng.integers(0, 40, n),
        }
    )
    noise = rng.lognormal(0, 0.6, n) * (1 + (frame.sex == "male") / 2)
    return frame.assign(y=2 + frame.age / 30 + frame.x / 3 + noise)


@pytest.fixture(params=["exact", "trapezoid", "cvxpy"])
def backend(request):
    """Each built-in backend; cvxpy with a coarse step, for speed."""
    return CvxpyBackend(step=0.05) if request.param == "cvxpy" else request.param


@pytest.fixture
def no_floor(monkeypatch):
    """Without the projection's variance floor, which an outside formula does not have."""
    monkeypatch.setattr("cce.projection.estimator.variance_floor", lambda *_: [])


@pytest.fixture
def support():
    return datasets.load_support()


@pytest.fixture
def reference():
    """Reads the files that reference/quantreg.R writes."""
    return lambda name: pd.read_csv(REFERENCE / f"{name}.csv")


@pytest.fixture
def external():
    """Reads real data that cannot be redistributed."""
    if not os.environ.get("CCE_EXTERNAL_DATA"):
        pytest.skip("CCE_EXTERNAL_DATA is unset")
    return lambda name: pd.read_csv(Path(os.environ["CCE_EXTERNAL_DATA"]) / name)
