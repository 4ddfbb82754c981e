"""A table as text, Markdown, HTML and LaTeX. Every name is escaped, so that it stays text."""

import re
import shutil
import textwrap
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from tabulate import tabulate

if TYPE_CHECKING:
    from cce.report.table import Column

Facts = Sequence[tuple[str, str]]
Columns = Sequence["Column"]

# tabulate strips spaces from cells, so padding travels as a private-use character.
_PAD = "\ue000"
# In common sans-serif fonts; other punctuation is a little over half a digit wide.
_DIGIT_WIDTHS = {"0": 1.0, "*": 0.75}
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


def text(
    title: str,
    facts: Facts,
    stubs: Columns,
    columns: Columns,
    rules: Sequence[int],
    notes: Sequence[str],
) -> str:
    """Plain text, in as many panels as the terminal's width calls for."""
    width = max(shutil.get_terminal_size((100, 24)).columns, 40)
    lines = _wrapped(title, width, "")
    indent = max((len(name) for name, _ in facts), default=0) + 2
    for name, value in facts:
        lines += _wrapped(f"{name + ':':<{indent}}{value}", width, " " * indent)
    room = width - sum(_width(stub) + 2 for stub in stubs) + 2
    panels: list[list[Column]] = [[]]
    for column in columns:
        if panels[-1] and sum(_width(c) + 2 for c in [*panels[-1], column]) > room:
            panels.append([])
        panels[-1].append(column)
    for panel in panels:
        cells = [[_one_line(cell) for cell in stub.cells] for stub in stubs] + [
            _padded(c) for c in panel
        ]
        header, rule, *body = tabulate(
            list(zip(*cells, strict=True)),
            [_one_line(column.header) for column in [*stubs, *panel]],
            disable_numparse=True,
            colalign=["left"] * len(stubs) + ["right"] * len(panel),
        ).split("\n")
        lines += ["", header, rule]
        for i, line in enumerate(body):
            lines += [rule] * (i in rules) + [line.replace(_PAD, " ").rstrip()]
    lines += [""] * bool(notes)
    for note in notes:
        lines += _wrapped(note, width, "  ")
    return "\n".join(lines)


def markdown(
    title: str,
    facts: Facts,
    stubs: Columns,
    columns: Columns,
    rules: Sequence[int],
    notes: Sequence[str],
) -> str:
    """A pipe table."""
    cells = [[_markdown(cell) for cell in stub.cells] for stub in stubs]
    cells += [[cell.replace("*", r"\*").replace("<", r"\<") for cell in c.cells] for c in columns]
    table = tabulate(
        list(zip(*cells, strict=True)),
        [_markdown(column.header) for column in [*stubs, *columns]],
        tablefmt="pipe",
        disable_numparse=True,
        colalign=["left"] * len(stubs) + ["right"] * len(columns),
    )
    return "\n\n".join([f"**{_markdown(title)}**", table, *map(_markdown, _footer(facts, notes))])


def html(
    title: str,
    facts: Facts,
    stubs: Columns,
    columns: Columns,
    rules: Sequence[int],
    notes: Sequence[str],
) -> str:
    """Styles are inline, because notebooks and word processors drop style sheets."""

    def cell(tag: str, content: str, side: str, pad: str, extra: str) -> str:
        room = 1 + sum(_DIGIT_WIDTHS.get(character, 0.55) for character in pad)
        style = f"text-align:{side};padding:2px {room:g}ch 2px 1ch;{extra}"
        return f'<{tag} style="{style}">{escape(content)}</{tag}>'

    line = "border-bottom:1px solid;"
    head = [cell("th", stub.header, "left", "", line) for stub in stubs]
    head += [cell("th", column.header, "right", "", line) for column in columns]
    body, paddings = [], [column.padding for column in columns]
    for i in range(len(stubs[0].cells)):
        extra = "white-space:nowrap;" + "border-top:1px solid;" * (i in rules)
        row = [cell("td", stub.cells[i], "left", "", extra) for stub in stubs]
        row += [
            cell("td", c.cells[i], "right", p[i], extra)
            for c, p in zip(columns, paddings, strict=True)
        ]
        body.append(f"<tr>{''.join(row)}</tr>")
    footer = "<br>".join(map(escape, _footer(facts, notes)))
    return "\n".join(
        [
            # These classes keep a notebook from reading dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">',
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;'
            'font-variant-numeric:tabular-nums;margin-left:0">',
            '<caption style="caption-side:top;text-align:left;font-weight:bold;padding:4px 0">'
            f"{escape(title)}</caption>",
            f"<thead><tr>{''.join(head)}</tr></thead>",
            "<tbody>",
            *body,
            "</tbody>",
            "</table>",
            f'<p style="font-size:85%;max-width:55em">{footer}</p>',
            "</div>",
        ]
    )


def latex(
    title: str,
    facts: Facts,
    stubs: Columns,
    columns: Columns,
    rules: Sequence[int],
    notes: Sequence[str],
) -> str:
    """A booktabs table."""
    cells = [[_latex(cell) for cell in stub.cells] for stub in stubs]
    cells += [_latex_numbers(column) for column in columns]
    body = []
    for i, row in enumerate(zip(*cells, strict=True)):
        body += [r"\midrule"] * (i in rules) + [" & ".join(row) + r" \\"]
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering\small",
            rf"\caption{{{_latex(title)}}}",
            rf"\begin{{tabular}}{{{'l' * len(stubs)}{'r' * len(columns)}}}",
            r"\toprule",
            " & ".join(_latex(column.header) for column in [*stubs, *columns]) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            r"\par\smallskip",
            r"\begin{minipage}{\linewidth}\footnotesize",
            "\\par\n".join(map(_latex, _footer(facts, notes))),
            r"\end{minipage}",
            r"\end{table}",
        ]
    )


def _footer(facts: Facts, notes: Sequence[str]) -> list[str]:
    return [" ".join(f"{name}: {value}." for name, value in facts), *notes]


def _one_line(content: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", content)


def _wrapped(content: str, width: int, indent: str) -> list[str]:
    return textwrap.wrap(content, width, subsequent_indent=indent, break_on_hyphens=False)


def _padded(column: "Column") -> list[str]:
    pads = [len(pad) for pad in column.padding]
    least = min(pads, default=0)
    return [cell + _PAD * (pad - least) for cell, pad in zip(column.cells, pads, strict=True)]


def _width(column: "Column") -> int:
    return max(len(column.header) + 2, *map(len, _padded(column)))


def _markdown(content: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~^&#@])", r"\\\1", _one_line(content))


def _latex(content: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in _one_line(content)))


def _latex_numbers(column: "Column") -> list[str]:
    written = []
    for cell, pad in zip(column.cells, column.padding, strict=True):
        cell += r"\hphantom{" + pad.replace(" ", "~") + "}" if pad else ""
        written.append(cell.replace("-", "$-$").replace("<", "$<$"))
    return written
