"""Exports, read back from their files."""

import re
import shutil
import subprocess

import docx
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import CCEWarning, cce, compare, compound_expectation, datasets, pool
from cce.report.numbers import Writer

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
GREEK = "".join(
    chr(code) for code in (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3AC, 0x3CF))
)


@pytest.fixture
def fit(stays):
    formula = "y ~ C(sex, contr.treatment('male')) * I(age - 50) + ward + np.log(w)"
    return cce(formula, stays, 4, draws=5)


def test_word_has_the_cells_and_only_horizontal_rules(fit, tmp_path):
    table = fit.summary(terms=["ward", "age"], labels={"age": "=1+1 <b>\x07"})
    table.to_docx(tmp_path / "t.docx", caption="Stays")
    document = docx.Document(tmp_path / "t.docx")
    head, *rows = ([cell.text for cell in row.cells] for row in document.tables[0].rows)
    assert head == ["Fraction", "ward: b", "ward: c", "=1+1 <b> "]
    assert rows == table.to_frame().reset_index().to_numpy().tolist()
    assert document.paragraphs[0].text == "Stays"
    assert set(re.findall(r"<w:(\w+) w:val=\"single\"", document.element.xml)) == {"top", "bottom"}


def test_a_wide_word_table_fits_its_page(stays, tmp_path):
    cce("y ~ C(hospital)", stays, 2).to_docx(tmp_path / "t.docx", notes=False)
    document = docx.Document(tmp_path / "t.docx")
    page = document.sections[0]
    assert sum(len(table.columns) - 1 for table in document.tables) == 40
    for table in document.tables:
        assert sum(c.width for c in table.columns) <= page.page_width - 2 * page.left_margin


def test_excel_has_numbers_to_full_precision_and_text_as_text(fit, tmp_path):
    table = fit.summary(brackets="ci", stars=True, terms="age", labels={"age": "=1+1"})
    table.to_excel(tmp_path / "t.xlsx", caption="#N/A")
    found, tidy = pd.read_excel(tmp_path / "t.xlsx", header=1)[:4], fit.tidy()
    expected = tidy[tidy.term == "I(age - 50)"][["estimate", "conf_low", "conf_high", "p_value"]]
    assert list(found)[1:3] == ["=1+1", "=1+1 (lower limit)"]
    assert_allclose(found.iloc[:, 1:], expected, rtol=1e-14)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert (sheet["A1"].data_type, sheet["B2"].data_type, sheet["B3"].data_type) == ("s", "s", "n")
    with pytest.raises(ValueError, match=r"end in \.xlsx"):
        table.to_excel(tmp_path / "t.xls")


def test_every_result_has_every_export(fit, stays, tmp_path):
    results = [fit.summary(layout="long", stars=True), fit.contributions(), fit.population()]
    results += [
        fit.check(),
        compare([fit, fit]),
        compound_expectation(stays.y).summary(brackets="ci"),
    ]
    for result in results:
        result.to_docx(tmp_path / "t.docx")
        result.to_excel(tmp_path / "t.xlsx")
        shown = float(re.match(r"-?[\d.]+", result.to_frame().iloc[0, 0])[0])
        row = next(
            openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows(3, values_only=True)
        )
        assert row[result.to_frame().index.nlevels] == pytest.approx(shown, abs=0.06)


@pytest.mark.parametrize("name", ["to_latex", "to_markdown", "to_html"])
def test_text_exports(name, tmp_path):
    data = datasets.simulate_section5(60)
    with pytest.warns(CCEWarning):
        fit = cce("y ~ x", data)
    export = getattr(fit, name)
    text = export(tmp_path / "t", caption="Stays", label="tbl-stays")
    assert (tmp_path / "t").read_text() == text and "Stays" in text and "tbl-stays" in text
    assert "Few rows" in text and "Use wider" not in text
    assert "Use wider" in " ".join(str(fit).split()) and "Use wider" in fit._repr_html_()
    bare = export(notes=False)
    assert "Few rows" not in bare and "Formula" not in bare and "simulated" in bare


