"""What an export says, the layout by term, daggers, labels and hollow points."""

import re
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from docx.enum.text import WD_ALIGN_PARAGRAPH
from numpy.testing import assert_allclose
from scipy import stats

from cce import CrossingWarning, cce, compare, compound_expectation, decompose

DAGGER = "\N{DAGGER}"


def under(table):
    return table.to_markdown().rsplit("|", 1)[1].strip()


def test_an_export_says_what_a_reader_needs_once_and_no_code(stays):
    data = stays.assign(x=stays.x.mask(stays.index < 7), site=stays.hospital // 4)
    formula = "y ~ I(x - 1) + C(ward, contr.treatment('b'))"
    fit = cce(formula, data, 2, cluster="site", se="bootstrap", draws=40, seed=77)
    table = fit.summary(terms="x", labels={"ward": "Ward"}, brackets="ci")
    assert under(table).split("\n\n") == [
        "N = 300 (7 rows excluded). 10 clusters. Estimator: integrated linear quantile regression. "
        "95% confidence intervals (bootstrap, clustered) in brackets. A coefficient is the amount "
        "by which one unit of its term changes the fraction's mean. Fractions are formed among "
        "people with the same covariates, ranked by outcome. Each term is adjusted for all the "
        "others. Adjusted for Ward.",
        "With so few clusters, the standard errors tend to be too small.",
    ]
    assert "Reference levels: Ward = b." in under(fit.summary(labels={"ward": "Ward"}))
    for screen in (" ".join(str(table).split()), table._repr_html_()):
        assert "seed 77" in screen and "exact" in screen and "contr.treatment" in screen
        assert screen.index("only 10 clusters") < screen.index("Fractions are formed")


@pytest.mark.parametrize("level", ["a = none", "a; none"])
def test_a_reference_level_is_printed_whatever_its_text(stays, level):
    fit = cce("y ~ x + ward", stays.assign(ward=stays.ward.astype(str).replace("a", level)), 2)
    for table in (fit.summary(terms="ward"), compare([fit, fit], "ward")):
        assert f"Reference levels: ward = {level}." in under(table)


def test_a_caution_that_two_models_share_is_printed_once_and_with_its_label(support):
    fits = [cce(f"los ~ comorbidities{more}", support, se="none") for more in (" + age", " + sex")]
    text = under(compare(fits, "comorbidities").summary(labels={"comorbidities": "Illness"}))
    assert text.count("not linear") == 1 and "Illness" in text and "comorbidities" not in text


def test_a_groups_label_reaches_the_notes(stays):
    table = decompose("y ~ x", stays, "sex", 2).summary(labels={"sex = male": "Men"})
    assert "Gap: Men (" in under(table) and "group (sex = female)" in under(table)


def test_a_run_of_fractions_is_printed_as_a_range(stays):
    assert "fractions 0-10% to 90-100%, so" in under(cce("y ~ x", stays[:60]))


def test_by_term_has_each_error_beneath_and_a_line_for_what_is_left_out(stays, tmp_path):
    fit = cce("y ~ x + sex + ward", stays, 2)
    table = fit.summary(layout="terms", terms=["x", "sex"], digits=3, labels={"ward": "Ward"})
    frame = table.to_frame()
    assert list(frame) == ["0-50%", "50-100%", "Average"]
    assert list(frame.index) == ["x", "", "sex[T.male]", "", "Adjusted for: Ward"]
    assert frame.iloc[0, 1].rstrip(DAGGER) == f"{fit.coef().x.iloc[1]:.3f}"
    assert frame.iloc[1, 1] == f"({fit.se().x.iloc[1]:.3f})"
    table.to_excel(tmp_path / "t.xlsx")
    header, first = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values)[1:3]
    assert header[:3] == ("Term", "0-50%", "0-50% (SE)")
    assert_allclose(first[1:3], [fit.coef().x.iloc[0], fit.se().x.iloc[0]])
    both = compare({"Crude": cce("y ~ x", stays, 2), "Adjusted": fit}, "x")
    rows = both.summary(layout="terms", brackets="none").to_frame().index
    assert list(rows.get_level_values("Model")) == ["Crude"] * 2 + ["Adjusted"] * 2
    assert list(rows.get_level_values("Term")) == [
        *("x", "Adjusted for: nothing else"),
        *("x", "Adjusted for: sex and ward"),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
@pytest.mark.parametrize("stars", [False, True])
def test_twenty_terms_by_quintile_fit_one_page(stars, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 19))).add_prefix("covariate_")
    data["y"] = data @ rng.normal(size=19) / 20 + rng.normal(size=1500) / 3
    code = cce("y ~ .", data, 5).summary(layout="terms", stars=stars).to_latex()
    assert code.count(r"\toprule") == code.count(r"\begin{table}") == 1
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + code + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, text=True).stdout
    assert "(1 page" in log and not re.search("Overfull|too large", log)


