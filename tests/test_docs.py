"""The code in the README and docs runs, links lead somewhere, and the reference is complete."""

import re
import subprocess
import sys

import pytest

import cce
from tests.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if code_of(page)
    ],
)
def test_the_code_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for shown in re.findall(r"```text\n(Conditional.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert " ".join(shown.split()) in " ".join(done.stdout.split())


def test_links_lead_to_files():
    for page in [*PAGES, *ROOT.glob("vignettes/*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public(stays):
    fit, text = cce.cce("y ~ x", stays, se="none"), (ROOT / "docs/reference.md").read_text("utf-8")
    results = [fit, fit.summary(), fit.contributions(), cce.compound_expectation(stays.y)]
    results += [fit.population(), fit.check(), cce.decompose("y ~ x", stays, "sex")]
    members = [name for result in results for name in dir(result) if not name.startswith("_")]
    for name in [*cce.__all__, *cce.datasets.__all__, *members]:
        assert re.search(rf"[`.]{name}\b", text), name
