"""A program written against a release keeps working. reference/release.py records each one."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import REFERENCE
from tests.reference.release import surface

pytestmark = pytest.mark.slow
PINS = {
    path.stem.removeprefix("release_"): json.loads(path.read_text())
    for path in sorted(REFERENCE.glob("release_*.json"))
}
# A printed column that CHANGELOG.md names as replaced. Its numbers are still in tidy().
REPLACED = {"Change in contribution (points)": "Share of difference (%)"}


@pytest.fixture(scope="module")
def now():
    return surface()


@pytest.fixture(params=PINS)
def version(request):
    return request.param


@pytest.fixture
def released(version):
    return PINS[version]


def test_every_name_and_argument_is_kept(now, released, version):
    for holder, members in released["names"].items():
        for name, old in members.items():
            new = now["names"][holder][name]
            if (version, name) == ("0.2.0", "Replicates"):  # "fay" took rho = 0 unasked
                old = [[*a[:2], "None"] if a[0] == "rho" else a for a in old]
            positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, (holder, name)
            assert all(argument in new for argument in old), (holder, name)
            assert all("empty" not in added[2] for added in new if added not in old), (holder, name)


def test_every_column_is_kept_in_its_place(now, released):
    for name, (index, columns) in released["columns"].items():
        assert now["columns"][name][0] == index
        assert now["columns"][name][1][: len(columns)] == [REPLACED.get(x, x) for x in columns], (
            name
        )


def test_estimates_are_unchanged(now, released):
    for name, values in released["estimates"].items():
        assert_allclose(now["estimates"][name], values, rtol=1e-7, atol=1e-9, err_msg=name)


DRAWN = "(std_error|conf_low|conf_high|statistic|p_value)"
OF_THE_FIRST_STAGE = (
    "(coefficients|vcov|simultaneous|test|predictions|rearranged|contributions( at)?|signed"
    "|(groups, )?standardized|groups' test)"
)
OF_EVERYONE = "(population.*|everyone.*|shares of a difference)"
SINCE_0_4_0 = [
    # The projection has another first stage, unless its rows all take their cells' quantiles.
    rf"projection, (?!saturated|large cells)[^:]*: {OF_THE_FIRST_STAGE}: .*",
    r"projection, (large|panel|two sets): (quantiles|ranks|check): .*",
    # More rows are used for a working model.
    r"projection, large(| cells): (population's shares|shares of a difference): .*",
    r"projection, large: everyone('s difference| among): .*",
    # Its fractions have a variance floor, and those of everyone take their df from the fit.
    rf"projection, saturated: ({OF_THE_FIRST_STAGE}: {DRAWN}|vcov: .*)",
    rf"projection, (?!large cells)[^:]*: {OF_EVERYONE}: ({DRAWN}|df)",
    rf"gap, (?!exact)[^:]*: .*: {DRAWN}",
    r"gap, pooled.*: df",
]
WITH_A_REGRESSION = "projection, (?!saturated|large cells)[^:]*"
WITH_A_LINK = "projection, (poisson|gamma)[^:]*"
FLEXIBLE = rf"(.*: flexible|gap, flexible.*: .*|{WITH_A_LINK}: ({OF_EVERYONE}|ratios of everyone))"
SINCE_0_5_0 = [
    # The first stage's basis is selected, and so is the flexible adjustment's.
    rf"{WITH_A_REGRESSION}: ({OF_THE_FIRST_STAGE}|quantiles|ranks|check): .*",
    rf"(?!projection, (saturated|large cells)){FLEXIBLE}: .*",
    # Its degrees of freedom count the effective rows under the regression weights.
    rf"{FLEXIBLE}: (df|p_value|conf_low|conf_high)",
    # The fractions of everyone keep their estimates, but take their df from the fit.
    rf"{WITH_A_REGRESSION}: ({OF_EVERYONE}|ratios of everyone): ({DRAWN}|df)",
]
# For each release, its results that CHANGELOG.md names as corrected, as "design: result: column".
CORRECTED = {
    "0.2.0": [
        # Where the sandwich holds, it takes the place of refits.
        r"(plain|weights|counts|clusters|survey|transform|pooled): "
        rf"(rearranged|contributions|population|standardized).*: ({DRAWN}|df)",
        rf"transform: predictions: ({DRAWN}|df)",
        r"(pooled.*|bootstrap|drawn replicates|ties|panel|censored): test: p_value",
        r".*: contributions: conf_(low|high)",
        r"panel: (?!least squares: (Estimate|SE|t)$).*",
        # Clusters' draws no longer follow their labels, which is like another seed.
        rf"trapezoid, clusters: (rearranged|contributions|population|standardized).*: {DRAWN}",
    ],
    "0.3.0": [
        # The projection's fractions of everyone are doubly robust.
        r"projection, (?!saturated).*: (population's shares|everyone('s difference| among)): .*",
        r"gap, (?!saturated|exact).*: .*",
        # An outcome with a point mass has another first stage.
        r"projection, heap: (?!least squares|population:|everyone by|quantiles|ranks|check).*",
        # Observed fractions keep their errors, but take their degrees of freedom from the fit.
        r"projection, heap: (population|everyone by): (df|conf_low|conf_high|p_value)",
        # A panel's groups have their own fixed effects.
        r"panel: (groups, standardized|groups' test): .*",
        *SINCE_0_4_0,
        *SINCE_0_5_0,
    ],
    "0.4.0": [*SINCE_0_4_0, *SINCE_0_5_0],
    "0.5.0": SINCE_0_5_0,
}
# These draws are computed roughly. In 0.2.0 they moved with the order of the rows, by up to
# this share of a standard error.
ROUGH, ROUGHNESS = r".*: population.*: (std_error|df|conf_low|conf_high)", 1e-3


def pinned(version):
    """Each column's result, its name, and whether it has since been corrected."""
    for key, columns in PINS[version].get("numbers", {}).items():
        for column in columns:
            patterns = CORRECTED.get(version, [])
            yield key, column, any(re.fullmatch(each, f"{key}: {column}") for each in patterns)


