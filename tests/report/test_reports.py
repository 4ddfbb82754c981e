"""Tables and plots."""

import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import cce, compound_expectation

AWKWARD = ["a|b", "los_days", "50%", "<b>", "$x^$", "[0,1)", "007", "a\\b", "*&#{~}"]


@pytest.fixture
def awkward(stays):
    data = stays.assign(g=np.resize(["!<i>_", *AWKWARD], len(stays))).rename(
        columns={"y": "$y_<u>^$"}
    )
    return cce("`$y_<u>^$` ~ g", data, 2, draws=3)


def test_the_table_states_what_was_fitted(stays):
    fit = cce("y ~ age + sex", stays, [0.1, 0.5, 0.9], draws=5)
    for table, method in (
        (str(fit), "asymptotic"),
        (str(fit.contributions()), "24 normal draws"),
    ):
        for fact in ("y ~ age + sex", "307 used, 0 dropped", "sex = female", "exact", method):
            assert fact in table
    assert "Average over 10-90%" in str(fit)


def test_cells_carry_the_numbers_and_decimals_align(stays):
    fit = cce("y ~ I(age * 1e3) + I(x / 1e4) + I(w * 1e12)", stays)
    frame = fit.to_frame()[:10]
    shown = frame.map(lambda cell: float(cell.split()[0]))
    assert (abs(shown - fit.coef()) < fit.se() / 10).all(axis=None)
    assert (shown.iloc[:, 1:3] != 0).all(axis=None)
    rows = [
        line
        for line in str(fit.summary(terms="I(x/1e4)", digits=1)).splitlines()
        if re.match(r"\d+-", line)
    ]
    assert len({row.index(".") for row in rows}) == 1


def test_fixed_digits_keep_zeros_and_never_show_minus_zero():
    assert "1.20" in str(compound_expectation([1.2], 1).summary(digits=2))
    table = cce("y ~ 1", {"y": -np.arange(50) * 1e-6}, 1).summary(digits=2)
    assert table.to_frame().iloc[0, 0] == "0.00 (<0.01)"


def test_options(stays):
    fit = cce("y ~ age + ward", stays, 4)
    row = fit.tidy(0.9).iloc[1]
    table = fit.summary(
        digits=3, brackets="ci", level=0.9, stars=True, terms=["age", "ward"], labels={"age": "Age"}
    )
    assert list(table.to_frame()) == ["Age", "ward[T.b]", "ward[T.c]"]
    assert (
        table.to_frame().iloc[0, 0]
        == f"{row.estimate:.3f} ({row.conf_low:.3f}, {row.conf_high:.3f})***"
    )
    long = fit.summary(layout="long", digits=4).to_frame()
    assert list(long) == ["Estimate", "SE", "t", "p", "2.5%", "97.5%"]
    assert long.loc[("age", "0-25%"), "SE"] == f"{row.std_error:.4f}"
    for bad in (
        {"layout": "tall"},
        {"brackets": "sd"},
        {"terms": "sex"},
        {"level": 95},
        {"digits": -1},
    ):
        with pytest.raises(ValueError, match=str(*bad.values())):
            fit.summary(**bad)


def test_a_wide_model_wraps(awkward, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    assert max(map(len, str(awkward).splitlines())) <= 60
    assert all(f"g[T.{level}]" in str(awkward) for level in AWKWARD)


def test_a_console_that_is_not_utf8(stays, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", console)
    print(cce("y ~ âge", stays.rename(columns={"age": "âge"})), flush=True)
    assert b"Average" in console.buffer.getvalue()


def test_names_stay_text_in_html(awkward):
    tags, words, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(awkward._repr_html_())
    assert not tags & {"b", "i", "u"}
    assert all(f"g: {level}" in words for level in AWKWARD)


def test_names_stay_text_in_markdown(awkward):
    markdown = awkward.to_markdown()
    header = next(line for line in markdown.splitlines() if line.startswith("|"))
    cells = [re.sub(r"\\(.)", r"\1", cell.strip()) for cell in re.split(r"(?<!\\)\|", header)[2:-1]]
    assert cells == ["Intercept", *(f"g: {level}" for level in sorted(AWKWARD))]
    assert not re.search(r"[<$_]", re.sub(r"\\.", "", markdown))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(awkward, tmp_path):
    tables = [awkward, awkward.summary(layout="long", stars=True), awkward.contributions()]
    tables.append(awkward.summary(at=pd.DataFrame({"g": AWKWARD}, index=AWKWARD), layout="long"))
    body = "\n".join(table.to_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_names_stay_text_in_plots(awkward):
    at = {"g": AWKWARD}
    for ax in (awkward.plot()[0], awkward.plot_profiles(at), awkward.contributions().plot()):
        ax.figure.canvas.draw()  # mathtext would raise on these names
    assert len(ax.get_legend().get_texts()) == 10


def test_plots_show_the_numbers(stays):
    fit, given = cce("y ~ age + sex", stays, 4, draws=5), plt.subplots()[1]
    assert fit.plot("age", ax=given) is given
    points, _, (bars,) = given.containers[0]
    assert_allclose(
        points.get_xydata(), np.column_stack([[12.5, 37.5, 62.5, 87.5], fit.coef().age])
    )
    assert_allclose(np.array(bars.get_segments())[..., 1], fit.confint().xs("age", level="term"))
    average = next(line for line in given.lines if line.get_linestyle() == "--")
    assert average.get_ydata()[0] == fit.average().estimate[1]
    shares = fit.contributions()
    assert_allclose(
        [bar.get_height() for bar in shares.plot(terms="age").patches], shares.estimate.age
    )
    assert_allclose(
        shares.plot("concentration").lines[0].get_ydata()[1:], shares.estimate.Intercept.cumsum()
    )
    assert [text.get_text() for text in compound_expectation([1, 3], 2).plot().texts] == [
        "25%",
        "75%",
    ]


@pytest.mark.parametrize(
    ("formula", "grid", "options"),
    [
        ("y ~ 1", 10, {}),
        ("y ~ w - 1", 4, {"cluster": "hospital"}),
        ("y ~ x", 1, {"backend": "trapezoid"}),
        ("y ~ x", 3, {"se": "none"}),
        ("Surv(np.minimum(y, 6), y < 6) ~ x", 4, {}),
        ("0 * y ~ x", 2, {}),
    ],
)
@pytest.mark.slow
def test_every_table_and_plot_works_on_the_smallest_models(stays, formula, grid, options):
    fit, at = cce(formula, stays, grid, draws=4, **options), stays[:2]
    tables = [fit, fit.summary(layout="long"), fit.contributions(), fit.contributions(at=at)]
    tables += [fit.summary(at=at, brackets="ci"), fit.summary(at=at, versus=at[:1])]
    for table in [*tables, compound_expectation(stays.y, grid)]:
        for shown in (str(table), table.to_markdown(), table.to_latex(), table.to_html()):
            assert "Fraction" in shown and "nan" not in shown
        assert len(table.to_frame()) >= grid
    assert len(fit.confint(simultaneous=True)) == len(fit.vcov()) == len(fit.tidy())
    assert fit.predictions(at[:0]).empty
    for ax in (*fit.plot(), fit.plot_profiles(at), fit.contributions().plot()):
        ax.figure.canvas.draw()