def test_a_dagger_marks_just_the_cells_whose_standard_error_misleads():
    rng = np.random.default_rng(3)
    site = np.arange(600) // 150
    data = pd.DataFrame({"site": site, "x": rng.normal(size=600)})
    data["y"] = data.x * (0.3 + site / 3 - 0.3 * (site == 1)) + rng.normal(size=600) / 3
    fit = cce("y ~ x", data, 4, cluster="site")
    tidy = pd.concat([fit.tidy(), fit.average()])
    misleads = (tidy.statistic.abs() > 1.96) & (
        2 * stats.t.sf(tidy.statistic.abs(), tidy.df) > 0.05
    )
    assert 0 < misleads.sum() < len(tidy)
    assert [DAGGER in cell for cell in fit.to_frame().to_numpy().ravel()] == list(misleads)
    why = r"Not significant at the 5% level \(p = 0\.\d\d.*[23] degrees of freedom"
    assert re.search(f"{DAGGER} {why}", under(fit))
    assert r"\dag{}" in fit.to_latex() and DAGGER not in fit.to_latex()
    assert DAGGER not in str(fit.summary(brackets="ci"))


def test_every_result_takes_labels(stays):
    fit = cce("y ~ x", stays, 2)
    for result, old in [
        (fit, "x"),
        (fit.contributions(), "x"),
        (fit.population(), "Mean"),
        (fit.check(), "x"),
        (compare([fit, fit]), "x"),
        (decompose("y ~ x", stays, "sex", 2), "Explained"),
        (compound_expectation(stays.y, 2), "y"),
    ]:
        assert "Renamed" in result.summary(labels={old: "Renamed"}).to_markdown()
        figure = np.ravel(result.plot(labels={old: "Renamed"}))[0].figure
        assert figure.findobj(lambda each: getattr(each, "get_text", str)() == "Renamed")
        for method in (result.summary, result.plot):
            with pytest.raises(ValueError, match="no term 'absent'"):
                method(labels={"absent": "Renamed"})


def test_words_headings_are_centred_over_their_numbers(stays, tmp_path):
    table = cce("y ~ x", stays, 2).summary(labels={"x": "Averyverylongheading"}, brackets="none")
    table.to_docx(tmp_path / "t.docx")
    column = docx.Document(tmp_path / "t.docx").tables[0].columns[2]
    heading, number = (cell.paragraphs[0] for cell in column.cells[:2])
    assert heading.alignment == WD_ALIGN_PARAGRAPH.CENTER
    middle = 6 + number.paragraph_format.right_indent.pt + 4.5 * len(number.text) / 2
    assert middle == pytest.approx(column.width.pt / 2, abs=2)


def test_an_estimate_with_no_interval_is_hollow(stays):
    fit = cce("y ~ sex", stays.assign(y=stays.y.clip(lower=stays.y.quantile(0.6))), 4, draws=40)
    ax, is_bare = fit.plot("sex"), (fit.se()["sex[T.male]"] == 0).to_numpy()
    assert 0 < is_bare.sum() < 4
    drawn = {
        line.get_markerfacecolor() == "white": line.get_xdata()[np.isfinite([*line.get_ydata()])]
        for line in ax.lines
        if line.get_marker() == "o"
    }
    middles = np.arange(12.5, 100, 25)
    assert list(drawn[True]) == list(middles[is_bare])
    assert list(drawn[False]) == list(middles[~is_bare])
    assert "No interval" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_quantiles_of_new_rows_are_their_groups_own(stays, transform):
    fit, levels = cce("y ~ ward", stays, transform=transform, se="none"), [0.503, 0.907]
    found = fit.quantiles(levels, at=pd.DataFrame({"ward": ["c", None, "a"]}, [7, 8, 9]))
    assert list(found.index) == [7, 8, 9] and list(found) == levels
    for row, ward in ((7, "c"), (9, "a")):
        own = np.quantile(stays.y[stays.ward == ward], levels, method="inverted_cdf")
        assert_allclose(found.loc[row], own)
    assert found.loc[8].isna().all()


def test_quantiles_that_cross_are_named(stays):
    data = stays.assign(y=stays.age * stays.x)
    with pytest.warns(CrossingWarning, match="cross for 1 row"):
        cce("y ~ age", data, se="none").quantiles([0.9, 0.1], at={"age": [50, -100]})
