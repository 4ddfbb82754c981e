"""What stands around the numbers must be true of what is shown, and must stay text."""

import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest

from cce import cce, compare, decompose


def flat(text):
    return " ".join(str(text).replace("|", " ").split())


@pytest.mark.parametrize(
    "note",
    ["1. One", "2) Two", "- a", "+ a", "---", "===", "a. b", "iv) b", "(1) a", ": a", "    a"],
)
def test_a_note_stays_a_paragraph_in_markdown(stays, note):
    parser = pytest.importorskip("markdown_it").MarkdownIt()
    last = cce("y ~ x", stays, 2).to_markdown(notes=note).split("\n\n")[-1]
    assert parser.render(last) == f"<p>{note.strip()}</p>\n"
    assert not re.match(r"\(?\w+[.)] |:", last)  # pandoc's lists and captions


def test_control_characters_and_excels_escapes_stay_text(stays, tmp_path):
    fit, labels = (
        cce("y ~ x + age", stays, 2),
        {"x": "a\x01b\x9bc", "age": "a_x000D_b", "y": "y\x02"},
    )
    fit.plot(labels=labels, path=tmp_path / "a.svg")
    fit.contributions().plot(labels=labels, path=tmp_path / "b.svg")
    for name in ("a.svg", "b.svg"):
        assert ElementTree.parse(tmp_path / name).getroot().tag.endswith("svg")
    table = fit.summary(labels=labels)
    for text in (str(table), table.to_html(), table.to_markdown(), table.to_latex()):
        assert "a b c" in text and "\x02" not in text
    table.to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        content = b"".join(map(book.read, book.namelist())).decode()
    assert "a_x005F_x000D_b" in content and ">a_x000D_b" not in content


def test_a_long_label_is_wrapped_in_every_plot(stays):
    fit, long = cce("y ~ x + age", stays, 2), "a rather long label " * 15
    plots = [
        fit.contributions().plot(labels={"x": long}),
        fit.plot("x", labels={"y": long}),
        compare({long: fit, "Other": fit}).plot()[0],
    ]
    for figure in (ax.figure for ax in plots):
        figure.canvas.draw()
        assert figure.get_tightbbox().width < 1.05 * figure.get_figwidth()


def test_models_of_different_outcomes_or_scales_say_which_is_which(stays):
    fits = [
        cce("y ~ x", stays, 2),
        cce("exp(y) ~ x", stays, 2),
        cce("y ~ x", stays, 2, transform="log"),
    ]
    assert "Outcome y exp(y) log(y)" in flat(compare(fits).to_markdown(notes=False))
    by_term = compare(fits, labels={"y": "Days"}).summary(layout="terms").to_markdown()
    assert re.findall(r"Outcome: (\S+)", by_term) == ["Days", "exp(y)", "log(Days)"]
    assert "Outcome" not in str(compare(fits[:1] * 2))


def test_the_lines_for_terms_that_are_not_shown_are_true(stays):
    formulas = ["x * ward", "C(ward) * x", "ns(x, 3) | ward", "1"]
    fits = [cce(f"y ~ age + {each}", stays, 2, backend="projection") for each in formulas]
    table = compare(fits, "age").summary(layout="terms").to_markdown()
    both = (
        "x, ward and x \N{MULTIPLICATION SIGN} ward",
        "ward, x and ward \N{MULTIPLICATION SIGN} x",
    )
    adjusted = re.findall(r"Adjusted for: ([^|]+?) +\|", table)
    assert adjusted == [*both, "ns(x, 3)", "nothing else"]
    effects = re.findall(r"ward fixed effects: (yes|no|as terms) ", table)
    assert effects == ["as terms", "as terms", "yes", "no"]
    assert "Reference levels: ward = a." in compare(fits[:2]).to_markdown()


@pytest.fixture
def sparse(stays):
    """Two terms that each rest on four rows."""
    rare = {"one": np.where(stays.index < 4, "yes", "no"), "two": stays.index > 302}
    return cce("y ~ x + one + two", stays.assign(**rare), 2)


def test_a_table_cautions_only_of_what_it_shows(sparse):
    for table in (sparse.summary, lambda terms: compare([sparse, sparse], terms).summary()):
        assert "few rows stand" not in table(terms="x").to_markdown()
        assert re.search(
            "few rows stand behind .two. that", table(terms=["x", "two"]).to_markdown()
        )
        assert "few rows stand" not in flat(table(terms="x"))
        assert "few rows stand behind 'one[T.yes]' and 'two'" in flat(table(terms=None))


def test_notes_use_the_labels(sparse, stays):
    labels = {"one": "First", "two": "Second"}
    for table in (sparse.summary(labels=labels), compare([sparse], labels=labels).summary()):
        for text in (flat(table), table._repr_html_(), table.to_markdown()):
            assert re.search(r"behind \S+First\S+ and \S+Second", text) and "T.yes" not in text
    far = cce("y ~ x + sex", stays, 2).population({"x": 9}).summary(labels={"x": "Dose"})
    assert "along 'Dose': with Dose = 9" in flat(far)


def test_least_squares_states_its_degrees_of_freedom_under_a_design(stays):
    fit = cce("y ~ 1", stays, 2, cluster="hospital", strata=stays.hospital % 5)
    assert f"({fit.average().df[0]:.1f} df)" in fit.summary(ols=True).to_markdown()
    assert " df)" not in cce("y ~ 1", stays, 2).summary(ols=True).to_markdown()


def test_a_remainder_whose_average_is_zero_by_design_is_no_caution(stays):
    assert "error of 0" not in str(decompose("y ~ x + age", stays, "sex", 2).summary("terms"))


@pytest.mark.filterwarnings("ignore::cce.CCEWarning")
def test_a_caution_on_a_term_stays_with_the_results_made_from_it():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 2000)
    fit = cce("y ~ x", {"x": x, "y": np.exp(x * x / 2 + rng.normal(size=2000))}, 4)
    at = {"x": [1, 2]}
    made = [fit.summary(at=at), fit.contributions(at=at), fit.population({"x": 2}, {"x": 1})]
    for table in [fit, *made, fit.standardized()]:
        assert re.search("misstate the effects of .x", table.to_markdown())
