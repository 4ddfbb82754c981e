"""A table as a Word document. Importing this loads python-docx."""

from typing import Any, BinaryIO

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from cce.report.numbers import DAGGER
from cce.report.page import Column, Page
from cce.report.typesetting import one_line

_FONT, _POINTS = "Times New Roman", 9
# These are the widths of the text, in points, on an A4 or Letter page with one-inch margins.
_UPRIGHT, _ON_ITS_SIDE = 450, 648
_CELL_MARGINS = 12  # both together, in points
_STUB_EMS = 16.0  # the width at which row labels wrap
# These are the thicknesses of rules, in eighths of a point.
_HEAVY, _LIGHT = 8, 4
# Times takes about this share of the width that ``ems`` allows for.
_OF_TIMES = 0.92
# Padding needs the true widths of characters in Times.
_PADDING_EMS = {"*": 0.5, "<": 0.56, " ": 0.25, ".": 0.25, ",": 0.25, DAGGER: 0.5}


def write(page: Page, file: BinaryIO) -> None:
    """Write the page as a Word document, in a table that has only horizontal rules.

    A wide table turns the page, and a wider one is split into panels.
    """
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    for name, points in (("Normal", _POINTS), ("Caption", _POINTS + 2)):
        style = document.styles[name]
        style.font.name, style.font.size = _FONT, Pt(points)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1
    section = document.sections[0]
    section.left_margin = section.right_margin = Inches(1)

    def width(column: Column) -> float:
        if page.beneath:  # errors beneath make a long table, which should stay upright
            return _POINTS * _OF_TIMES * page.width(column, 0.75 * _STUB_EMS) + _CELL_MARGINS
        return _POINTS * page.width(column, _STUB_EMS) + _CELL_MARGINS

    panels = page.panels(width, _UPRIGHT)
    if len(panels) > 1:
        panels = page.panels(width, _ON_ITS_SIDE)
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    caption = document.add_paragraph(one_line(page.title), "Caption").paragraph_format
    caption.keep_with_next, caption.space_after = True, Pt(6)
    for panel in panels:
        columns = [*page.stubs, *panel]
        _add_table(document, page, columns, list(map(width, columns)))
        document.add_paragraph()  # without this, Word would join two panels
    for note in page.footer:
        document.add_paragraph().add_run(one_line(note)).font.size = Pt(_POINTS - 1)
    document.save(file)


def _add_table(document: Any, page: Page, columns: list[Column], widths: list[float]) -> None:
    """Add one panel to the document. ``columns`` includes the stubs, and widths are in points."""
    table = document.add_table(0, len(columns))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    texts = [[column.header, *column.texts] for column in columns]
    indents = [
        [0.0, *_indents(column, width)] for column, width in zip(columns, widths, strict=True)
    ]
    above = {0: _HEAVY, 1: _LIGHT, **{rule + 1: _LIGHT for rule in page.rules}}
    for i in range(page.rows + 1):
        row = table.add_row()
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        if i == 0:  # the header is repeated on each page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        for j, cell in enumerate(row.cells):
            _draw_borders(cell, top=above.get(i), bottom={0: _LIGHT, page.rows: _HEAVY}.get(i))
            paragraph = cell.paragraphs[0]
            paragraph.add_run(one_line(texts[j][i])).bold = i == 0
            paragraph.paragraph_format.keep_with_next = i < page.rows and i not in page.rules
            if i == 0:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            if j >= len(page.stubs):
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if i else WD_ALIGN_PARAGRAPH.CENTER
                # The left margin gives way, so that a wider font does not break a cell in two.
                shape = paragraph.paragraph_format
                shape.right_indent, shape.left_indent = Pt(indents[j][i]), Pt(-indents[j][i])
    last = len(page.stubs) - 1
    for i in page.beneath:  # a label of two lines must not part an estimate from its error
        if _width_in_points(texts[last][i]) > 0.85 * widths[last] - _CELL_MARGINS:
            table.cell(i, last).merge(table.cell(i + 1, last))


def _indents(column: Column, width: float) -> list[float]:
    """Return each cell's indent from the right, in points, for a column of this width.

    The indents line the decimals up, and centre the numbers under the heading.
    """
    pads = list(map(_width_in_points, column.padding))
    widest = max(_width_in_points(text) + pad for text, pad in zip(column.texts, pads, strict=True))
    return [pad + max(width - _CELL_MARGINS - widest, 0) / 2 for pad in pads]


def _width_in_points(text: str) -> float:
    """Return the text's width in Times, in points."""
    return _POINTS * sum(
        0.5 if character.isalnum() else _PADDING_EMS.get(character, 0.33) for character in text
    )


def _draw_borders(cell: Any, **sides: int | None) -> None:
    """Draw borders on the named sides of a cell, with thicknesses in eighths of a point.

    They are written as XML, since python-docx has no call for borders.
    """
    borders = OxmlElement("w:tcBorders")
    for side, size in sides.items():
        if size:
            line = {qn("w:val"): "single", qn("w:sz"): str(size), qn("w:color"): "000000"}
            borders.append(OxmlElement(f"w:{side}", line))
    cell._tc.get_or_add_tcPr().append(borders)
