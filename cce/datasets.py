"""Two real data sets, and two simulated ones whose true coefficients are known.

data/README.md gives the sources, terms of use and columns.
"""

from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import whole_number
from cce.quantiles.grid import GridLike, as_grid, deciles, fraction_labels
from cce.quantiles.process import QuantileProcess

__all__ = [
    "icu_truth",
    "load_nhefs",
    "load_support",
    "section5_truth",
    "simulate_icu",
    "simulate_section5",
]


def __dir__() -> list[str]:
    return __all__


# These are the terms of the simulated ICU cohort's model.
_ICU_TERMS = ["Intercept", "charlson[T.severe]", "age", "sex[T.male]"]
# Each term's coefficient runs straight between these values at the levels 0, 0.1, ..., 0.9.
_ICU_AT_DECILES = np.array(
    [
        [0.08, 0.13, 0.16, 0.19, 0.23, 0.27, 0.31, 0.36, 0.44, 1.20],
        [0.02, 0.10, 0.14, 0.15, 0.16, 0.28, 0.42, 0.50, 0.78, 1.16],
        [0.000, 0.002, 0.005, 0.007, 0.010, 0.016, 0.024, 0.034, 0.056, 0.084],
        [0.00, 0.00, -0.01, -0.01, 0.00, 0.01, 0.02, 0.00, -0.06, -0.34],
    ]
).T
# At a level p above 0.9, each coefficient grows by its tail scale times -log(10 (1 - p)).
_ICU_TAIL_SCALES = np.array([6.18, 0.70, 0.016, -0.28])


def load_support() -> pd.DataFrame:
    """Load the 9,105 real hospital stays of the SUPPORT study.

    Knaus et al., Ann Intern Med 1995;122:191-203. Data obtained from hbiostat.org/data, courtesy
    of the Vanderbilt University Department of Biostatistics.

    Returns
    -------
    DataFrame
        los (days), comorbidities, age, sex, disease, cost, charges, hospital_death, followup (days)
        and death.

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.load_support().shape
    (9105, 10)
    """
    return _read("support.csv")


def load_nhefs() -> pd.DataFrame:
    """Load the real weight change from 1971 to 1982 of 1,629 smokers in NHEFS.

    National Center for Health Statistics, as prepared by Hernán and Robins for Causal Inference:
    What If.

    Returns
    -------
    DataFrame
        weight_change (kg; missing for 63), quit_smoking, age, sex, weight (kg), height (cm) and
        cigarettes (a day).

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.load_nhefs().shape
    (1629, 7)
    """
    return _read("nhefs.csv")