@needs_latex
def test_latex_fits_the_page_and_loses_nothing(fit, stays, tmp_path):
    wide = cce("y ~ C(hospital)", stays, 5)
    long_name = {"ward": "The ward to which the patient was first admitted " + "W" * 40}
    tables = [
        wide.summary(brackets="ci", stars=True),
        wide.summary(layout="long"),
        fit.regrid(100).summary(labels=long_name),
        fit.summary(layout="long", labels=long_name),
        fit.summary(labels={"age": f"{GREEK} \N{MINUS SIGN}1 \xb5g \u2265 x\u2081\xb2 \xe9"}),
        compare({"A": fit, "B": fit}),
        fit.check(),
    ]
    texts = [
        table.to_latex(caption="50% of $\u03b2", label=f"t:{i}") for i, table in enumerate(tables)
    ]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(head + "\n".join(texts) + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    assert "Output written" in log and not re.search("Overfull|too large", log), log[-900:]
    assert re.findall(r"newlabel\{t:\d\}\{\{(\d+)", (tmp_path / "t.aux").read_text()) == list(
        "1234567"
    )
    for table, text in zip(tables, texts, strict=True):
        plain = text.replace("$", "").replace(r"\dag{}", "\N{DAGGER}")
        assert all(cell in plain for cell in table.to_frame().to_numpy().ravel())
    assert fit.summary(layout="long").to_latex().count("Estimate") == 1


@pytest.mark.parametrize(
    ("caption", "cure"),
    [
        ("\u5e74", "LuaLaTeX.*Noto Serif CJK"),
        ("\u0434", "DejaVu"),
        ("Wałęsa «đ»", r"'«»đę'.*\[T1\]"),
    ],
)
def test_latex_names_what_it_cannot_print(fit, caption, cure):
    with pytest.warns(CCEWarning, match=cure):
        fit.to_latex(caption=caption)


def test_odd_captions_and_notes_of_ones_own(fit):
    assert fit.to_markdown(caption="").startswith("| Fraction")
    assert fit.to_markdown(caption="Stays ").startswith("**Stays**\n")
    assert fit.to_markdown(notes="My note").endswith("\n\nMy note")
    assert "Second" in fit.to_latex(notes=["First", "Second"])


def test_a_comparison_loses_no_model_and_splits_no_row(stays):
    fits = [cce(f"y ~ {terms}", stays, 2) for terms in ("x * sex", "sex * x")]
    table = compare(fits).to_frame()
    assert len(table) == 4 * 3 + 2 and table["Model 1"].equals(table["Model 2"])
    with pytest.raises(ValueError, match="both named '1'"):
        compare({1: fits[0], "1": fits[1]})


def test_a_column_never_mixes_notations():
    write = Writer.of(None, np.array([0.04, 12.0, 500]), np.array([0.1, 6.0, 300]))
    assert [write.cell(0.04, noise).text for noise in (0.1, 0.01)] == ["0.0", "0.04"]
    assert [write.limits(-0.6, x).text for x in (-0.001, 0.001)] == ["-0.6, -0.001", "-0.6, 0.0"]
    assert write.error(0.004).text == "<0.1"


def test_terms_are_found_by_their_variables_and_shown_readably(fit):
    sex = "C(sex, contr.treatment('male'))"
    assert fit.test_zero("sex").statistic == fit.test_zero(sex).statistic
    assert list(fit.summary(terms=["age:sex", "w", "ward: c"]).to_frame()) == [
        f"{sex}[T.female]:I(age - 50)",
        "np.log(w)",
        "ward[T.c]",
    ]
    text = fit.summary(labels={"ward": "Ward", "sex": "Sex", "age": "Age"}).to_markdown()
    header = [cell.strip() for cell in text.splitlines()[2].split("|")[3:-1]]
    assert header == ["Sex: female", "Age", "Ward: b", "Ward: c", "log(w)", "Sex: female \xd7 Age"]
    assert "Sex = male; Ward = a" in text
    assert fit.plot("ward")[1].get_title() == "ward: c"


def test_a_column_behind_several_variables(stays):
    fit = cce("y ~ I(age - 50) + I((age - 50)**2) + ns(x, 2)", stays, 2)
    assert fit.test_zero("age").df == fit.test_zero("x").df == 4
    shown = fit.summary(labels={"age": "Age", "x": "Dose"}).to_frame()
    assert list(shown)[1:4] == ["Age - 50", "(Age - 50)^2", "Dose: 1"]


def test_restrictions_in_names_are_the_matrices(fit):
    cell = pd.DataFrame(np.eye(28), index=fit.vcov().index).loc
    age, b, c = "I(age - 50)", "ward[T.b]", "ward[T.c]"
    average = sum(cell[fraction, age] for fraction in fit.coef().index) / 4
    for text, R, r in [
        ("age[75-100%] = age[0-25%]", cell["75-100%", age] - cell["0-25%", age], 0),
        ("2 * I(age-50)[Average] - 1 == 0.5", 2 * average, 1.5),
        ("ward[0-25%] = 1", [cell["0-25%", b], cell["0-25%", c]], 1),
        (["ward[T.b][0-25%] = ward: c[0-25%] = 1"], [cell["0-25%", b], cell["0-25%", c]], 1),
    ]:
        assert fit.wald(text).statistic == pytest.approx(fit.wald(R, r).statistic)
    both = np.array([cell[f, term] for f in fit.coef().index for term in (age, b, c)])
    assert fit.test_zero(["age", "ward"]).statistic == pytest.approx(fit.wald(both).statistic)
    for bad in ("age = 0", "age[0-10%] = 0", "height[0-25%] = 0", "age[0-25%] > 0", "print(1)"):
        with pytest.raises(ValueError, match="could not be read"):
            fit.wald(bad)


def test_a_fraction_of_zeros_is_a_known_constant(stays):
    fit = cce("y * (k > 3) ~ sex", stays, 4, draws=40)
    test = fit.wald("sex[75-100%] = sex[0-25%]")
    assert test.statistic == pytest.approx(fit.tidy().statistic.iloc[-1] ** 2)
    assert "Taken as known" in test.note


def test_predictions_can_include_the_average(stays):
    fit = cce("y ~ x", stays, 4)
    found = fit.comparisons({"x": [1, 2]}, {"x": 0}, average=True)
    assert list(found.fraction[3:6]) == ["75-100%", "Average", "0-25%"]
    numbers = ["estimate", "std_error", "conf_low"]
    assert_allclose(
        found.loc[4, numbers].astype(float), fit.average().loc[1, numbers].astype(float)
    )
    assert len(fit.predictions({"x": 0}, average=True)) == 5


def test_models_side_by_side(fit, stays):
    crude = cce("y ~ C(ward)", stays[:200], 4, cluster="hospital")
    both = compare({"Crude": crude, "Adjusted": pool([fit, fit])}, terms=["ward", "age"])
    shown = both.summary(digits=3).to_frame()
    assert list(shown.loc["ward[T.b]", "Crude"]) == list(
        crude.summary(digits=3).to_frame().iloc[:, 1]
    )
    assert (shown.loc["I(age - 50)", "Crude"] == "").all()
    assert shown[-2:].to_numpy().tolist() == [
        ["200", "307"],
        ["asymptotic, clustered", "asymptotic"],
    ]
    assert_allclose(
        both.tidy().query("model == 'Crude'").estimate[:8], crude.coef().iloc[:, 1:].stack()
    )
    assert [len(ax.containers) for ax in both.plot()] == [2, 2, 1]
    with pytest.raises(ValueError, match="different grids"):
        compare([fit, fit.regrid(2)])
    with pytest.raises(ValueError, match="no term 'height'"):
        compare([fit, crude], "height")


@pytest.mark.slow
def test_plots_save_themselves_and_series_differ(fit, stays, tmp_path):
    results = [fit, fit.contributions(), fit.standardized(), fit.check(), compare([fit], "age")]
    for number, result in enumerate([*results, compound_expectation(stays.y)]):
        result.plot(path=tmp_path / f"{number}.svg")
        assert "<svg" in (tmp_path / f"{number}.svg").read_text()
    bars = [each[0] for each in fit.contributions().plot().containers]
    in_grey = {(round(np.dot(b.get_facecolor()[:3], [0.3, 0.6, 0.1])), b.get_hatch()) for b in bars}
    assert len(in_grey) == len(bars) == 7
    axes = fit.plot()
    assert "same covariates" in axes[0].figure.get_supxlabel() and not axes[0].get_xlabel()


def test_simultaneous_intervals_and_the_log_scale(fit):
    ax = fit.plot("age", simultaneous=True, scale="log")
    expected = fit.confint(simultaneous=True).xs("I(age - 50)", level="term")
    assert_allclose(np.array(ax.containers[0][2][0].get_segments())[..., 1], expected)
    assert fit.plot("Intercept", scale="log").get_yscale() == "log"
    assert fit.plot("w", scale="log").get_yscale() == "symlog"
    for ax in fit.plot(scale="log"):
        assert sum(ax.get_ylim()[0] <= y <= ax.get_ylim()[1] for y in ax.get_yticks()) >= 2


@needs_latex
def test_labels_survive_usetex(fit, tmp_path):
    """matplotlib's own TeX needs more packages, so its texts are compiled here."""
    with plt.rc_context({"text.usetex": True}):
        ax = fit.contributions().plot(labels={"age": "50% of a_b & $\u03b2"})
    texts = [ax.get_xlabel(), ax.get_ylabel(), *(t.get_text() for t in ax.get_legend().texts)]
    body = "".join(f"\\hbox{{{text}}}" for text in texts)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
