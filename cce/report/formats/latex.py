"""A table as LaTeX that fits the page of a default ``article``, and needs only booktabs.

A wide table is split into panels, and a long one is continued in further floats. Widths are
estimated in ems (see typesetting.py), and heights in lines of the table.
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

# The text of an article has this width and height, less a margin for error.
_WIDTH = 38.0  # in ems of \small
_LINES = 47.0  # in lines of \small
_NARROWEST = 7.0  # the least width at which row labels wrap, in ems
_GAP = 0.9  # the space between columns, in ems
# These heights are in lines of the table.
_FRAME = 2.2  # a panel's outer rules, and the space around it
_RULE = 0.5  # a rule between rows
_NOTE_LINE = 0.87  # a line of a footnote
# LaTeX can hold only so many floats in waiting.
_MOST_FLOATS = 12
# pdfLaTeX reads Latin letters and common punctuation, but these only with the package fontenc.
_NEEDS_T1 = "«»‹›‚„ÐðÞþĄąĐđĘęĮįŊŋŲų"  # noqa: RUF001
# pdfLaTeX cannot read the characters that this matches at all.
_UNKNOWN_TO_PDFLATEX = re.compile(
    r"[ĦħĸĿŀŉŦŧſ\u2017\u201b\u201f\u2023-\u2025]|[^\x00-\u017f\u2010-\u2026\u2039\u203a\u20ac]"
)
# A warning suggests a font for such characters, by the first word of their Unicode names.
_FONTS = {
    "CJK": "Noto Serif CJK SC",
    "HIRAGANA": "Noto Serif CJK JP",
    "HANGUL": "Noto Serif CJK KR",
}
_FONTS["KATAKANA"] = _FONTS["HIRAGANA"]


class _Setting(NamedTuple):
    """One way to set a table: the size of its type, and the room for its labels and columns."""

    size: str  # the name of LaTeX's command, such as "small"
    room: float  # the page's width, in ems of that size
    stub: float  # the width at which row labels wrap, in ems
    line: float  # the height of a line, over that of \small
    gap: int = 4  # points on either side of a column

    def panels(self, page: Page) -> list[list[Column]]:
        """Split the page's columns into groups that each fit the width, under this setting."""
        gap = _GAP * self.gap / 4
        return page.panels(lambda column: page.width(column, self.stub) + gap, self.room + gap)


# The first setting that needs the fewest panels, and then the fewest floats, is used.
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
    """Some LaTeX that must stay in one float, and its height in lines."""

    code: list[str]
    lines: float


def render(page: Page, label: str | None) -> str:
    """Return the page as one or more ``table`` environments."""
    if label is not None and re.search(r"[\\{}%#~\n]", label):
        raise ValueError(f"label={label!r} cannot be a LaTeX label. Use one such as 'tab:costs'.")
    room = _LINES - 1 - 1.1 * math.ceil((ems(page.title) + 4) * 1.12 / _WIDTH)
    settings = _SETTINGS
    if page.beneath:  # a label of three lines would part an estimate from its error
        settings = sorted(_SETTINGS + _TIGHT, key=lambda setting: setting.stub == _NARROWEST)
    fewest = min(len(setting.panels(page)) for setting in settings)
    tried = (
        (setting, _floats(page, setting, room))
        for setting in settings
        if len(setting.panels(page)) == fewest
    )
    setting, floats = min(tried, key=lambda pair: len(pair[1]))
    code = []
    for number, content in enumerate(floats):
        if number % _MOST_FLOATS == _MOST_FLOATS - 1:
            code.append(r"\clearpage")
        # A continued table goes at the top or on a page of floats. If it could also go "here", a
        # short continuation could pass its own first part.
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
    """Return the blocks of the table and its notes, packed into floats of ``room`` lines."""
    blocks = [
        block._replace(lines=block.lines * setting.line)
        for panel in setting.panels(page)
        for block in _tabulars(page, panel, setting.stub, room / setting.line)
    ]
    floats: list[list[_Block]] = [[]]
    for block in [*blocks, *map(_footnote, page.footer)]:
        if floats[-1] and sum(packed.lines for packed in [*floats[-1], block]) > room:
            floats.append([])
        floats[-1].append(block)
    return floats


def _warn_of_letters(text: str) -> None:
    """Warn if the text has letters that pdfLaTeX cannot print, or prints only with fontenc."""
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
    """Yield a panel as ``tabular`` environments of at most ``room`` lines each.

    They end at a rule where they can. Row labels wrap at ``wrap`` ems.
    """
    stubs, columns = page.stubs, [*page.stubs, *panel]
    headers = [broken(column.header, page.width(column, wrap) + 0.01) for column in columns]
    sides = "l" * len(stubs) + "r" * len(panel)
    labels = [[broken(text, wrap) for text in stub.texts] for stub in stubs]
    for stub in labels:  # a label's last line can stand beside the errors
        for i in page.beneath:
            if len(stub[i - 1]) > 1:
                stub[i] = [stub[i - 1].pop()]
    cells = [[_stacked(lines, "l", "t") for lines in stub] for stub in labels]
    cells += [_number_cells(column) for column in panel]
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    heights = [
        max(map(len, row)) + (_RULE if i in page.rules else 0)
        for i, row in enumerate(zip(*labels, strict=True))
    ]
    frame = _FRAME + max(map(len, headers))
    for first, stop in _row_ranges(heights, page, room - frame):
        code = [r"\par\medskip", rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule"]
        head = [_stacked(lines, side, "b") for lines, side in zip(headers, sides, strict=True)]
        if page.beneath:  # centred, since stars would push a heading off its numbers
            head[len(stubs) :] = (rf"\hfill {heading}\hfill\null" for heading in head[len(stubs) :])
        code.append(" & ".join(head) + r" \\")
        for i in range(first, stop):
            if i == first or i in page.rules:
                code.append(r"\midrule")
            code.append(rows[i])
        yield _Block([*code, r"\bottomrule", r"\end{tabular}"], frame + sum(heights[first:stop]))


def _row_ranges(heights: list[float], page: Page, room: float) -> Iterator[tuple[int, int]]:
    """Yield the (first, stop) rows of consecutive parts whose heights each fit in ``room``.

    A part ends at a rule where it can, and avoids parting an estimate from the error beneath it.
    """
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
    """Return the LaTeX for a note under the table, with its estimated height in lines."""
    # A formula has few places to break, so long words get more.
    words = re.sub(r"\S{30}(?=\S)", lambda match: match[0] + "\ue000", text)
    content = tex(words).replace("\ue000", r"\hspace{0pt}")
    code = [r"\par\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {content}}}"]
    return _Block(code, 0.4 + _NOTE_LINE * len(broken(text, _WIDTH * 1.1)))


def _stacked(lines: list[str], side: str, anchor: str) -> str:
    """Return a cell whose lines stand one above another.

    ``side`` aligns the lines ("l" or "r"). ``anchor`` says whether the top ("t") or the bottom
    ("b") line is level with the rest of the row.
    """
    if len(lines) == 1:
        return tex(lines[0])
    content = r"\\".join(map(tex, lines))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{content}\end{{tabular}}"


def _number_cells(column: Column) -> list[str]:
    """Return a column's cells as LaTeX, with true minus signs and with their points lined up."""
    written = []
    for text, pad in zip(column.texts, column.padding, strict=True):
        text += r"\hphantom{" + pad.replace(" ", "~") + "}" if pad else ""
        text = re.sub(r"-(?![a-z])", "$-$", text).replace("<", "$<$")
        written.append(text.replace(DAGGER, r"\dag{}"))
    return written
