"""A program written against a release keeps working. reference/release.py records each one."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.conftest import REFERENCE
from tests.reference.release import surface


@pytest.fixture(scope="module")
def now():
    return surface()


@pytest.fixture(params=sorted(REFERENCE.glob("release_*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_and_argument_is_kept(now, released):
    for holder, members in released["names"].items():
        for name, old in members.items():
            new = now["names"][holder][name]
            if name == "Replicates":  # "fay" took rho = 0 unasked, which CHANGELOG.md names
                old = [[*a[:2], "None"] if a[0] == "rho" else a for a in old]
            positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, (holder, name)
            assert all(argument in new for argument in old), (holder, name)
            assert all("empty" not in added[2] for added in new if added not in old), (holder, name)


def test_every_column_is_kept_in_its_place(now, released):
    for name, (index, columns) in released["columns"].items():
        assert now["columns"][name][0] == index
        assert now["columns"][name][1][: len(columns)] == columns, name


def test_estimates_are_unchanged(now, released):
    for name, values in released["estimates"].items():
        assert_allclose(now["estimates"][name], values, rtol=1e-7, atol=1e-9, err_msg=name)


DRAWN = "(std_error|conf_low|conf_high|statistic|p_value)"
# The results that CHANGELOG.md names as corrected, as "design: result: column".
CORRECTED = [
    # Where the sandwich holds, it takes the place of refits.
    r"(plain|weights|counts|clusters|survey|transform|pooled): "
    rf"(rearranged|contributions|population|standardized).*: ({DRAWN}|df)",
    rf"transform: predictions: ({DRAWN}|df)",
    r"(pooled.*|bootstrap|drawn replicates|ties|panel|censored): test: p_value",
    r".*: contributions: conf_(low|high)",
    r"panel: (?!least squares: (Estimate|SE|t)$).*",
    # Clusters' draws no longer follow their labels, which is like another seed.
    rf"trapezoid, clusters: (rearranged|contributions|population|standardized).*: {DRAWN}",
]
# These draws are computed roughly. In 0.2.0 they moved with the order of the rows, by up to
# this share of a standard error.
ROUGH, ROUGHNESS = r".*: population.*: (std_error|df|conf_low|conf_high)", 1e-3


def test_errors_and_limits_are_unchanged_for_each_design(now, released):
    for key, columns in released.get("numbers", {}).items():
        for column, values in columns.items():
            name, found = f"{key}: {column}", now["numbers"][key][column]
            if any(re.fullmatch(pattern, name) for pattern in CORRECTED):
                continue
            errors = np.nan_to_num(columns.get("std_error", 0)).max()
            slack = ROUGHNESS * errors if re.fullmatch(ROUGH, name) else 1e-8
            assert_allclose(found, values, rtol=1e-6, atol=slack, err_msg=name)
