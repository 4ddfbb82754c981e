"""What stands around the numbers must be true of what is shown, and must stay text."""

import re
import zipfile
from xml.etree import ElementTree

import pytest

from cce import cce, compare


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
