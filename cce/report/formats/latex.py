"""A table as LaTeX."""

import re

from cce.report.page import Column, Page, one_line

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u03bc": r"$\mu$",
}


def render(page: Page) -> str:
    """A booktabs table."""
    stubs, columns = page.stubs, page.columns
    cells = [[_latex(cell) for cell in stub.cells] for stub in stubs]
    cells += [_latex_numbers(column) for column in columns]
    body = []
    for i, row in enumerate(zip(*cells, strict=True)):
        body += [r"\midrule"] * (i in page.rules) + [" & ".join(row) + r" \\"]
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering\small",
            rf"\caption{{{_latex(page.title)}}}",
            rf"\begin{{tabular}}{{{'l' * len(stubs)}{'r' * len(columns)}}}",
            r"\toprule",
            " & ".join(_latex(column.header) for column in [*stubs, *columns]) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            r"\par\smallskip",
            r"\begin{minipage}{\linewidth}\footnotesize",
            "\\par\n".join(map(_latex, page.footer)),
            r"\end{minipage}",
            r"\end{table}",
        ]
    )


def _latex(content: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in one_line(content)))


def _latex_numbers(column: Column) -> list[str]:
    written = []
    for cell, pad in zip(column.cells, column.padding, strict=True):
        cell += r"\hphantom{" + pad.replace(" ", "~") + "}" if pad else ""
        written.append(cell.replace("-", "$-$").replace("<", "$<$"))
    return written
