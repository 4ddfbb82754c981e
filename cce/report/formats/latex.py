"""A table as LaTeX that fits the page of a default ``article``, and needs only booktabs.

A wide table is split into panels, and a long one is continued in further floats.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from cce.exceptions import CCEWarning, warn
from cce.report.numbers import DAGGER
from cce.report.page import Column, Page
from cce.report.typesetting import broken, ems, tex

# The text of an article, in ems of \small and in its lines, less a margin for error.
_WIDTH, _LINES = 38.0, 47.0
_NARROWEST = 7.0  # of the row labels, in ems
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
    line: float  # its height, over that of \small
    gap: int = 4  # points on either side of a column

    def panels(self, page: Page) -> list[list[Column]]:
        gap = _GAP * self.gap / 4
        return page.panels(lambda c: page.width(c, self.stub) + gap, self.room + gap)


# The first that needs the fewest panels, and then the fewest floats, is used.
_SETTINGS = [
    _Setting(size, room, stub, line)
    for size, room, line in (("small", _WIDTH, 1.0), ("footnotesize", 1.07 * _WIDTH, _NOTE_LINE))
    for stub in (12.0, 9.5, _NARROWEST)
]
# Fractions that run across belong together, so they may also be set tighter and smaller.
_TIGHT = [
    _Setting(size, room, stub, line, gap=2)
    for size, room, line in (
        ("footnotesize", 1.06 * _WIDTH, _NOTE_LINE),
        ("scriptsize", 44.0, 0.74),
    )
    for stub in (12.0, 9.5, _NARROWEST)
]


class _Block(NamedTuple):
    code: list[str]
    lines: float


def render(page: Page, label: str | None) -> str:
    """One or more ``table`` environments."""
    if label is not None and re.search(r"[\\{}%#~\n]", label):
        raise ValueError(f"label={label!r} cannot be a LaTeX label. Use one such as 'tab:costs'.")
    room = _LINES - 1 - 1.1 * math.ceil((ems(page.title) + 4) * 1.12 / _WIDTH)
    settings = _SETTINGS
    if page.beneath:  # a label of three lines would part an estimate from its error
        settings = sorted(_SETTINGS + _TIGHT, key=lambda setting: setting.stub == _NARROWEST)
    fewest = min(len(setting.panels(page)) for setting in settings)
    tried = ((x, _floats(page, x, room)) for x in settings if len(x.panels(page)) == fewest)
    setting, floats = min(tried, key=lambda each: len(each[1]))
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
        code.append(rf"\{setting.size}\setlength{{\tabcolsep}}{{{setting.gap}pt}}")
        code += [*(line for block in content for line in block.code), r"\end{table}"]
    text = "\n".join(code)
    _warn_of_letters(text)
    return text


def _floats(page: Page, setting: _Setting, room: float) -> list[list[_Block]]:
    blocks = [
        block._replace(lines=block.lines * setting.line)
        for panel in setting.panels(page)
        for block in _tabulars(page, panel, setting.stub, room / setting.line)
    ]
    floats: list[list[_Block]] = [[]]
    for block in [*blocks, *map(_footnote, page.footer)]:
        if floats[-1] and sum(each.lines for each in [*floats[-1], block]) > room:
            floats.append([])
        floats[-1].append(block)
    return floats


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
    for stub in labels:  # a label's last line can stand beside the errors
        for i in page.beneath:
            if len(stub[i - 1]) > 1:
                stub[i] = [stub[i - 1].pop()]
    cells = [[_stacked(lines, "l", "t") for lines in stub] for stub in labels]
    cells += [_numbers(column) for column in panel]
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    heights = [
        max(map(len, row)) + (_RULE if i in page.rules else 0)
        for i, row in enumerate(zip(*labels, strict=True))
    ]
    frame = _FRAME + max(map(len, headers))
    for first, stop in _stretches(heights, page, room - frame):
        code = [r"\par\medskip", rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule"]
        head = [_stacked(lines, side, "b") for lines, side in zip(headers, sides, strict=True)]
        if page.beneath:  # centred, since stars would push a heading off its numbers
            head[len(stubs) :] = (rf"\hfill {x}\hfill\null" for x in head[len(stubs) :])
        code.append(" & ".join(head) + r" \\")
        for i in range(first, stop):
            if i == first or i in page.rules:
                code.append(r"\midrule")
            code.append(rows[i])
        yield _Block([*code, r"\bottomrule", r"\end{tabular}"], frame + sum(heights[first:stop]))


def _stretches(heights: list[float], page: Page, room: float) -> Iterator[tuple[int, int]]:
    first = 0
    while first < len(heights):
        stop = first + 1
        while stop < len(heights) and sum(heights[first : stop + 1]) <= room:
            stop += 1
        if stop < len(heights):
            if stop in page.beneath and stop > first + 1:
                stop -= 1
            stop = max((rule for rule in page.rules if first < rule <= stop), default=stop)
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
        text = re.sub(r"-(?![a-z])", "$-$", text).replace("<", "$<$")
        written.append(text.replace(DAGGER, r"\dag{}"))
    return written
