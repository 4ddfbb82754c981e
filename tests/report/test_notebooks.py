"""In a notebook, a caution stands out, and only a problem is red."""

import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from cce import MisfitWarning, cce, compare
from tests.helpers import ROOT


def paragraphs(result):
    """The text of the boxes, and of the small print."""
    found = re.findall(r"<p ([^>]*)>(.*?)</p>", result._repr_html_(), re.DOTALL)
    return [[text for style, text in found if ("border" in style) == boxed] for boxed in (1, 0)]


def test_a_caution_is_boxed_and_the_standing_notes_are_not():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 500)
    data = {"x": x, "y": np.exp(x) * rng.uniform(1, 2, 500), "even": x + rng.normal(size=500)}
    clean = cce("even ~ x", data, grid=4)
    with pytest.warns(MisfitWarning):
        curved = cce("y ~ x", data, grid=4)
        tables = [curved.summary(), compare({"Clean": clean, "Curved": curved})]
    boxes, (small,) = paragraphs(clean)
    assert not boxes and "Standard errors in brackets" in small
    for table in tables:
        boxes, (small,) = paragraphs(table)
        assert "below zero" in " ".join(boxes) and "below zero" not in small
        assert "in brackets" in small and "in brackets" not in " ".join(boxes)


@pytest.mark.parametrize("shell", [SimpleNamespace(kernel=True), None])
def test_progress_goes_to_standard_error_but_in_a_notebook(shell, stays, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    cce("y ~ x", stays, se="bootstrap", draws=40, progress=True)
    out, err = capsys.readouterr()
    assert "%|" in (out if shell else err) and not (err if shell else out)


@pytest.mark.slow
def test_a_first_fit_in_a_kernel_writes_nothing_in_red(tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ["nbclient", "nbformat"])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import cce\ncce.cce('los ~ charlson + age + sex', cce.datasets.simulate_icu())"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    streams = [each for each in notebook.cells[0].outputs if each.output_type == "stream"]
    assert {each.name for each in streams} == {"stdout"}
    assert "compiling" in streams[0].text


def test_the_tagset_has_the_variables_that_the_vignette_reads():
    tags = (ROOT / "vignettes/weight_gain.NLSY97").read_text().splitlines()
    vignette = (ROOT / "vignettes/5_nlsy97_weight_gain.py").read_text("utf-8")
    respondent = "R0000100"
    assert tags == [respondent, *sorted(set(re.findall(r"\b[RS]\d{7}\b", vignette)))]
