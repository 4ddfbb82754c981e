"""A table as LaTeX that fits the page of a default ``article``, and needs only booktabs.

A wide table is split into panels, and a long one is continued in further floats.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cce.exceptions import CCEWarning, warn
from cce.report.page import Column, Page
from cce.report.typesetting import broken, ems, tex

# The text of an article, in ems of \small and in its lines, less a margin for error.
_WIDTH, _LINES = 38.0, 47.0
_GAP = 0.9  # between columns
# What rules and the space around a panel take, and a footnote's line, in lines of the table.
_FRAME, _RULE, _NOTE_LINE = 2.2, 0.5, 0.87
# LaTeX can hold only so many floats in waiting.
_MOST_FLOATS = 12
# pdfLaTeX reads Latin letters and common punctuation; but these only with the package fontenc,
_NEEDS_T1 = "«»‹›‚„ÐðÞþĄąĐđĘęĮįŊŋŲų"  # noqa: RUF001
# and these not at all.
_UNKNOWN_TO_PDFLATEX = re.compile(
    r"[ĦħĸĿŀŉŦŧſ\u2017\u201b\u201f\u2023-\u2025]|[^\x00-\u017f\u2010-\u2026\u2039\u203a\u20ac]"
)
# A font that has them, by the first word of their Unicode names.
_FONTS = {
    "CJK": "Noto Serif CJK SC",
    "HIRAGANA": "Noto Serif CJK JP",
    "HANGUL": "Noto Serif CJK KR",
}
_FONTS["KATAKANA"] = _FONTS["HIRAGANA"]


class _Setting(NamedTuple):
    """A size of type, the page's width in its ems, and the width at which row labels wrap."""

    size: str
    room: float
    stub: float

    def panels(self, page: Page) -> list[list[Column]]:
        return page.panels(lambda c: page.width(c, self.stub) + _GAP, self.room + _GAP)


# The first that needs the fewest panels is used.
_SETTINGS = [
    _Setting(size, room, stub)
    for size, room in (("small", _WIDTH), ("footnotesize", 1.07 * _WIDTH))
    for stub in (12.0, 7.0)
]


class _Block(NamedTuple):
    code: list[str]
    lines: float


def render(page: Page, label: str | None) -> str:
    """One or more ``table`` environments."""
    if label is not None and re.search(r"[\\{}%#~\n]", label):
        raise ValueError(f"label={label!r} cannot be a LaTeX label. Use one such as 'tab:costs'.")
    room = _LINES - 1 - 1.1 * math.ceil((ems(page.title) + 4) * 1.12 / _WIDTH)
    setting = min(_SETTINGS, key=lambda setting: len(setting.panels(page)))
    panels = setting.panels(page)
    blocks = [block for panel in panels for block in _tabulars(page, panel, setting.stub, room)]
    floats: list[list[_Block]] = [[]]
    for block in [*blocks, *map(_footnote, page.footer)]:
        if floats[-1] and sum(each.lines for each in [*floats[-1], block]) > room:
            floats.append([])
        floats[-1].append(block)
    code = []
    for number, content in enumerate(floats):
        if number % _MOST_FLOATS == _MOST_FLOATS - 1:
            code.append(r"\clearpage")
        # Top or page of floats: at "here", a short continuation could pass its own first part.
        code += [rf"\begin{{table}}[{'htbp' if len(floats) == 1 else 'tp'}]", r"\centering"]
        if number == 0:
            anchor = rf"\label{{{label}}}" if label else ""
            code.append(rf"\caption{{{tex(page.title)}}}{anchor}")
        else:
            code.append(r"\tablename~\thetable\ (continued)\par")
        code.append(rf"\{setting.size}\setlength{{\tabcolsep}}{{4pt}}")
        code += [*(line for block in content for line in block.code), r"\end{table}"]
    text = "\n".join(code)
    _warn_of_letters(text)
    return text


def _warn_of_letters(text: str) -> None:
    if unknown := "".join(dict.fromkeys(_UNKNOWN_TO_PDFLATEX.findall(text))):
        scripts = (unicodedata.name(letter, "?").split()[0] for letter in unknown)
        font = next((_FONTS[script] for script in scripts if script in _FONTS), "DejaVu Serif")
        warn(
            f"pdfLaTeX cannot print {unknown!r}. Give labels=, or use LuaLaTeX with a font for "
            rf"them: \usepackage{{fontspec}}\setmainfont{{{font}}}.",
            CCEWarning,
        )
    elif letters := "".join(letter for letter in _NEEDS_T1 if letter in text):
        warn(rf"To print {letters!r}, pdfLaTeX needs \usepackage[T1]{{fontenc}}.", CCEWarning)


def _tabulars(page: Page, panel: list[Column], wrap: float, room: float) -> Iterator[_Block]:
    """A panel, in parts that fit a page. They end at a rule where they can."""
    stubs, columns = page.stubs, [*page.stubs, *panel]
    headers = [broken(c.header, page.width(c, wrap) + 0.01) for c in columns]
    sides = "l" * len(stubs) + "r" * len(panel)
    labels = [[broken(text, wrap) for text in stub.texts] for stub in stubs]
    cells = [[_stacked(lines, "l", "t") for lines in stub] for stub in labels]
    cells += [_numbers(column) for column in panel]
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    heights = [
        max(map(len, row)) + (_RULE if i in page.rules else 0)
        for i, row in enumerate(zip(*labels, strict=True))
    ]
    frame = _FRAME + max(map(len, headers))
    for first, stop in _stretches(heights, page.rules, room - frame):
        code = [r"\par\medskip", rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule"]
        head = (_stacked(lines, side, "b") for lines, side in zip(headers, sides, strict=True))
        code.append(" & ".join(head) + r" \\")
        for i in range(first, stop):
            if i == first or i in page.rules:
                code.append(r"\midrule")
            code.append(rows[i])
        yield _Block([*code, r"\bottomrule", r"\end{tabular}"], frame + sum(heights[first:stop]))


def _stretches(
    heights: list[float], rules: Sequence[int], room: float
) -> Iterator[tuple[int, int]]:
    first = 0
    while first < len(heights):
        stop = first + 1
        while stop < len(heights) and sum(heights[first : stop + 1]) <= room:
            stop += 1
        if stop < len(heights):
            stop = max((rule for rule in rules if first < rule <= stop), default=stop)
        yield first, stop
        first = stop


def _footnote(text: str) -> _Block:
    # A formula has few places to break, so long words get more.
    words = re.sub(r"\S{30}(?=\S)", lambda match: match[0] + "\ue000", text)
    content = tex(words).replace("\ue000", r"\hspace{0pt}")
    code = [r"\par\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {content}}}"]
    return _Block(code, 0.4 + _NOTE_LINE * len(broken(text, _WIDTH * 1.1)))


def _stacked(lines: list[str], side: str, anchor: str) -> str:
    if len(lines) == 1:
        return tex(lines[0])
    content = r"\\".join(map(tex, lines))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{content}\end{{tabular}}"


def _numbers(column: Column) -> list[str]:
    written = []
    for text, pad in zip(column.texts, column.padding, strict=True):
        text += r"\hphantom{" + pad.replace(" ", "~") + "}" if pad else ""
        written.append(re.sub(r"-(?![a-z])", "$-$", text).replace("<", "$<$"))
    return written