def simulate_icu(n: int = 31828, seed: int = 0) -> pd.DataFrame:
    """Simulate an ICU cohort, near the paper's Table 2. No row is a real patient.

    ``icu_truth`` gives the true coefficients of ``los ~ charlson + age + sex``.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int
        The same seed gives the same rows.

    Returns
    -------
    DataFrame
        los (days), charlson ("mild" or "severe"), age (years past 45, from 0 to 20) and sex.

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.simulate_icu(n=2).round(1)
       los charlson  age     sex
    0  2.2     mild    6    male
    1  0.7   severe    0  female
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n, 1)
    severe, age, male = rng.random(n) < 0.3, rng.integers(0, 21, n), rng.random(n) < 0.6
    level = rng.random(n)
    b = _icu_body()(level) + np.outer(np.maximum(-np.log(10 * (1 - level)), 0), _ICU_TAIL_SCALES)
    return _simulated(
        {
            "los": b[:, 0] + b[:, 1] * severe + b[:, 2] * age + b[:, 3] * male,
            "charlson": np.where(severe, "severe", "mild"),
            "age": age,
            "sex": np.where(male, "male", "female"),
        }
    )


def icu_truth(grid: GridLike = deciles) -> pd.DataFrame:
    """Return the true ``coef()`` of ``los ~ charlson + age + sex`` in ``simulate_icu``.

    Parameters
    ----------
    grid : sequence of proportions, int or str
        The fractions, as in ``cce``.

    Returns
    -------
    DataFrame
        Fractions down, and terms across.

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.icu_truth([0, 0.9, 1]).round(2)
              Intercept  charlson[T.severe]   age  sex[T.male]
    fraction
    0-90%          0.30                0.35  0.02        -0.02
    90-100%        7.38                1.86  0.10        -0.62
    """
    from cce.quantiles.integrals import components  # Imported late, since it loads scipy.

    edges = np.array(as_grid(grid))
    tail_mass = np.minimum(1 - edges, 0.1)
    # This is the integral of the tail's -log(10 (1 - p)) over the levels above each edge.
    tail_integral = tail_mass * (1 - np.log(10 * np.where(tail_mass > 0, tail_mass, 1)))
    parts = components(_icu_body(), edges) - np.outer(np.diff(tail_integral), _ICU_TAIL_SCALES)
    return _truth(parts, edges, _ICU_TERMS)


def simulate_section5(n: int = 300, seed: int = 0) -> pd.DataFrame:
    """Simulate the model of the paper's Section 5: y = 2x + (3 + z)e.

    x is chi-squared on 2 degrees of freedom, z is Bernoulli(1/2), and e is normal with mean 2 and
    standard deviation 2. ``section5_truth`` gives the true coefficients of ``y ~ x + z``.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int
        The same seed gives the same rows.

    Returns
    -------
    DataFrame
        y, x and z.

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.simulate_section5(n=2).round(1)
         y    x  z
    0  9.3  1.4  0
    1  6.9  2.0  0
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n, 1)
    x, z = rng.chisquare(2, n), rng.integers(0, 2, n)
    return _simulated({"y": 2 * x + (3 + z) * rng.normal(2, 2, n), "x": x, "z": z})


def section5_truth(grid: GridLike = deciles) -> pd.DataFrame:
    """Return the true ``coef()`` of ``y ~ x + z`` in ``simulate_section5``.

    Parameters
    ----------
    grid : sequence of proportions, int or str
        The fractions, as in ``cce``.

    Returns
    -------
    DataFrame
        Fractions down, and terms across.

    Examples
    --------
    >>> from cce import datasets
    >>> datasets.section5_truth(2).round(2)
              Intercept    x    z
    fraction
    0-50%          1.21  2.0  0.4
    50-100%       10.79  2.0  3.6
    """
    edges = np.array(as_grid(grid))
    normal = NormalDist()
    widths = np.diff(edges)
    density = np.array([normal.pdf(normal.inv_cdf(p)) if 0 < p < 1 else 0.0 for p in edges])
    error_components = 2 * widths - 2 * np.diff(density)
    return _truth(
        np.column_stack([3 * error_components, 2 * widths, error_components]),
        edges,
        ["Intercept", "x", "z"],
    )


def _simulated(columns: dict[str, Array]) -> pd.DataFrame:
    """Return the columns as a frame marked as simulated, so that tables fitted to it say so."""
    frame = pd.DataFrame(columns)
    frame.attrs["simulated"] = True
    return frame


def _icu_body() -> QuantileProcess:
    """Return the ICU cohort's quantile process without its tail, so flat above level 0.9."""
    return QuantileProcess(deciles, np.vstack([_ICU_AT_DECILES, _ICU_AT_DECILES[-1]]))


def _truth(parts: Array, edges: Array, terms: list[str]) -> pd.DataFrame:
    """Turn (K, q) true components into a frame of the K fractions' coefficients."""
    index = pd.Index(fraction_labels(edges.tolist()), name="fraction")
    return pd.DataFrame(parts / np.diff(edges)[:, None], index, terms)


def _read(name: str) -> pd.DataFrame:
    """Read the bundled CSV file of this name."""
    # The wheel carries the files inside the package; a checkout keeps its one copy beside it.
    package = Path(__file__).parent
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "data"
    return pd.read_csv(folder / name)