def test_errors_and_limits_are_unchanged_for_each_design(now, released, version):
    for key, column, is_corrected in pinned(version):
        if not is_corrected:
            name, columns, slack = f"{key}: {column}", released["numbers"][key], 1e-8
            if version == "0.2.0" and re.fullmatch(ROUGH, name):
                slack = ROUGHNESS * np.nan_to_num(columns.get("std_error", 0)).max()
            found = now["numbers"][key][column]
            assert_allclose(found, columns[column], rtol=1e-6, atol=slack, err_msg=name)


WITH_AVERAGES = "^gap|: (coefficients|predictions|standardized|everyone.*)$"


@pytest.mark.parametrize(
    ("version", "columns"),
    [("0.3.0", ["estimate"]), *((x, ["estimate", "std_error"]) for x in ("0.4.0", "0.5.0"))],
)
def test_the_averages_of_corrected_results_are_unchanged(now, version, columns):
    for key, column, is_corrected in pinned(version):
        # A flexible adjustment's Average is the mean of its fractions, and no other tool's.
        has_average = re.search(WITH_AVERAGES, key) and not re.fullmatch(FLEXIBLE, key)
        if is_corrected and column in columns and has_average:
            old = PINS[version]["numbers"][key][column]
            averages = slice(-len(old) // 4, None)  # after three fractions
            found = now["numbers"][key][column][averages]
            assert_allclose(found, old[averages], rtol=1e-7, atol=1e-9, err_msg=key)


def test_what_an_older_pin_exempts_is_held_by_a_newer_one():
    loose = set()
    for version in PINS:
        for *name, is_corrected in pinned(version):
            (loose.add if is_corrected else loose.discard)(tuple(name))
    assert not loose
